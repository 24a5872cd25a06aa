"""What every parser takes and gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from spark_bcs.errors import InputError

QUOTINGS = ("double", "backslash", "none")


@dataclass(frozen=True)
class Dialect:
    """What the user has settled. None is worked out from each file."""

    column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quoting: str | None = None
    header_line: int | None = None


class Record(NamedTuple):
    """With a `problem`, the one cell is the record as it stood in the file."""

    line: int
    cells: list[str]
    problem: str | None = None


@dataclass
class Block:
    """A file, or the stretch of one that a task reads, and what its parser found out."""

    name: str
    start: int = 0
    whole: bool = True
    lines: int = 0
    header: list[str] = field(default_factory=list)
    shape: Any = None
    has_nan: bool = False
    notes: list[str] = field(default_factory=list)


class NeedsWholeFile(InputError):
    """This file cannot be read in stretches."""

    MESSAGE = "this file must be read whole"

    def __init__(self) -> None:
        super().__init__(self.MESSAGE)
