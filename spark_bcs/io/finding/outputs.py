"""An earlier run's output as an input: where its report lies, and what that tells of a mix's sources."""

from __future__ import annotations

from typing import Any, NamedTuple

from spark_bcs.engine.files import Files
from spark_bcs.errors import is_denied
from spark_bcs.io import journal

# What a run writes beside rows that go straight into OUTPUT.
REPORT_NAMES = ("_report.json", "_report.html", "_bad_records")


class MixedSource(NamedTuple):
    """One source of a mix. Its kept rows are in the folder `name`."""

    name: str
    columns: list[str]  # those that were compared
    id_col: str


def report_folder(output: str) -> str:
    """For the reports of an OUTPUT that is itself a folder of rows. Polars cannot read a folder that has both."""
    return f"{output.rstrip('/')}.report"


def report_paths(output: str) -> list[str]:
    """Where the report on OUTPUT may lie."""
    return [f"{output}/report.json", f"{output}/_report.json", f"{report_folder(output)}/_report.json"]


def report_on_rows(files: Files, folder: str) -> dict[str, Any]:
    """The report of the run that wrote this folder of rows. Empty if no run did."""
    folder = folder.rstrip("/")
    parent, _, name = folder.rpartition("/")
    for path in report_paths(parent)[:1] if name in ("kept", "marked") else report_paths(folder)[1:]:
        try:
            found = journal.load_json(files, path)
        except Exception as error:
            if is_denied(error):  # the user may have rights to the input alone
                continue
            raise
        if isinstance(found, dict) and {"command", "read"} <= found.keys():
            return found
    return {}


def sources_of_mix(report: dict[str, Any]) -> list[MixedSource]:
    """The most wanted first. None unless the report is that of a mix."""
    read = [one for one in report.get("read", ()) if "source" in one]
    ids = (one["flags"].get("id") or one["flags"].get("new_ids") or "id" for one in read)
    return [MixedSource(one["source"], one["flags"]["column"], id_col) for one, id_col in zip(read, ids)]
