"""Seeded corpora, written once as Parquet under benchmarks/data (or $SPARK_BCS_BENCH_DATA), and real ones."""

from __future__ import annotations

import functools
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spark_bcs.kernels.ragged import Ragged

DATA = Path(os.environ.get("SPARK_BCS_BENCH_DATA", Path(__file__).parent / "data"))
STANDARD_ROWS = 400_000
_VOCABULARY = 200_000
_FILE_ROWS = 25_000

Generate = Callable[[np.random.Generator, int], Ragged]


@functools.cache
def _vocabulary(accented: bool) -> pa.Array:
    """Frequent words are short, as in prose. Some are capitalised or carry punctuation."""
    random = np.random.default_rng(0)
    lengths = 1 + random.poisson(0.45 * np.log2(np.arange(_VOCABULARY) + 2))
    letters = Ragged.of(lengths, random.integers(97, 123, lengths.sum(), np.uint8))
    words = letters.to_binary().cast(pa.string()).to_pylist()
    for number in range(3, _VOCABULARY, 11):
        words[number] = words[number].capitalize() + ",."[number % 2]
    if accented:
        for number in range(5, _VOCABULARY, 13):
            words[number] = f"“{words[number]}”" if number % 3 == 0 else words[number] + "éüñ"[number % 3]
    return pa.array(words)


def _words(random: np.random.Generator, count: int) -> np.ndarray:
    """Zipf's law, with its head flattened to about that of English."""
    return (3 * (_VOCABULARY / 3) ** random.random(count) - 3).astype(np.int32)


def _with_near_duplicates(random: np.random.Generator, rows: int, mean_words: int = 314) -> Ragged:
    """A fifth of the rows copy another, with up to 3% of the words changed: Jaccard 0.75 to 1."""
    originals = rows - rows // 5
    lengths = np.maximum(random.lognormal(np.log(mean_words) - 0.18, 0.6, originals), 6).astype(np.int64)
    texts = Ragged.of(lengths, _words(random, lengths.sum()))
    copies = texts.take(random.integers(0, originals, rows - originals))
    return Ragged.joined([texts, _edited(random, copies)]).take(random.permutation(rows))


def _edited(random: np.random.Generator, copies: Ragged) -> Ragged:
    changed = random.random(len(copies.values)) < np.repeat(random.random(copies.rows) * 0.03, copies.lengths)
    copies.values[changed] = _words(random, changed.sum())
    return copies


def _crawl(rows: int) -> Iterator[Ragged]:
    """Three rows in ten are pages of their own. The others copy one, by Zipf's law. Every row is a little edited."""
    random, pages = np.random.default_rng(3), rows * 3 // 10
    lengths = random.lognormal(5.4, 0.9, pages).astype(np.int64).clip(8, 20_000)
    lengths[:3] = 1200, 70, 300  # the most copied pages decide the cost
    texts = Ragged.of(lengths, np.concatenate([_words(random, some.sum()) for some in np.array_split(lengths, 64)]))
    popularity = np.cumsum(np.arange(1, pages + 1) ** -0.8)
    copied = np.searchsorted(popularity, random.random(rows - pages) * popularity[-1])
    origins = random.permutation(np.concatenate([np.arange(pages), copied]))
    for start in range(0, rows, _FILE_ROWS):
        yield _edited(random, texts.take(origins[start : start + _FILE_ROWS]))


def _pages(random: np.random.Generator, rows: int, template: int, own: int) -> np.ndarray:
    shared = np.tile(_words(np.random.default_rng(1), template), (rows, 1))
    return np.hstack([shared, _words(random, rows * own).reshape(rows, own)])


def _near_identical(random: np.random.Generator, rows: int) -> Ragged:
    pages = _pages(random, rows, 300, 0)
    pages[np.arange(rows), random.integers(0, 300, rows)] = random.integers(0, _VOCABULARY, rows)
    return Ragged.of_matrix(pages)


KINDS: dict[str, Generate] = {
    "standard": _with_near_duplicates,
    "short": functools.partial(_with_near_duplicates, mean_words=14),
    "questions": lambda random, rows: _with_near_duplicates(np.random.default_rng(random.integers(2**62)), rows, 42),
    "near-identical": _near_identical,
    "unrelated-300": lambda random, rows: Ragged.of_matrix(_pages(random, rows, 0, 300)),
    "templated": lambda random, rows: Ragged.of_matrix(_pages(random, rows, 200, 60)),
    "shared-passage": lambda random, rows: Ragged.of_matrix(_pages(random, rows, 186, 14)),
    "unrelated-200": lambda random, rows: Ragged.of_matrix(_pages(random, rows, 0, 200)),
    "unrelated-260": lambda random, rows: Ragged.of_matrix(_pages(random, rows, 0, 260)),
}


def _files(kind: str, rows: int) -> Iterator[Ragged]:
    """Rows are dealt over sixteen files at a time, so copies lie apart."""
    file_rows = _FILE_ROWS * (25 if kind == "short" else 5 if kind == "questions" else 1)
    for start in range(0, rows, 16 * file_rows):
        count = min(16 * file_rows, rows - start)
        documents = KINDS[kind](np.random.default_rng([2, start]), count)
        yield from (documents.cut(first, min(first + file_rows, count)) for first in range(0, count, file_rows))


def corpus(
    kind: str = "standard", rows: int = STANDARD_ROWS, *, accented: bool = False, string_ids: bool = False
) -> Path:
    """A folder of Parquet files with `id` and `text`. `kind` is "crawl" or one of KINDS."""
    folder = DATA / f"{kind}-{rows}{'-accented' * accented}{'-string-ids' * string_ids}"
    if folder.exists():
        return folder
    unfinished = folder.with_name(folder.name + ".unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir(parents=True)
    first = 0
    for piece in _crawl(rows) if kind == "crawl" else _files(kind, rows):
        words = pa.ListArray.from_arrays(piece.offsets, _vocabulary(accented).take(piece.values))
        ids = pa.array(np.arange(piece.rows) + first)
        if string_ids:
            ids = pc.binary_join_element_wise("https://example.org/page/", ids.cast(pa.string()), "")
        table = pa.table({"id": ids, "text": pc.binary_join(words, " ")})
        pq.write_table(table, unfinished / f"{first:010}.parquet", use_dictionary=False)
        first += piece.rows
    return unfinished.rename(folder)


def real_corpus(name: str) -> Path:
    folder = os.environ.get("SPARK_BCS_CORPORA")
    if not folder:
        raise SystemExit("set SPARK_BCS_CORPORA to the folder of real corpora; docs/development.md lists its files")
    return Path(folder, f"{name}.parquet")
