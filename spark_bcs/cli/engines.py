"""Which engine a command runs on. It is chosen once, from the flags and the files' footers, before any work."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from spark_bcs.cli.options import Options
from spark_bcs.cli.session import Where
from spark_bcs.engine.files import ArrowFiles, has_scheme, local_path
from spark_bcs.engine.limits import SCALE
from spark_bcs.engine.sessions import engine_of, has_java, has_sail, running_session, why_not_sail
from spark_bcs.errors import InputError, NeedsSparkError
from spark_bcs.index.manifest import is_index
from spark_bcs.io.finding.listing import Listing, list_input
from spark_bcs.io.formats.columnar import footers, row_groups
from spark_bcs.names import first_names, plain_name


def takes_sail(options: Options, where: Where, connectors: Collection[str], say: Callable[[str], None]) -> bool:
    """Whether the command starts Sail. A session that is there already, as under spark-submit, is always the one used.

    If the run needs Spark and cannot have it, it is refused.
    """
    running = running_session()
    if where.submitted:
        if running is not None and engine_of(running).name == "sail":
            needed = _needed_by_places(options, connectors) or _by_files(options)[0]
            if needed:
                raise NeedsSparkError(needed)
        return False
    if options.engine == "spark":
        return False
    can_take_spark = options.engine == "auto" and (not where.starts_jvm or has_java())
    if options.engine == "auto" and (reason := why_not_sail()):
        if can_take_spark and has_sail():
            say(f"note: Sail is passed over, because {reason}, so the run takes Spark")
        return False
    needed, safer = _needed_by_flags(options, where) or _needed_by_places(options, connectors), None
    if not needed:
        needed, safer = _by_files(options)
    if can_take_spark and (needed or safer):
        say(f"note: {needed or safer}, so the run takes Spark")
        return False
    if needed:
        raise NeedsSparkError(needed)
    return True


def _first(reasons: dict[str, object]) -> str | None:
    return next((reason for reason, holds in reasons.items() if holds), None)


def _needed_by_flags(options: Options, where: Where) -> str | None:
    return _first(
        {
            "--master is given": where.master,
            "a Spark Connect server is named": where.connect_address,
            "Spark settings are given": set(where.conf) - {SCALE} or options.properties_file,
        }
    )


def _needed_by_places(options: Options, connectors: Collection[str]) -> str | None:
    named, readings = [*options.input_paths(), *options.written_paths().values()], options.readings()
    return _first(
        {
            "a catalog table is named": options.uses_catalog,
            "a path is not on a local disk": any(has_scheme(path) and not local_path(path) for path in named),
            "a Delta or Iceberg table is named": connectors or options.in_place,
            "the format is ORC": "orc" in (*(one.kind for one in readings), options.output_format),
            "one of Spark's own readers is asked for": any(one.options or not one.lists_files for one in readings),
        }
    )


def _by_files(options: Options) -> tuple[str | None, str | None]:
    """A reason why only Spark can read the inputs; and one why Sail might have to refuse some of their values."""
    documents, safer = first_names(name for one in options.readings() for name in one.documents), None
    for listing in _listings(options):
        if listing.format == "orc":
            return "the input is ORC", None
        for name, parquet, schema in _parquet_files(listing):
            if footers.has_spark_types(schema):
                return f"{name} has one of Spark's own types", None
            if footers.has_julian_dates(parquet) and footers.has_dates(parquet):
                safer = f"{name} has dates in the calendar of Spark 2"
            compared = [field for field in schema if plain_name(field.name) in documents] or list(schema)
            if any(field.type in (pa.binary(), pa.large_binary()) for field in compared):
                safer = f"{name} has a binary column, whose text need not be UTF-8"
    return None, safer


def _listings(options: Options) -> Iterator[Listing]:
    """Here and below, what cannot be read is left out. Reading it later tells what is wrong."""
    files = ArrowFiles()
    for path, kind in options.inputs():
        if kind in (None, "parquet", "orc") and not is_index(files, path):
            with contextlib.suppress(InputError):
                yield list_input(files, path, kind)


def _parquet_files(listing: Listing) -> Iterator[tuple[str, pq.ParquetFile, pa.Schema]]:
    for name in listing.names if listing.format == "parquet" else ():
        with contextlib.suppress(pa.ArrowException, OSError, UnicodeError):
            parquet = row_groups.opened(local_path(listing.path_of(name)))
            yield name, parquet, parquet.schema_arrow
