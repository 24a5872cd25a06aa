"""A call of a corpus function in which some frames are the caller's own kind."""

from __future__ import annotations

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs.corpus import request
from spark_bcs.corpus.reference import HasSketches
from spark_bcs.engine.sessions import engine_of, local_session
from spark_bcs.errors import InputError
from spark_bcs.frames.converting import POSITION, CallerFrame, collected, position_as_id
from spark_bcs.trimming.cutting import Target
from spark_bcs.values import columns, keep_order

if TYPE_CHECKING:
    from typing_extensions import Concatenate, ParamSpec

    Others = ParamSpec("Others")

_OF_EVERY_FRAME = {"group_by": "group column"}
_OF_THE_INPUT = {"keep": "keep column", "protect": "protect column", "by": "by column"}
# For each further frame: the options that name its own column and id, where they differ from the input's.
_OTHER_FRAMES = {
    "against": ("against_column", "against_id_col"),
    "items": ("item_column", "item_id_col"),
    "queries": ("column", "query_id_col"),
}


class SparkResult(NamedTuple):
    """Of a result that went back as the caller's kind: what Spark gave, and the input, if that was of such a kind."""

    result: DataFrame
    own: CallerFrame | None


_origins: dict[int, tuple[weakref.ref[Any], SparkResult]] = {}  # an Arrow table takes no attribute


def origin_of(result: object) -> SparkResult | None:
    return _origins.get(id(result), (None, None))[1]


class Call:
    """`arguments` are all of the function's, by name, with Spark DataFrames in place of the frames in `own`."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments, self._given = dict(arguments), arguments
        frames = {name: arguments.get(name) for name in ("df", *_OTHER_FRAMES)}
        self.own = {name: own for name, frame in frames.items() if (own := CallerFrame.of(frame)) is not None}
        self.id_names: dict[str, str | None] = {name: self._id_name(name) for name in self.own}
        if not self.own:
            return
        self._take_mask()
        needed = {name: self._needed(name) for name in self.own}  # a wrong name is refused before a session starts
        self._take_categories()
        spark = _session_of(frames)
        self.arguments.update({name: own.in_spark(spark, needed[name]) for name, own in self.own.items()})
        self._name_ids()
        if "snapshot" in arguments and len(self.own) == sum(frame is not None for frame in frames.values()):
            self.arguments["snapshot"] = arguments["snapshot"] or False

    def as_positions(self, values: pa.ChunkedArray, frame: str) -> pa.ChunkedArray:
        """The ids of a frame that has no column of them. They went as text if they had to meet other text."""
        option = "id_col" if frame == "df" else _OTHER_FRAMES[frame][1]
        return values if _is_column(self._given[option]) else values.cast(pa.int64())

    def _id_name(self, name: str) -> str | None:
        """None where a row's position stands for its id. Only a name that the caller chose must be there."""
        own, usual = self.own[name], self._given["id_col"]
        given = usual if name == "df" else self._given[_OTHER_FRAMES[name][1]]
        if isinstance(given, str) and (name, given) != ("df", "id"):
            return own.needed_for(given, "id column")[0]
        wanted = usual if given is None else given
        return own.needed_for(wanted, "id column")[0] if isinstance(wanted, str) and own.meant_by(wanted) else None

    def _take_mask(self) -> None:
        """`protect` may be a sequence of booleans, one for each row."""
        mask, own = self._given.get("protect"), self.own.get("df")
        if own is None or not hasattr(type(mask), "__len__"):
            return
        if isinstance(mask, str):
            if not own.is_all_null(own.needed_for(mask, "protect column")[0]):
                return
            mask = [None] * len(own.frame)  # a column with no value has no telling type
        if not own.kind.is_in_order(own.frame, mask):
            raise InputError("protect has another index than the frame; give protect.reindex(df.index), or a column")
        try:
            values = pa.array(mask, from_pandas=True)
        except (pa.ArrowException, TypeError):
            values = None
        if values is None or len(values) != len(own.frame) or (values.type != pa.bool_() and len(values.drop_null())):
            raise InputError(
                f"protect must have True or False for each of the {len(own.frame):,} rows, or name a column"
            )
        self.arguments["protect"] = self._added(values.cast(pa.bool_()))
        self._given = {**self._given, "protect": None}

    def _take_categories(self) -> None:
        """Spark has no ordered categories, so a key of `keep` that names such a column sorts by their places."""
        keep, own = self._given.get("keep"), self.own.get("df")

        def ranked(key: Any) -> Any:
            if own is None or not isinstance(key, str):
                return key
            name, descending = (key, None) if own.meant_by(key) else keep_order.split_direction(key)
            ranks = own.category_ranks(own.meant_by(name)[0]) if own.meant_by(name) else None
            return key if ranks is None else f"{self._added(ranks)}:{'desc' if descending else 'asc'}"

        if keep is not None:
            self.arguments["keep"] = [*map(ranked, keep)] if isinstance(keep, (list, tuple)) else ranked(keep)

    def _added(self, values: pa.Array) -> str:
        """Gives the input a further column, and returns its name. A rerun gets the same one, and so can resume."""
        added = self.own["df"].added
        name = f"_bcs_added_{len(added)}"
        added[name] = values
        return name

    def _needed(self, name: str) -> list[str]:
        own, given = self.own[name], self._given
        column_option, id_option = _OTHER_FRAMES.get(name, ("column", "id_col"))
        found = own.needed_for(given["column"] if given[column_option] is None else given[column_option], "column")
        found += own.needed_for(given[id_option] if _is_column(given[id_option]) else self.id_names[name], "id column")
        for option, role in {**_OF_EVERY_FRAME, **(_OF_THE_INPUT if name == "df" else {})}.items():
            found += own.needed_for(given.get(option), role)
        return found

    def _name_ids(self) -> None:
        """Each frame gets its own id option, since the input's may now mean a position."""
        arguments, usual, as_text = self.arguments, self._given["id_col"], self._meets_text_ids()
        for name, option in {"df": "id_col", **{name: options[1] for name, options in _OTHER_FRAMES.items()}}.items():
            frame: Any = arguments.get(name)
            if name in self.own and not _is_column(arguments[option]):
                position = position_as_id(as_text=as_text and name in ("df", "against"))
                arguments[option] = position if self.id_names[name] is None else self.id_names[name]
            elif _is_spark(frame) and arguments[option] is None and usual is not None and columns.has(frame, usual):
                arguments[option] = usual

    def _meets_text_ids(self) -> bool:
        """Whether the input or its reference has strings for ids. The other's must then be strings too."""
        arguments, against = self.arguments, self.arguments.get("against")
        if against is None:
            return False
        if isinstance(against, HasSketches):
            return against._has_text_ids
        usual, theirs = arguments["id_col"], arguments["against_id_col"]
        sides = (arguments["df"], usual), (against, usual if theirs is None else theirs)
        named = [(df, name) for df, name in sides if isinstance(name, str) and _is_spark(df)]
        return any(columns.has(df, name) and columns.is_string(columns.find(df, name)[1]) for df, name in named)


def _is_column(given: object) -> bool:
    return given is not None and not isinstance(given, str)


def _is_spark(frame: object) -> bool:
    return hasattr(type(frame), "sparkSession")


def _session_of(frames: dict[str, Any]) -> SparkSession:
    of_spark = [frame.sparkSession for frame in frames.values() if _is_spark(frame)]
    return of_spark[0] if of_spark else local_session()


def in_spark(function: Callable[..., Any], *given: Any, **named: Any) -> Call:
    bound = inspect.signature(function).bind(*given, **named)
    bound.apply_defaults()
    return Call(bound.arguments)


def for_any_frame(
    function: Callable[Concatenate[Any, Others], DataFrame], finish: Callable[[Call, DataFrame], Any]
) -> Callable[Concatenate[Any, Others], Any]:
    """`function` takes and gives Spark DataFrames. For an input of another kind, `finish` makes the result so."""

    @functools.wraps(function)
    def called(*given: Any, **named: Any) -> Any:
        call = in_spark(function, *given, **named)
        by_keywords: Callable[..., DataFrame] = function
        result = by_keywords(**call.arguments)
        is_own = "df" in call.own or (isinstance(call.arguments["df"], HasSketches) and call.own)
        return finish(call, result) if is_own else result

    called.__module__ = "spark_bcs"  # where pickle finds it by its name
    return called


def as_rows(call: Call, result: DataFrame) -> Any:
    """For a function that gives some of the input's rows, perhaps with new columns."""
    own = call.own["df"]
    added = [name for name in result.columns if name not in call.arguments["df"].columns]
    for name in added:
        if name.lower() in map(str.lower, own.names):
            raise InputError(f'the new column "{name}" is one that the input has; give another name')
    found = collected(result.select(POSITION, *map(columns.quoted, added)), [POSITION])
    frame = own.kind.take(own.frame, found[POSITION].to_numpy())
    for name in added:
        frame = own.kind.with_column(frame, name, found[name])
    return _remembered(frame, result, own)


def as_trimmed_rows(call: Call, result: DataFrame) -> Any:
    """Only the texts that have changed come back from Spark."""
    own, source, column = call.own["df"], call.arguments["df"], call.arguments["column"]

    def sizes(df: DataFrame) -> pa.Table:
        size = F.coalesce(F.octet_length(columns.find(df, column)[0].cast("string")), F.lit(0))
        return collected(df.select(POSITION, size.alias("size")), [POSITION])

    kept = sizes(result)
    positions = kept[POSITION].to_numpy()
    is_cut = kept["size"].to_numpy() < sizes(source)["size"].to_numpy()[positions]
    frame = own.kind.take(own.frame, positions)
    if not is_cut.any():
        return frame
    cut = engine_of(result.sparkSession).from_arrow(pa.table({"c0": positions[is_cut]}), StructType().add("c0", "long"))
    changed = engine_of(result.sparkSession).join(result, [F.col(POSITION)], cut, "left_semi")
    texts = collected(changed.select(POSITION, columns.find(result, column)[0].alias("text")), [POSITION])["text"]
    return own.kind.with_texts(frame, Target.of(source, column).path, np.flatnonzero(is_cut), texts)


def as_list(**id_columns: str) -> Callable[[Call, DataFrame], Any]:
    """For a function that gives a table of its own. Each keyword is a column of ids, with the frame that they name."""

    def finish(call: Call, result: DataFrame) -> Any:
        table = collected(result, ["query_id", "rank"] if "rank" in result.columns else result.columns[:2])
        for name, frame in id_columns.items():
            has_own_ids_alone = name == "id" or "in_reference" not in result.columns
            if frame in call.own and has_own_ids_alone:
                id_name = call.id_names[frame]
                values = (
                    call.own[frame].as_ids(table[name], id_name) if id_name else call.as_positions(table[name], frame)
                )
                table = table.set_column(table.column_names.index(name), name, values)
        own = call.own.get("df")
        return _remembered((own or call.own["queries"]).kind.from_arrow(table), result, own)

    return finish


def _remembered(frame: Any, result: DataFrame, own: CallerFrame | None) -> Any:
    """For `explain`, as long as the frame lives."""
    key = id(frame)
    if request.origin_of(result) is not None:
        _origins[key] = weakref.ref(frame, lambda _: _origins.pop(key, None)), SparkResult(result, own)
    return frame
