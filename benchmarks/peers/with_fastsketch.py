"""A Polars script round FastSketchLSH: all but the first row of a bucket are removed, and the kept rows are written.

It folds no case and checks no pair. Each core has a process, and each file is a task.
"""

from __future__ import annotations

import multiprocessing
import os
import sys
from pathlib import Path

os.environ["POLARS_MAX_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import polars as pl
from FastSketchLSH import FastSimilaritySketch

BANDS, ROWS, WIDTH = 16, 6, 5
_HASHES = 128  # it takes only a power of two
_BATCH_BYTES = 1 << 19  # of text, so that a batch's arrays stay in the CPU's cache
_FACTORS = np.random.default_rng(0).integers(1 << 63, size=ROWS, dtype=np.uint64) * np.uint64(2) + np.uint64(1)


def _shingles(texts: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each word starts one shingle. Those of a text's last words run into padding, so a short text has some too."""
    words = texts.fill_null("").str.split(" ")
    lengths = words.list.len().to_numpy().astype(np.int64)
    hashes = words.explode().hash().to_numpy()
    ends = np.cumsum(lengths)
    shingles = hashes * _FACTORS[0]
    for step in range(1, WIDTH):
        following = np.zeros_like(hashes)
        np.multiply(hashes[step:], _FACTORS[step], out=following[:-step])
        for back in range(1, step + 1):
            following[ends[lengths >= back] - back] = 0
        shingles += following
    return shingles, np.append(0, ends).astype(np.uint64)


def _band_keys(path: Path) -> tuple[np.ndarray, np.ndarray]:
    rows = pl.read_parquet(path, columns=["id", "text"])
    texts, sketcher = rows["text"], FastSimilaritySketch(_HASHES)
    step = max(int(len(texts) * _BATCH_BYTES / max(texts.str.len_bytes().sum(), 1)), 1)
    keys = np.empty((len(texts), BANDS), np.uint64)
    for start in range(0, len(texts), step):
        minima = sketcher.batch_csr(*_shingles(texts.slice(start, step)), prehashed=True, num_threads=1)
        keys[start : start + step] = minima[:, : BANDS * ROWS].reshape(-1, BANDS, ROWS) @ _FACTORS
    return rows["id"].to_numpy(), keys


def _write_kept(path: Path, kept: np.ndarray, folder: Path) -> None:
    pl.read_parquet(path).filter(kept).write_parquet(folder / path.name, compression="snappy")


def main(source: str, output: str) -> None:
    paths, kept_folder, removed_folder = (
        sorted(Path(source).glob("*.parquet")),
        Path(output, "kept"),
        Path(output, "removed"),
    )
    kept_folder.mkdir(parents=True)
    removed_folder.mkdir()
    with multiprocessing.get_context("fork").Pool() as pool:  # before Polars has started a thread
        ids, keys = zip(*pool.map(_band_keys, paths, 1))
        is_first = pl.DataFrame(np.concatenate(keys)).select(pl.all_horizontal(pl.all().is_first_distinct()))
        kept = is_first.to_series().to_numpy()
        by_file = np.split(kept, np.cumsum([len(some) for some in ids])[:-1])
        pool.starmap(_write_kept, [(path, some, kept_folder) for path, some in zip(paths, by_file)], 1)
    pl.DataFrame({"id": np.concatenate(ids)[~kept]}).write_parquet(removed_folder / "ids.parquet")


if __name__ == "__main__":
    main(*sys.argv[1:])
