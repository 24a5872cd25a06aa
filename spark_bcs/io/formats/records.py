"""What every parser takes and gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from spark_bcs.errors import InputError

QUOTINGS = ("double", "backslash", "none")
RECORD_BYTES = 256 << 20
DEEPEST_RECORD = 500
DEEPEST_COLUMN = 30  # of Parquet and Arrow
MOST_COLUMNS = 5000
TOO_DEEP = f"it nests over {DEEPEST_RECORD} levels deep; flatten it, or store that part as a string"


@dataclass(frozen=True)
class Dialect:
    """What the user has settled. None is worked out from each file.

    `documents` are the columns that may be compared, and `fields` the others that the run needs; None is all.
    """

    documents: tuple[str, ...] = ("text",)
    encoding: str | None = None
    delimiter: str | None = None
    quoting: str | None = None
    header_line: int | None = None
    has_header: bool = True
    records: tuple[str, ...] | None = None  # the path to the array of records in a JSON object; () for the top
    fields: tuple[str, ...] | None = None


class Record(NamedTuple):
    """With a `problem`, the one cell is the record as it stood in the file."""

    line: int
    cells: list[str]
    problem: str | None = None


class Records(NamedTuple):
    """Many that have no problem, as Arrow arrays."""

    lines: Any
    cells: Any


@dataclass
class Block:
    """A file, or the split of one that a task reads, and what its parser found out."""

    name: str
    start: int = 0
    whole: bool = True
    lines: int = 0
    header: list[str] = field(default_factory=list)
    delimiter: str | None = None
    shape: Any = None
    records: int = 0
    bytes: int = 0
    needs_whole_file: bool = False
    is_array: bool = False  # of JSON
    half_characters: int = 0  # records that have one
    notes: list[str] = field(default_factory=list)


def too_long(block: Block, place: str) -> InputError:
    return InputError(
        f"{block.name}: {place} is longer than {RECORD_BYTES >> 20} MiB, the limit for one record; "
        "split it or take it out, or check --format"
    )


def too_wide(name: str, count: int, way_out: str = "drop some, or gather them in one of lists or maps") -> InputError:
    return InputError(f"{name} has {count:,} or more columns, and the limit is {MOST_COLUMNS:,}; {way_out}")


class NeedsWholeFile(Exception):
    """A parser has been given a part of a file that can only be read from its start."""
