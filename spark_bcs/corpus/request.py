"""What a caller asks of the pipeline, what comes back, and what happens when an attempt fails."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyspark.sql import Column, DataFrame

from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.reference import HasSketches
from spark_bcs.corpus.settings import OPTIONS, Settings
from spark_bcs.corpus.source import Source, require_batch_frame
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.folder_store import new_store
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store
from spark_bcs.errors import ColumnNotFoundError, InputError, input_error_behind, lost_checkpoint, warn
from spark_bcs.functions.batches import label
from spark_bcs.values import columns, groups
from spark_bcs.values.columns import ColumnOrName, Compared, Keep
from spark_bcs.values.groups import GroupBy
from spark_bcs.version import __version__

_ATTEMPTS = 3
_ORIGIN = "_spark_bcs_origin"


@dataclass(frozen=True)
class Request:
    df: DataFrame
    column: Compared
    id_col: ColumnOrName | None
    settings: Settings
    keep: Keep = None
    work_dir: str | os.PathLike[str] | None = None
    snapshot: bool | None = None
    against: DataFrame | HasSketches | None = None
    within: bool = True
    against_column: Compared | None = None
    against_id_col: ColumnOrName | None = None
    group_by: GroupBy = None
    names_shingle: bool = False  # the caller chose one
    made_ids: bool = False  # the command has made those of one side
    index_too: HasSketches | None = None  # a further reference, beside the rows in `against`
    precedence: Column | None = None  # a number: without `keep`, a row with a lesser one comes first, whatever its size
    ties: Sequence[Column] = ()  # sort columns for rows that `keep` leaves equal, before their ids decide
    thresholds: tuple[float, ...] = ()  # of a sweep, from the lowest, which is that of the settings
    protect: ColumnOrName | None = None
    limits: Limits | None = None  # by default, the session's
    on_stage: Callable[[str], None] = lambda name: None

    def __post_init__(self) -> None:
        if self.snapshot not in (None, True, False):
            raise InputError(f"snapshot is {self.snapshot!r}; give True, False, or None to let the plan decide")
        if not self.within and self.against is None:
            raise InputError("within is off and there is no reference, so nothing would be compared; pass against")
        if (self.against is None or isinstance(self.against, HasSketches)) and not (
            self.against_column is None and self.against_id_col is None
        ):
            raise InputError("against_column and against_id_col name a reference's columns; pass its rows in against")

    @classmethod
    def of_call(cls, arguments: Mapping[str, Any], usual_shingle: str = Settings.shingle, **changes: Any) -> Request:
        """Takes what it needs of a public function's arguments, by their names.

        An index in `against` supplies the shingle, and joins the columns if it was built so.
        """
        given = {**arguments, **changes}
        index = given.get("against")
        chosen = {name: given[name] for name in OPTIONS if name in given}
        usual = index._built_with if isinstance(index, HasSketches) else Settings(shingle=usual_shingle)
        given["names_shingle"] = chosen["shingle"] is not None
        settings = Settings(**chosen if given["names_shingle"] else {**chosen, "shingle": usual.shingle})
        given["settings"] = replace(settings, join_columns=settings.join_columns or usual.join_columns)
        return cls(**{one.name: given[one.name] for one in fields(cls) if one.name in given})

    @property
    def index(self) -> HasSketches | None:
        return self.against if isinstance(self.against, HasSketches) else self.index_too

    @property
    def reference_column(self) -> Compared:
        return self.column if self.against_column is None else self.against_column

    @property
    def on_groups(self) -> dict[str, list[str]]:
        """For the report."""
        names = [label(one) for one in groups.listed(self.group_by)]
        return {"group_by": names} if names else {}

    def settings_for(self, source: Source) -> Settings:
        """The settings, with the kind of the source's sketches if it has any. Refuses options that need the sets."""
        settings, kind = self.settings, source.sketches
        if kind is None:
            return settings
        if self.names_shingle:
            source.refuse_sketches("a shingle")
        if settings.by_containment:
            source.refuse_sketches("measure containment")
        if settings.num_bits not in (None, kind.num_bits) or settings.method not in (Settings.method, kind.method):
            raise InputError(f"the column has {kind}, which num_bits and method cannot change; leave them out")
        return replace(settings, sketches=kind, num_bits=None, method=Settings.method)

    def source(self) -> Source:
        roles, join = self.settings.roles, self.settings.join_columns
        return Source(
            self.df,
            self.column,
            self.id_col,
            self.keep,
            roles,
            self.group_by,
            join=join,
            ties=self.ties if self.precedence is None else [self.precedence, *self.ties],
            protect=self.protect,
        )

    def reference(self) -> Source | None:
        """Unless it is an index."""
        if self.against is None or isinstance(self.against, HasSketches):
            return None
        frame, id_col = require_batch_frame(self.against, "against"), self.against_id_col
        if id_col is None and self.id_col is not None and columns.has(frame, self.id_col):
            id_col = self.id_col
        roles, join = self.settings.roles, self.settings.join_columns
        try:
            return Source(frame, self.reference_column, id_col, None, roles, self.group_by, join=join)
        except InputError as error:
            lacks_column = isinstance(error, ColumnNotFoundError) and error.role == "column"
            hint = ". against_column names the reference's own" if lacks_column else ""
            raise InputError(f"in the reference: {error}{hint}") from None

    def new_store(self) -> Store:
        folder = None if self.work_dir is None else os.fspath(self.work_dir)
        engine = engine_of(require_batch_frame(self.df).sparkSession)
        return new_store(engine, self.limits or engine.limits(), self.on_stage, folder)


@dataclass(frozen=True)
class Outcome:
    """`result` reads only `needs`. `rows` is there if it was asked for."""

    result: DataFrame
    needs: list[Persisted]
    counts: dict[str, Any]
    store: Store
    rows: Rows | None = None
    about: dict[str, Any] = field(default_factory=dict)
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)
    details: Any = None  # what only one kind of report needs
    settings: Settings | None = None  # where the run has added to the request's

    def described(self, request: Request) -> dict[str, Any]:
        """For the report."""
        settings = {**(self.settings or request.settings).as_dict(), "within": request.within, **request.on_groups}
        if request.thresholds:
            del settings["threshold"]
        if "spared" in self.counts or request.thresholds:
            settings.update(spare=request.settings.spare, measure=request.settings.measure)
        return {
            "version": __version__,
            **self.counts,
            "settings": settings,
            **self.about,
            "warnings": [message for message, _ in self.warnings],
            "resumed_stages": self.store.resumed,
            "stage_seconds": {name: round(seconds, 2) for name, seconds in self.store.seconds.items()},
        }

    def remembering(self, request: Request) -> DataFrame:
        """The result, from which `origin_of` can tell how it came about."""
        vars(self.result)[_ORIGIN] = request, self.described(request), self.details
        return self.result


def origin_of(result: DataFrame) -> tuple[Request, dict[str, Any], Any] | None:
    return getattr(result, "__dict__", {}).get(_ORIGIN)


def attempt(make_store: Callable[[], Store], work: Callable[[Store], Outcome]) -> Outcome:
    """Start again if executors took every copy of a stage with them, and leave nothing unneeded behind."""
    attempts_left = _ATTEMPTS
    while True:
        store, needs = make_store(), []
        try:
            outcome = work(store)
            for message, category in outcome.warnings:
                warn(message, category)
            needs = outcome.needs
            return outcome
        except Exception as error:
            attempts_left -= 1
            cause = input_error_behind(error)
            if cause is not None:
                store.undo()
            if cause is not None and cause is not error:
                raise cause from None
            if not attempts_left or not lost_checkpoint(error):
                raise
        finally:
            store.close()
            store.free_all_but(*needs)


def optional_id(df: DataFrame, id_col: ColumnOrName | None) -> ColumnOrName | None:
    """None in place of the default, if `df` has no such column."""
    is_default = isinstance(id_col, str) and id_col == "id"
    return None if is_default and "id" not in map(str.lower, require_batch_frame(df).columns) else id_col


def required_id(id_col: ColumnOrName | None) -> ColumnOrName:
    if id_col is None:
        raise InputError("id_col is None, but the result is made of ids; name an id column, or use deduplicate")
    return id_col
