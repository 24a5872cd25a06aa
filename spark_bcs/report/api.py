"""The report of a run, for a notebook."""

from __future__ import annotations

import html
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.dedup.pipeline import Spared
from spark_bcs.dedup.request import origin_of
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import listed
from spark_bcs.report import contamination, findings, other_columns, page, repeats
from spark_bcs.trimming.pipeline import Cuts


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
        counted = "cuts" if "cuts" in self.data else "removed"
        return f"Report(rows={self.data['rows']}, {counted}={self.data[counted]})"


def explain(duplicates: DataFrame, *, excerpts: bool = True) -> Report:
    """The report on a result of `find_duplicates`, `find_repeats`, `find_contained` or `split`.

    With `excerpts`, it reads the input again: for a few texts, and for the columns in which removed rows differ.

    >>> report = bcs.explain(bcs.find_duplicates(baskets, "items"))
    >>> report.data["closest_removals"][0]["jaccard"]
    0.8
    >>> report.save(folder / "report.html")
    """
    origin = origin_of(duplicates)
    if origin is None:
        raise InputError(
            "this DataFrame did not come straight from find_duplicates, find_repeats, find_contained or split; "
            "pass it unchanged"
        )
    request, described, details = origin
    if "sides" in described:
        return Report(described)
    if isinstance(details, Cuts):
        return Report({**described, **repeats.describe(details, request.source(), excerpts=excerpts)})
    if not isinstance(details, Spared):
        return Report({**described, **contamination.describe(details, excerpts=excerpts)})
    source = request.source()
    found = findings.describe(duplicates, details, request, source, excerpts=excerpts, reads=excerpts)
    if excerpts and described["removed"]:
        used = [one for one in (*listed(request.column), request.id_col) if isinstance(one, str)]
        found["differing_columns"] = other_columns.count_differences(
            source, duplicates, request.df.columns, used, fits=False, json_line=None
        )
    return Report({**described, **found})
