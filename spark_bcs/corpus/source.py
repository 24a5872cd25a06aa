"""The caller's DataFrame as (id, value) rows that read the same every time."""

from __future__ import annotations

import functools
import hashlib
import operator
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, BinaryType, BooleanType, DataType, IntegralType, LongType, NullType, StringType

from spark_bcs.engine.base import Persisted
from spark_bcs.engine.files.changes import Watch
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store, measure
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import listed
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.text import fields
from spark_bcs.kernels.text.chat import Roles
from spark_bcs.values import checks, columns, compared, conversations, groups, ids, keep_order, media, sketch_columns
from spark_bcs.values.columns import ColumnOrName, Compared, Keep
from spark_bcs.values.groups import GROUP, GroupBy, Grouping

INPUT_CHANGED = (
    "the input changed between two reads, so nothing was removed; "
    "write it out first, or pass snapshot=True (--snapshot yes)"
)

FIELDS = "fields"  # how their `value_kind` starts


def require_batch_frame(df: Any, name: str = "df") -> DataFrame:
    if not hasattr(type(df), "sparkSession"):
        raise InputError(
            f"{name} is a {type(df).__name__}; give a Spark, pandas or Polars frame, an Arrow table or a Dataset"
        )
    if df.isStreaming:
        raise InputError(f"{name} is a streaming DataFrame; call this on each batch, inside foreachBatch")
    return df


class Source:
    """With `id_col` None, rows are numbered, and their content decides their order."""

    def __init__(
        self,
        df: DataFrame,
        column: Compared,
        id_col: ColumnOrName | None,
        keep: Keep = None,
        roles: Roles = None,
        group_by: GroupBy = None,
        *,
        join: bool = False,
        system_as_text: bool = False,
        ties: Sequence[Column] = (),
        protect: ColumnOrName | None = None,
    ) -> None:
        self.frame, self.engine = df, engine_of(df.sparkSession)
        self._helpers: list[str] = []
        self._parts = [compared.Part(*self._find(one, "column"), one) for one in listed(column)]
        self.value = compared.value_of(self._parts, roles, join=join, system_as_text=system_as_text)
        self.sketches: SketchKind | None = None  # if the values are stored sketches
        self._may_be_sketches = False  # for a binary column that has only nulls
        self._look_for_sketches()
        self.roles, self._system_as_text = roles, system_as_text
        self._grouped_by = [compared.Part(*self._find(one, "group column"), one) for one in groups.listed(group_by)]
        self.grouping = Grouping.of(self._grouped_by)
        self.group = groups.hash_of(self._grouped_by) if self._grouped_by else None
        self.chats = [part for part in self._parts if conversations.is_conversation(part.kind)]
        self.has_ids = id_col is not None
        self.order = [*keep_order.sort_columns(df, keep, self.length), *ties]
        self.longest_first = isinstance(keep, str) and keep == keep_order.LONGEST
        self.protected = None if protect is None else self._protected(protect)
        if id_col is None:
            self.order.append(self._add(columns.row_hash(df)))
            self.id = self._made_id()
        else:
            self.id = ids.checked(*self._find(id_col, "id column"), id_col)
        self._unfrozen = self.frame
        self.snapshot: Persisted | None = None
        self.watch: Watch | None = None  # on the input's files, if its rows are to be read from them again
        self.id_type, self.value_type = (field.dataType for field in self.documents().schema.fields[:2])
        self.own_id_type: DataType | None = None  # if the ids are carried in another type

    def _find(self, column: ColumnOrName, role: str) -> tuple[Column, DataType]:
        found, kind = columns.find(self.frame, column, role)
        # An expression gets a column of its own, so that a snapshot fixes its values too.
        return found if isinstance(column, str) else self._add(found), kind

    def _look_for_sketches(self) -> None:
        for part in self._parts:
            if isinstance(part.kind, BinaryType):
                self.sketches, is_blank = sketch_columns.sampled(self.frame, part.column)
                self._may_be_sketches = is_blank and len(self._parts) == 1
                if self.sketches and len(self._parts) > 1:
                    raise InputError(
                        f'column "{part.name}" holds sketches, which cannot be one of several; give it alone'
                    )
                if self.sketches:
                    self.value = part.column

    def expect_sketches(self, kind: SketchKind | None) -> None:
        """A binary column with no value, such as an empty batch's, takes the kind of the sketches that it meets."""
        if kind and self._may_be_sketches:
            self.sketches, self._may_be_sketches = kind, False
            self.value, self.value_type = self._parts[0].column, BinaryType()

    def refuse_sketches(self, job: str) -> None:
        if self.sketches:
            raise InputError(
                f'column "{self._parts[0].name}" holds sketches, and {job} needs the sets or the texts; give those'
            )

    def _protected(self, protect: ColumnOrName) -> Column:
        column, kind = self._find(protect, "protect column")
        if not isinstance(kind, (BooleanType, NullType)):
            raise InputError(
                f"protect has type {kind.simpleString()}; give a boolean, true for the rows that must stay"
            )
        return F.coalesce(column.cast("boolean"), F.lit(False))

    def length(self) -> Column:
        """The characters of a row's texts, or the elements of its set."""
        if self.sketches:
            return sketch_columns.set_size(self.value)
        [first, *others] = self._parts
        if others or compared.has_text(first.kind):
            lengths = (F.coalesce(F.length(text), F.lit(0)) for text in self.column_texts())
            return functools.reduce(operator.add, lengths)
        if isinstance(first.kind, ArrayType):
            return F.size(F.array_distinct(F.array_compact(self.value)))
        return F.size(F.array_remove(self.value["values"], 0.0))

    def _add(self, expression: Column) -> Column:
        self._helpers.append(columns.helper_name("column"))
        self.frame = self.frame.withColumn(self._helpers[-1], expression)
        return F.col(self._helpers[-1])

    def _made_id(self) -> Column:
        """A row's place will do, unless another attempt of its task could put another row there."""
        if not self.engine.speculates:
            return self._add(F.monotonically_increasing_id())
        self._helpers.append(columns.helper_name("column"))
        self.frame = ids.by_content(self.frame, self._helpers[-1])
        return F.col(self._helpers[-1])

    def freeze(self, store: Store, *, wanted: bool | None, all_columns: bool) -> None:
        """Take a snapshot, unless the input is sure to read the same twice or the caller vouches for it."""
        if wanted is None:
            wanted = not store.engine.reads_the_same_twice(self.frame)
            if not wanted and all_columns and self.has_ids:
                self.watch = Watch(store.engine.files(), [*map(unquote, self.frame.inputFiles())])
        if not wanted and self.has_ids:
            return
        if not all_columns and not self.order and self.protected is None:
            self.frame, self.id, self.value = self.documents(), F.col("id"), F.col("value")
            self.group = None if self.group is None else F.col(GROUP)
        with store.step("snapshot"):
            self.snapshot = store.persist(self.frame)
            self.snapshot.compute()
        self._unfrozen, self.frame = self.frame, self.snapshot.df

    def sortable(self) -> DataFrame:
        """Under Spark Connect, a sort column such as df["quality"] resolves on the caller's DataFrame only."""
        try:
            _ = self.frame.orderBy(*self.order, self.id).select(F.lit(0)).schema
        except AnalysisException:
            return self._unfrozen
        return self.frame

    def documents(self, **others: Column) -> DataFrame:
        """id and value, and the group's hash if there are groups."""
        chosen = {"id": self.id, "value": self.value, **({} if self.group is None else {GROUP: self.group}), **others}
        return self.frame.select(*(column.alias(name) for name, column in chosen.items()))

    def limited_documents(self, limit: int, **others: Column) -> DataFrame:
        """With `excess` too: the bytes of a value past the limit, which itself stays in the JVM."""
        value, size = F.col("value"), self.value_bytes()
        excess = F.when(size > limit, size)
        passed = columns.without_null_arrays(F.when(size > limit, None).otherwise(value), self.value_type)
        return self.documents(**others).withColumns({"excess": excess, "value": passed})

    def value_bytes(self) -> Column:
        """On `documents()`. A set's element counts as eight."""
        value = F.col("value")
        if isinstance(self.value_type, (StringType, BinaryType)):
            return F.octet_length(value).cast("long")
        if self.has_fields:
            sizes = (F.coalesce(F.octet_length(cell), F.lit(0)).cast("long") for cell in self._cells(value))
            return functools.reduce(operator.add, sizes)
        return F.size(value["values"] if compared.is_vector(self.value_type) else value).cast("long") * 8

    @property
    def has_fields(self) -> bool:
        return compared.field_kinds(self.value_type) is not None

    def _cells(self, value: Column) -> list[Column]:
        kinds = compared.field_kinds(self.value_type) or []
        return [value[fields.cell_name(kind, number)] for number, kind in enumerate(kinds)]

    def as_one_text(self, value: Column, between: str = "\n") -> Column:
        """A sketch, or a value with fields, as a text for a reader. A conversation is JSON. Others stay as they are."""
        if self.sketches:
            return F.concat(F.lit("the sketch of a set of "), sketch_columns.set_size(value).cast("string"))
        return F.concat_ws(between, *self._cells(value)) if self.has_fields else value

    def column_texts(self) -> list[Column]:
        """Each compared column as one text, for the jobs in which any one column is enough. Media are one token."""
        texts = []
        for part in self._parts:
            if len(self._parts) > 1 and media.is_media(part.name, part.kind):
                identity = media.identity(part.column, part.kind)
                texts.append(F.when(identity != "", F.sha2(identity, 256)))
            else:
                texts.append(compared.text_of(part, self.roles, system_as_text=self._system_as_text))
        return texts

    def keep_apart(self, texts: Sequence[Column]) -> None:
        """Makes the value a struct of these texts."""
        self.value = F.struct(*(one.alias(fields.cell_name(fields.TEXT, at)) for at, one in enumerate(texts)))
        self.value_type = self.documents().schema["value"].dataType

    @property
    def carried_id_type(self) -> str:
        """Of the ids as the stages hold them."""
        return "long" if isinstance(self.id_type, IntegralType) else self.id_type.simpleString()

    @property
    def value_kind(self) -> str:
        """Only values of one kind can be similar."""
        if self.sketches:
            return str(self.sketches)
        if isinstance(self.value_type, StringType):
            return "texts"
        if self.has_fields:
            return f"{FIELDS} ({', '.join(compared.field_kinds(self.value_type) or ())})"
        return "sets of strings" if self.value_type.simpleString() == "array<string>" else "sets of integers"

    def require_kind(self, value_kind: str, whose: str) -> None:
        if value_kind != self.value_kind:
            way_out = "give both the same kind"
            if self.sketches:
                way_out = "compress both with one num_bits, and with one seed or bucket map"
            elif self.has_fields or value_kind.startswith(FIELDS):
                way_out = "name the same columns for both, or compare each side as one text with join_columns"
                way_out += "=True (--join-columns)"
            raise InputError(f"cannot compare {self.value_kind} with {whose}'s {value_kind}; {way_out}")

    def require_kind_of_index(self, value_kind: str) -> None:
        """Requires the index's kind of value. Conversations are then taken apart by the rules that it has."""
        if value_kind != self.value_kind and value_kind == by_first_rules(self.value_kind):
            kinds = map(by_first_rules, compared.field_kinds(self.value_type) or ())
            cells = zip(self._cells(self.value), kinds)
            self.value = F.struct(*(cell.alias(fields.cell_name(kind, at)) for at, (cell, kind) in enumerate(cells)))
            self.value_type = self.documents().schema["value"].dataType
        self.require_kind(value_kind, "the index")

    def refuse_unfit_values(self) -> None:
        for part in self._parts:
            checks.refuse_unfit(self.frame, part)

    def rename_ids(self, renaming: ids.Renaming) -> None:
        self.id = renaming.of(self.id, self.id_type)
        self.id_type = self.documents().schema["id"].dataType

    def vectors_as_arrays(self) -> None:
        """Of their non-zero indices."""
        if compared.is_vector(self.value_type):
            self.value, self.value_type = compared.non_zero_indices(self.value), ArrayType(LongType())

    def name_by_values(self) -> None:
        """For rows without ids, in place of their numbers. Equal rows then have one id."""
        self.id, self.id_type = F.coalesce(self.value.cast("string"), F.lit("")), StringType()

    def content_identity(self) -> str:
        """Changes when any value that the result depends on does."""
        read = self.frame if self.order or self.protected is not None else self.documents()
        hashed = read.select(columns.row_hash(read).alias("hash"))
        halves = {"low": f"hash & {2**31 - 1}", "high": "shiftright(hash, 31)"}
        sums = measure(hashed, **{name: f"sum(cast({half} as decimal(38, 0)))" for name, half in halves.items()})
        described = [sums, read.schema.simpleString(), self.longest_first, self.order, self.id, self.protected]
        described += [self.value_kind, *([part.column for part in parts] for parts in (self._parts, self._grouped_by))]
        text = repr(described)
        for number, name in enumerate(self._helpers):
            text = text.replace(name, str(number))
        return hashlib.sha256(text.encode()).hexdigest()

    def without_helpers(self, rows: DataFrame) -> DataFrame:
        return rows.drop(*self._helpers)


def by_first_rules(kind: str) -> str:
    """A kind of cell or of value, as an index has it that was built with `chat.FIRST_RULES`."""
    return kind.replace(fields.TURNS, fields.FIRST_TURNS)
