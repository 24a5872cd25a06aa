"""Benchmark questions, and real pages with and without them. They come from the folder $SPARK_BCS_CORPORA."""

from __future__ import annotations

import random
from typing import NamedTuple

import pyarrow.parquet as pq

from benchmarks.corpora import real_corpus


class Plant(NamedTuple):
    page: str
    words: int  # of the question
    changed: int


def _read(column: str, *names: str) -> list[str]:
    return [text or "" for name in names for text in pq.read_table(real_corpus(name))[column].to_pylist()]


def questions(*names: str) -> list[str]:
    return _read("question", *(names or ("gsm8k_test", "humaneval", "mmlu_test")))


def clean_pages() -> list[str]:
    """None of them should hold a question."""
    return [*_read("question", "gsm8k_train"), *_read("text", "20newsgroups", "reuters21578", "spdx_licenses")]


def edited(question: str, changed: int, chance: random.Random) -> str:
    words = question.split()
    for place in chance.sample(range(len(words)), min(changed, len(words))):
        words[place] = f"other{place}"
    return " ".join(words)


def plants(count: int) -> list[Plant]:
    """News stories, each with a question between two of its lines, and with 0 to 3 of its words changed."""
    chance, found = random.Random(0), []
    chosen = zip(chance.sample(_read("text", "reuters21578"), count), chance.sample(questions(), count))
    for number, (page, question) in enumerate(chosen):
        lines = page.split("\n")
        lines.insert(chance.randrange(len(lines) + 1), edited(question, number % 4, chance))
        found.append(Plant("\n".join(lines), len(question.split()), number % 4))
    return found
