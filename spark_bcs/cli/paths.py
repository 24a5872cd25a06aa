"""Everything that a command reads and writes, checked against each other before any work."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Arguments
from spark_bcs.engine.files import Files
from spark_bcs.errors import InputError
from spark_bcs.io import catalog, listing, locations, reading, tables, writing
from spark_bcs.io.catalog import TABLE_PREFIX
from spark_bcs.io.lake import finding, iceberg
from spark_bcs.io.locations import Location

_CORPORA = ("input", "queries", "remove")
_ON_THIS_MACHINE = ("bucket_map", "properties_file")


def _corpora(arguments: Arguments) -> list[str]:
    named = [*(getattr(arguments, flag, None) for flag in _CORPORA), *getattr(arguments, "items", ())]
    named += getattr(arguments, "against", None) or ()
    return [name for name in named if name is not None]


def input_paths(arguments: Arguments) -> list[str]:
    pathless = () if flags.reading_of(arguments).lists_files else ("-",)
    return [name for name in _corpora(arguments) if name not in pathless and not name.startswith(TABLE_PREFIX)]


def uses_catalog(arguments: Arguments) -> bool:
    reads_one = any(name.startswith(TABLE_PREFIX) for name in _corpora(arguments))
    return reads_one or bool(getattr(arguments, "output_table", None))


def written_paths(arguments: Arguments) -> dict[str, str]:
    given = {"output": getattr(arguments, "output", None), "the work folder": arguments.work_dir}
    return {role: path for role, path in given.items() if path is not None}


def check(spark: SparkSession | None, files: Files, arguments: Arguments) -> None:
    """Without `spark`, as far as the paths alone tell."""
    read, written = _read_paths(spark, files, arguments), []
    for role, path in written_paths(arguments).items():
        if not path:
            raise InputError(f"{role} is empty; name a folder")
        written += writing.written_by(files, f'{role} "{path}"', path)
    if spark is not None:
        read += _read_by_spark(spark, files, arguments)
        if getattr(arguments, "output_table", None):
            written += tables.written_by(spark, files, arguments.output_table)
    locations.refuse_overlaps(read, written)
    if getattr(arguments, "output_format", None) == "iceberg" and not arguments.output_table:
        _check_iceberg_output(spark, files, arguments.output)
    if getattr(arguments, "in_place", False):  # its OUTPUT may await a commit, and is checked later
        if arguments.against:
            others = {f'the input "{path}"' for path in arguments.against}
            changed = [one for one in read if one.role == f'the input "{arguments.input}"']
            _refuse_own_reference(changed, [one for one in read if one.role in others])
    elif hasattr(arguments, "overwrite"):
        writing.check_output(files, arguments.output, arguments.overwrite)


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


def _read_paths(spark: SparkSession | None, files: Files, arguments: Arguments) -> list[Location]:
    found = []
    for path in input_paths(arguments):
        matches = listing.matches(files, path)
        if not matches:
            raise listing.missing_input(path, spark)
        found += [one for match in matches for one in locations.read_through(files, f'the input "{path}"', match)]
    for path in (value for key, value in arguments.option if key.lower() == "path"):
        with contextlib.suppress(InputError):  # a source may mean by it something that is no file
            for match in listing.matches(files, path):
                found += locations.read_through(files, f'the input "{path}"', match)
    for path in filter(None, (getattr(arguments, flag, None) for flag in _ON_THIS_MACHINE)):
        found += locations.read_local_file(f'the input "{path}"', path)
    return found


def _read_by_spark(spark: SparkSession, files: Files, arguments: Arguments) -> list[Location]:
    found: list[Location] = []
    how = flags.reading_of(arguments)
    for name in _corpora(arguments):
        role, is_table = f'the input "{name}"', name.startswith(TABLE_PREFIX)
        table = finding.lake_table(spark, files, name, how.kind)
        lake_tables = [table]
        if is_table:
            behind = catalog.tables_behind(spark, name.removeprefix(TABLE_PREFIX))
            found[:0] = catalog.read_by(files, role, behind)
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
