"""What a command asks of an input, and what it gets."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame

from spark_bcs.engine.files.changes import Watch
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import COLUMNAR
from spark_bcs.io.formats.blocks import PARSERS
from spark_bcs.io.formats.records import Dialect
from spark_bcs.io.origin import FILE, JSON_LINE, PLACE, Origin
from spark_bcs.lake.table import Version
from spark_bcs.names import first_names, matching_name, plain_name
from spark_bcs.values import columns

MADE_ID = r"(?s)^.*\.\w+:\d{9,}\z"  # see ids.by_place
_ALIASES = {
    "jsonl": "json",
    "ndjson": "json",
    "txt": "text",
    "docword": "uci",
    "wholetext": "files",
    "feather": "arrow",
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read. `columns` is empty, and `id_col` None, where the user named none."""

    format: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    dialect: Dialect = field(default_factory=Dialect)
    id_col: str | None = None
    set_aside_bad: bool = False
    columns: tuple[str, ...] = ()
    new_ids: str | None = None  # the column for made ids, whatever the input has
    usual_columns: tuple[str, ...] = ()  # those of the input which this one is compared with
    # Columns of media to compare too, if the input has them. None for all that it has, unless `columns` are named.
    media: tuple[str, ...] | None = ()
    needs_ids: bool = True  # or else they are made where `id_col` is missing
    needed: tuple[str, ...] | None = None  # further columns that the run uses; None for all
    with_lines: bool = False  # of JSON, to be written in place of the columns
    with_files: bool = False
    with_splits: bool = True  # files that are named as splits give a column

    @property
    def kind(self) -> str | None:
        return self.format and _ALIASES.get(self.format.lower(), self.format.lower())

    @property
    def lists_files(self) -> bool:
        return self.kind is None or self.kind in (*COLUMNAR, "arrow", *PARSERS)

    @property
    def documents(self) -> tuple[str, ...]:
        return self.columns or (*self.usual_columns, "text")

    @property
    def made_id_col(self) -> str:
        return self.new_ids or "id"


@dataclass
class Corpus:
    """`df` may also have `stand_ins`, which are compared in place of other columns, and the columns of `origin`."""

    df: DataFrame
    columns: list[str] = field(default_factory=list)
    id_col: str = ""
    repeatable: bool = False  # sure to read the same twice
    notes: list[str] = field(default_factory=list)
    bad: DataFrame | None = None
    bad_count: int = 0
    folder_columns: Collection[str] = ()
    files_lacking: Callable[[str], list[str]] = lambda column: []
    made_ids: bool = False
    version: Version | None = None  # of a Delta or Iceberg table
    format: str | None = None  # of its files
    stand_ins: dict[str, str] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    watch: Watch | None = None  # on files that are read more than once
    # A number for each row, where the files tell which rows outlast others, as splits do. The least comes first.
    precedence: Column | None = None
    ties: list[Column] = field(default_factory=list)  # sort columns that come before the ids
    # Where the compared column has several names: for each, the rows that have their value in it.
    rows_by_column: dict[str, Column] = field(default_factory=dict)
    delimiter: str | None = None  # of CSV and TSV
    media: list[str] = field(default_factory=list)  # compared too, without the user having named them
    id_key: Column | None = None  # sorts the ids, where they are numbers that the format holds as text

    @property
    def compared(self) -> list[str]:
        return [self.stand_ins.get(name, name) for name in (*self.columns, *self.media)]

    @property
    def id_order(self) -> list[Column]:
        """Sort columns that put the smallest id first, where the ids' own order would not."""
        return self.ties if self.id_key is None else [*self.ties, self.id_key]

    @property
    def shown(self) -> DataFrame:
        """With the user's columns only."""
        return self.df.drop(*self.stand_ins.values(), JSON_LINE, FILE, PLACE)


def free_name(names: list[str], wanted: str) -> str:
    """`wanted`, or if that is taken the first of `wanted_2`, `wanted_3` and so on that is not."""
    choices = itertools.chain([wanted], (f"{wanted}_{number}" for number in itertools.count(2)))
    return next(name for name in choices if not matching_name(names, name))


def require_new_id_name(names: list[str], reading: ReadOptions) -> None:
    if reading.new_ids and reading.needs_ids and (found := matching_name(names, reading.new_ids)):
        raise InputError(f'--new-ids adds the column "{found}", which the input has; give another name')


def id_column(names: list[str], reading: ReadOptions) -> tuple[str, bool]:
    """Its name, and whether it is to be made."""
    require_new_id_name(names, reading)
    found = matching_name(names, reading.new_ids or reading.id_col or "id")
    is_path = not first_names([reading.id_col or "id"]).isdisjoint(map(plain_name, names))
    if found or (reading.id_col and (reading.needs_ids or is_path)):
        return found or str(reading.id_col), False
    return columns.helper_name("id") if matching_name(names, reading.made_id_col) else reading.made_id_col, True
