"""The keep order: what a key such as `quality:desc` sorts by. The library and the command share it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, FloatType

from spark_bcs.errors import InputError
from spark_bcs.values import columns
from spark_bcs.values.columns import Keep

LONGEST = "longest"
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")  # as programs write a missing value into a text file
_SPACE = "\\s\u00a0\u202f"
_AROUND_A_NUMBER = f"[{_SPACE}'$€£¥%]"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Dates that do not start with the year, or whose month or day has no leading zero.
_UNSORTABLE_DATE = "|".join(
    [
        r"^[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}",
        r"^[0-9]{1,2}[-.][0-9]{1,2}[-.][0-9]{4}",
        rf"^[0-9]{{1,2}}[-. ]+{_MONTH}[-, ]+[0-9]{{2}}",
        rf"^{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}",
        r"^[0-9]{4}[-/]([0-9][-/][0-9]|[0-9]{2}[-/][0-9]\b)",
    ]
)


class SortKey(NamedTuple):
    """One key of a keep order. Nulls go last."""

    column: Column
    descending: bool

    def sorted(self, column: Column | None = None) -> Column:
        """By that column in place of its own."""
        own = self.column if column is None else column
        return own.desc_nulls_last() if self.descending else own.asc_nulls_last()


class _Notation(NamedTuple):
    """A way to write numbers."""

    decimal_mark: str
    thousands_mark: str

    def fits(self, text: Column) -> Column:
        mark, grouped = f"[{self.decimal_mark}]", f"[1-9][0-9]{{0,2}}([{self.thousands_mark}][0-9]{{3}})+"
        return text.rlike(rf"^[+-]?(({grouped}|[0-9]+)({mark}[0-9]*)?|{mark}[0-9]+)([eE][+-]?[0-9]+)?\z")

    def number(self, text: Column) -> Column:
        plain = F.translate(text, self.decimal_mark + self.thousands_mark, ".")
        return F.when(self.fits(text), plain).cast("double")


_WITH_POINT, _WITH_COMMA = _Notation(".", ","), _Notation(",", ".")


def split_direction(key: str) -> tuple[str, bool | None]:
    """Of a key such as `quality:desc`: the column's name, and whether it descends, if the key tells."""
    name, _, direction = key.rpartition(":")
    return (name, direction == "desc") if name and direction in ("asc", "desc") else (key, None)


def sort_columns(df: DataFrame, keep: Keep, length: Callable[[], Column]) -> list[Column]:
    """The caller's own order, if `keep` gives one. `length` is for "longest" among several keys."""
    if keep is None or (isinstance(keep, str) and keep == LONGEST):
        return []
    if isinstance(keep, str) and split_direction(keep)[1] is None:
        raise InputError(
            f'keep is {keep!r}; give "longest", "quality:desc", a list of such keys, or sort Columns such as '
            '[F.desc("quality")]'
        )

    def by_name(key: str) -> list[SortKey]:
        if columns.has(df, key):
            return keys_of(df, key, descending=False)
        if key == LONGEST:
            return [SortKey(length(), descending=True)]
        name, descending = split_direction(key)
        return keys_of(df, name, descending=bool(descending))

    given: list[Any] = list(keep) if isinstance(keep, (list, tuple)) else [keep]
    order = []
    for item in given:
        order += [key.sorted() for key in by_name(item)] if isinstance(item, str) else [item]
    try:
        _ = df.orderBy(*order, F.lit("")).schema
    except (AnalysisException, TypeError) as error:
        reason = str(error).splitlines()[0].rstrip(";. ")
        raise InputError(f'cannot sort by keep: {reason}; give Columns such as [F.desc("quality")]') from None
    return order


def keys_of(df: DataFrame, name: str, *, descending: bool, categories: Sequence[Any] = ()) -> list[SortKey]:
    """Sorts a column as its owner reads it. A missing value goes last, and `categories` stand in their order."""
    column, kind = columns.find(df, name, "keep column")
    if categories:
        values = [F.array_position(F.array(*(F.lit(one).cast(kind) for one in categories)), column)]
    elif isinstance(kind, (FloatType, DoubleType)):
        values = [F.when(~F.isnan(column), column)]
    elif columns.is_string(kind):
        values = _number_and_text(df, column, name)
    else:
        values = [column]
    return [SortKey(value, descending) for value in values]


def _number_and_text(df: DataFrame, column: Column, name: str) -> list[Column]:
    """Cells of a text format are strings, yet 10 must sort above 9. Reads the column, to tell how it writes numbers."""
    trimmed = F.lower(F.regexp_replace(column.cast("string"), rf"^[{_SPACE}]+|[{_SPACE}]+\z", ""))
    is_there = ~trimmed.isin(*_MISSING)
    bare = F.translate(F.regexp_replace(trimmed, _AROUND_A_NUMBER, ""), "\u2212", "-")
    with_point, with_comma, is_date = _WITH_POINT.fits(bare), _WITH_COMMA.fits(bare), trimmed.rlike(_UNSORTABLE_DATE)
    examples = (
        with_point & ~with_comma,
        with_comma & ~with_point,
        with_point & with_comma & bare.contains(","),
        is_date,
    )
    [[point, comma, either, date, dates, values]] = df.agg(
        *(F.min(F.when(test, trimmed)) for test in examples), F.count_if(is_date), F.count_if(is_there)
    ).collect()
    if 2 * dates > values:
        raise InputError(
            f'keep column "{name}" has dates such as {date[:60]!r}, which do not sort as text; write them as 2024-01-31'
        )
    if point and comma:
        raise InputError(f'keep column "{name}" has both {point!r} and {comma!r}; write all with one decimal mark')
    if either and not point and not comma:
        raise InputError(
            f'keep column "{name}" has {either!r}, whose comma may mark decimals or thousands; '
            "write it with a point, or with neither"
        )
    return [(_WITH_COMMA if comma else _WITH_POINT).number(bare), F.when(is_there, F.trim(column))]
