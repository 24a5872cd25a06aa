"""Everything that a command reads and writes, checked against each other before any work."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from spark_bcs.cli.options import Options
from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError
from spark_bcs.io import locations, staging
from spark_bcs.io.finding import listing, outputs, patterns
from spark_bcs.io.inputs import reading
from spark_bcs.io.locations import Location
from spark_bcs.io.outputs import tables
from spark_bcs.lake import catalog, finding, iceberg
from spark_bcs.lake.catalog import TABLE_PREFIX


def check(spark: SparkSession | None, files: Files, options: Options) -> None:
    """Without `spark`, as far as the paths alone tell."""
    read, written = _read_paths(files, options), []
    for role, path in options.written_paths().items():
        if not path:
            raise InputError(f"{role} is empty; name a folder")
        written += staging.written_by(files, f'{role} "{path}"', path)
    if options.output and options.has_report_beside_output and not staging.is_written_in_place(files, options.output):
        written += _reports_beside(files, options.output)
    if spark is not None:
        read += _read_by_spark(spark, files, options)
        if options.output_table:
            written += tables.written_by(spark, files, options.output_table)
    locations.refuse_overlaps(read, written)
    if options.output_format == "iceberg" and options.output and not options.output_table:
        _check_iceberg_output(spark, files, options.output)
    if options.in_place:  # its OUTPUT may await a commit, and is checked later
        if options.against:
            others = {f'the input "{path}"' for path in options.against}
            changed = [one for one in read if one.role == f'the input "{options.input}"']
            _refuse_own_reference(changed, [one for one in read if one.role in others])
    elif options.replaces_output and options.output is not None:
        staging.check_output(files, options.output, options.overwrite)


def _reports_beside(files: Files, output: str) -> list[Location]:
    folder = outputs.report_folder(files.resolve(output))
    if files.exists(folder) and not files.is_folder(folder):
        raise InputError(f'"{outputs.report_folder(output)}" is a file, and the report needs a folder there; rename it')
    return [locations.of_path(files, f'the report on "{output}"', f"{folder}/{name}") for name in outputs.REPORT_NAMES]


def _check_iceberg_output(spark: SparkSession | None, files: Files, path: str) -> None:
    """The tables that are there get a new version, each in its own commit, so all must be able to take one."""
    root = files.resolve(path)
    for folder in [root, *(f"{root}/{name}" for name in files.names_in(root))]:
        if iceberg.is_own_catalog(files, folder) and spark is not None:
            iceberg.IcebergTable.in_folder(spark, folder, folder).refuse_staged_writes()


def _refuse_own_reference(table: list[Location], reference: list[Location]) -> None:
    """Each row would go in favour of itself."""
    for place in table:
        if not place.leads_there:
            locations.refuse_overlaps(reference, [Location("the table that --in-place changes", place.address)])


def _read_paths(files: Files, options: Options) -> list[Location]:
    found = []
    for path in options.input_paths():
        matches = patterns.matches(files, path)
        if not matches:
            raise listing.missing_input(path)
        found += [one for match in matches for one in locations.read_through(files, f'the input "{path}"', match)]
    for path in (value for one in options.readings() for key, value in one.options.items() if key.lower() == "path"):
        with contextlib.suppress(InputError):  # a source may mean by it something that is no file
            for match in patterns.matches(files, path):
                found += locations.read_through(files, f'the input "{path}"', match)
    if options.properties_file:
        found += locations.read_local_file(f'the input "{options.properties_file}"', options.properties_file)
    return found


def _read_by_spark(spark: SparkSession, files: Files, options: Options) -> list[Location]:
    found: list[Location] = []
    for name, _ in options.inputs():
        how = options.reading_of(name)
        role, is_table = f'the input "{name}"', name.startswith(TABLE_PREFIX)
        table = finding.lake_table(spark, files, name, how.kind)
        lake_tables = [table]
        if is_table:
            behind = catalog.tables_behind(spark, name.removeprefix(TABLE_PREFIX))
            found[:0] = _read_by(files, role, behind)
            lake_tables += [finding.lake_table(spark, files, TABLE_PREFIX + one.name, None) for one in behind[1:]]
        for one in filter(None, lake_tables):
            with contextlib.suppress(AnalysisException):  # such as a branch, which has no list of its own
                found += locations.of_files(files, role, one.file_paths())
        is_source = table is None and (is_table or not how.lists_files)
        if is_source or (table and how.options):  # an option may name another version
            with contextlib.suppress(InputError):  # such as an index; reading it will tell what is wrong
                source = replace(how, format=table.format) if table else how
                found += locations.behind(files, role, reading.from_spark_source(spark, name, source))
    return found


def _read_by(files: Files, role: str, tables: list[catalog.CatalogTable]) -> list[Location]:
    """The tables and their folders."""
    found = [locations.of_table(role, one.identity) for one in tables]
    for location in filter(None, (one.location for one in tables)):
        found += locations.read_through(files, role, catalog.folder_of(files, location))
    return found
