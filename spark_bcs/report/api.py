"""The report of a run, for a notebook."""

from __future__ import annotations

import html
import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spark_bcs.corpus.request import Request, origin_of
from spark_bcs.corpus.source import Source, require_batch_frame
from spark_bcs.dedup.pipeline import Spared
from spark_bcs.dedup.sweeping import Steps
from spark_bcs.engine.files import ArrowFiles
from spark_bcs.engine.sessions import local_session
from spark_bcs.errors import InputError
from spark_bcs.frames import calls
from spark_bcs.frames.converting import POSITION, CallerFrame
from spark_bcs.functions.batches import listed
from spark_bcs.io.finding import outputs
from spark_bcs.report import breakdown, contamination, findings, other_columns, page, repeats, saved, sweeps
from spark_bcs.trimming.pipeline import Cuts
from spark_bcs.values.columns import ColumnOrName, Compared


@dataclass(frozen=True, repr=False)
class Report:
    """`data` is what report.json holds. As the last line of a notebook cell, it displays itself."""

    data: dict[str, Any]

    def to_html(self) -> str:
        return page.render(self.data)

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.to_html(), "utf-8")

    def _repr_html_(self) -> str:
        return (
            f'<iframe sandbox srcdoc="{html.escape(self.to_html())}" style="width:100%;height:44rem;border:0"></iframe>'
        )

    def __repr__(self) -> str:
        if "sides" in self.data:
            sides = (f"{name}={side['rows']}" for name, side in self.data["sides"].items())
            return f"Report({', '.join(sides)})"
        if "steps" in self.data:
            return f"Report(rows={self.data['rows']}, thresholds={[step['threshold'] for step in self.data['steps']]})"
        counts = (f"{name}={self.data[name]}" for name in ("rows", "removed", "cuts") if name in self.data)
        return f"Report({', '.join(counts)})"


def explain(
    duplicates: Any,
    df: Any = None,
    column: Compared | None = None,
    *,
    id_col: ColumnOrName = "id",
    by: ColumnOrName | None = None,
    excerpts: bool = True,
) -> Report:
    """The report on a result of `find_duplicates`, `sweep`, `find_repeats`, `find_contained` or `split`.

    Args:
        duplicates: that result; rows of `find_duplicates` that were saved and read back; or a command's OUTPUT folder.
        df, column, id_col: for saved rows, the run's input. Without it the report has no texts.
        by: a column of the input. The removals are then counted for each of its values.
        excerpts: whether to read the input again: for a few texts, and for the columns in which removed rows differ.

    >>> report = bcs.explain(bcs.find_duplicates(baskets, "items"))
    >>> report.data["closest_removals"][0]["jaccard"]
    0.8
    >>> report.save(folder / "report.html")
    """
    if (df is None) != (column is None):
        raise InputError("df and column name the input of a saved result; give both, or neither")
    if isinstance(duplicates, (str, os.PathLike)):
        _refuse_by(by, "a command's report is finished; pass --by to the command, or explain the rows of removed/")
        return Report(stored_report(os.fspath(duplicates)))
    of_frame = calls.origin_of(duplicates)
    result = duplicates if of_frame is None else of_frame.result
    origin = origin_of(result)
    if origin is None:
        return Report(_on_saved(result, df, column, id_col, by, excerpts))
    request, described, details = origin
    if not isinstance(details, Spared):
        _refuse_by(by, "only the removals of find_duplicates are counted so; leave it out")
        return Report({**described, **_on_others(request, described, details, excerpts)})
    helpers = []
    if of_frame is not None and of_frame.own is not None:  # the run converted only the columns that it needed
        own, spark, helpers = of_frame.own, result.sparkSession, [POSITION, *of_frame.own.added]
        if excerpts or by is not None:
            own.require_unchanged()
        needed = [name for name in request.df.columns if name in own.names] + own.needed_for(by, "by column")
        request = replace(request, df=own.in_spark(spark, needed, own.column_names if excerpts else ()))
    source = request.source()
    found = findings.describe(result, details, request, source, excerpts=excerpts, reads=excerpts)
    if by is not None:
        found["by"] = breakdown.describe(source, result, by, fits=False)
    if excerpts and described["removed"]:
        used = [one for one in (*listed(request.column), request.id_col, *helpers) if isinstance(one, str)]
        found["differing_columns"] = other_columns.count_differences(
            source, result, request.df.columns, used, fits=False, json_line=None
        )
    return Report({**described, **found})


def stored_report(output: str) -> dict[str, Any]:
    """The report.json in a command's OUTPUT."""
    files = ArrowFiles()
    found = next(filter(files.exists, outputs.report_paths(files.resolve(output))), None)
    if found is None:
        raise InputError(f'"{output}" has no report.json; give the OUTPUT folder of a finished run')
    try:
        return json.loads(files.read(found))
    except ValueError as error:
        raise InputError(f"{found} is damaged ({error}); run the command again") from None


def _refuse_by(by: ColumnOrName | None, reason: str) -> None:
    if by is not None:
        raise InputError(f"by is given, but {reason}")


def _on_others(request: Request, described: dict[str, Any], details: Any, excerpts: bool) -> dict[str, Any]:
    if isinstance(details, Cuts):
        return repeats.describe(details, request.source(), excerpts=excerpts)
    if isinstance(details, Steps):
        return {"steps": sweeps.with_pairs(described["steps"], details, request.settings.measure, excerpts=excerpts)}
    return {} if "sides" in described else contamination.describe(details, excerpts=excerpts)


def _on_saved(
    result: Any, df: Any, column: Compared | None, id_col: ColumnOrName, by: ColumnOrName | None, excerpts: bool
) -> dict[str, Any]:
    source = None
    if column is None:
        _refuse_by(by, "saved rows lack that column; pass the run's input too, as df and column")
    else:
        call = calls.Call({"df": df, "column": column, "id_col": id_col, "by": by})
        source = Source(require_batch_frame(call.arguments["df"]), column, call.arguments["id_col"])
    own = CallerFrame.of(result)
    if own is not None:
        result = own.in_spark(local_session() if source is None else source.frame.sparkSession, (), own.names)
        result = result.drop(POSITION)
    removals = saved.removals_in(require_batch_frame(result, "duplicates"))
    found = saved.describe(removals, source, excerpts=excerpts)
    if source is not None and by is not None:
        found["by"] = breakdown.describe(source, removals, by, fits=False)
    return found
