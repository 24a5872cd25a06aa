"""Which engine a command starts."""

from __future__ import annotations

from collections.abc import Collection

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import paths
from spark_bcs.cli.arguments import Arguments
from spark_bcs.cli.session import Where, has_java, sail_is_default
from spark_bcs.engine.files import has_scheme, local_path
from spark_bcs.engine.limits import SCALE
from spark_bcs.errors import NeedsSparkError


def takes_sail(arguments: Arguments, where: Where, connectors: Collection[str]) -> bool:
    """A session that is there already, as under spark-submit, is always the one used."""
    if arguments.engine == "spark" or where.submitted:
        return False
    reason = _reason_for_spark(arguments, where, connectors)
    if reason and (arguments.engine == "sail" or (where.starts_jvm and not has_java() and sail_is_default())):
        raise NeedsSparkError(reason)
    return arguments.engine == "sail" or (not reason and sail_is_default())


def _reason_for_spark(arguments: Arguments, where: Where, connectors: Collection[str]) -> str | None:
    """As far as the flags and paths tell. The files themselves may give another."""
    named, reading = (
        [*paths.input_paths(arguments), *paths.written_paths(arguments).values()],
        flags.reading_of(arguments),
    )
    reasons = {
        "--master is given": where.master,
        "a Spark Connect server is named": where.connect_address,
        "Spark settings are given": set(where.conf) - {SCALE} or arguments.properties_file,
        "a catalog table is named": paths.uses_catalog(arguments),
        "a path is not on a local disk": any(has_scheme(path) and not local_path(path) for path in named),
        "a Delta or Iceberg table is named": connectors or getattr(arguments, "in_place", False),
        "the format is ORC": "orc" in (reading.kind, getattr(arguments, "output_format", None)),
        "one of Spark's own readers is asked for": reading.options or not reading.lists_files,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
