"""Results as CSV, and as plots where matplotlib is installed."""

from __future__ import annotations

import csv
import importlib.util
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spark_bcs.evaluation.methods import NAMES

Rows = list[dict[str, Any]]
NO_PLOTS = "no plots, because matplotlib is not installed; install the extra, spark-bcs[plot]"
_LOOKS = dict(
    zip(NAMES, [("#56b4e9", "s--"), ("#0050a0", "o-"), ("#d55e00", "^-"), ("#e69f00", "v--"), ("#009e73", "d:")])
)


class Panel(NamedTuple):
    """`y` against `x`, a line for each method, as the mean of the rows that share an `x`."""

    rows: Rows
    x: str
    y: str
    title: str
    is_share: bool


def as_csv(rows: Rows) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {name: f"{value:.6g}" if isinstance(value, float) else value for name, value in row.items()} for row in rows
    )
    return text.getvalue().encode()


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def as_png(title: str, panels: Sequence[Panel], columns: int) -> bytes:
    from matplotlib.figure import Figure

    lines = -(-len(panels) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.7 * lines + 0.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    drawn = {}
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(lines, columns, number)
        for method, (colour, style) in _LOOKS.items():
            own = [row for row in panel.rows if row["method"] == method and row[panel.y] is not None]
            xs = sorted({row[panel.x] for row in own})
            ys = [np.mean([row[panel.y] for row in own if row[panel.x] == x]) for x in xs]
            if xs:
                [drawn[method]] = axes.plot(xs, ys, style, color=colour, markersize=4)
        axes.set(title=panel.title, xlabel=panel.x)
        axes.title.set_fontsize(10)
        if axes.lines:
            axes.set(xscale="linear" if panel.x == "threshold" else "log")
            if panel.is_share:
                axes.set(ylim=(0, 1.03))
            else:
                axes.set(yscale="log")
        axes.grid(alpha=0.3)
    figure.legend(drawn.values(), drawn, loc="outside lower center", ncols=3, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()


def experiment_plot(experiment: str, rows: Rows) -> bytes:
    x = "sparsity" if experiment.endswith("by sparsity") else "length"
    at = 300 if x == "length" else 2200
    panels = [
        Panel(rows, x, "accuracy", "accuracy, mean over thresholds", True),
        Panel(rows, x, "accuracy_with_a_match", "only where there is a true match", True),
        Panel([row for row in rows if row[x] == at], "threshold", "accuracy", f"accuracy at {x} {at}", True),
        Panel(rows, x, "compression_seconds", "compression, seconds", False),
        Panel(rows, x, "search_seconds", "search at 0.5, seconds", False),
        Panel(rows, x, "bytes", "bytes for each set", False),
    ]
    return as_png(experiment, panels, 3)


def comparison_plot(title: str, rows: Rows, k: int) -> bytes:
    shares = {"precision": "pairs: precision", "recall": "pairs: recall", "recall_at_k": f"ranking: recall@{k}"}
    times = {"sketch_seconds": "sketching", "pairs_seconds": "all pairs", "rank_seconds": "ranking"}
    panels = [Panel(rows, "bytes", name, label, True) for name, label in shares.items()]
    return as_png(
        title, panels + [Panel(rows, "bytes", name, f"{label}, seconds", False) for name, label in times.items()], 3
    )
