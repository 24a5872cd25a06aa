"""Removals against labels, on the corpora in the folder `labelled` of the real ones."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import harness, peers
from benchmarks.corpora import real_corpus

CORPORA = ("web_extractors", "pdf_parsers", "stroke", "cytology_screening", "respiratory", "diabetes")
FLAGS = ("", "--no-spare", "--measure containment", "--shingle char:5 --threshold 0.6")


class Quality(NamedTuple):
    precision: float
    recall: float

    def __str__(self) -> str:
        f1 = 2 * self.precision * self.recall / (self.precision + self.recall)
        return f"{self.precision:.3f} / {self.recall:.3f} / **{f1:.3f}**"


def _judged(output: Path, clusters: np.ndarray) -> Quality:
    """A removal is right if its kept row has the same label. A tool that removed that row too is followed further."""
    removed = pq.read_table(output / "removed")
    rows, kept_row = removed["id"].to_numpy(), np.arange(len(clusters))
    kept_row[rows] = removed["duplicate_of"].to_numpy()
    while (kept_row[kept_row] != kept_row).any():
        kept_row = kept_row[kept_row]
    right = np.count_nonzero(clusters[rows] == clusters[kept_row[rows]])
    return Quality(right / len(rows), right / (len(clusters) - len(np.unique(clusters))))


def _measured(name: str, scratch: Path) -> list[str]:
    """The rows are numbered in the order of their ids, so that every tool keeps the same one of two."""
    table = pq.read_table(real_corpus(f"labelled/{name}")).sort_by("id")
    clusters, source = table["cluster"].to_numpy(), scratch / "rows"
    source.mkdir()
    pq.write_table(pa.table({"id": np.arange(len(table)), "text": table["text"]}), source / "rows.parquet")
    found = []
    for flags in FLAGS:
        harness.dedup("Sail", source, str(scratch / "ours"), *flags.split())
        found.append(_judged(scratch / "ours", clusters))
    harness.run_to_exit(peers.command("daft", "peers.with_daft", "name", source, scratch / "daft"), peers.variables())
    found.append(_judged(scratch / "daft", clusters))
    return list(map(str, found))


def main() -> None:
    rows = []
    for name in CORPORA:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append([f"`{name}`", *_measured(name, Path(scratch))])
    print("Precision / recall / F1\n")
    harness.print_table(["Corpus", *(f"`{flags}`" if flags else "Defaults" for flags in FLAGS), "Daft"], rows)


if __name__ == "__main__":
    main()
