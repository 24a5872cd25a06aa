"""What every stage of one run needs: the settings, the store, and the rows of both sides."""

from __future__ import annotations

import enum
import hashlib
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from spark_bcs.corpus.reference import Sketched
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.source import check_values
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.kernels.matching.resolving import Scoring
from spark_bcs.kernels.text import fields
from spark_bcs.values import ids
from spark_bcs.version import __version__


class Goal(enum.Enum):
    REMOVALS = enum.auto()  # by direct linkage
    CLUSTERS = enum.auto()
    PAIRS = enum.auto()
    SWEEP = enum.auto()  # the removals at each of several thresholds
    CUTS = enum.auto()  # see trimming/


def id_hash(row_id: Column, *, reference: bool) -> Column:
    """Names a row from one read to the next. A row of the reference may have the same id as a new row."""
    return F.xxhash64(row_id, F.lit(reference))


class Run:
    def __init__(self, request: Request, store: Store, goal: Goal, *, all_columns: bool = False) -> None:
        """With `all_columns`, the caller will want the input's rows back."""
        self.request, self.store, self.goal, self.settings = request, store, goal, request.settings
        self.source = source = request.source()
        self.reference = request.reference()
        self.index: Sketched | None = None
        if self.reference is not None:
            source.align_with(self.reference, made_ids=request.made_ids or not self.reference.has_ids)
        if request.index is not None:
            self.index = request.index._sketched(self.settings, by_bands=not self.settings.by_containment)
            if self.settings.by_containment and self.index.sets is None:
                raise InputError("measure containment needs true sets, and the index has none; build one that has")
            self.settings, id_type = self.index.settings, self.index.rows.schema["id"].dataType
            if request.made_ids and StringType() in (id_type, source.id_type):
                source.carry_ids_as_text(keeping_order=True)
            else:
                source.align_ids(id_type, "the index")
            for side in filter(None, [source, self.reference]):
                side.align_with_index(self.index.value_kind)
            source.grouping.require_same(self.index.grouping, "the index")
        check_values([source], [*filter(None, [self.reference])], self.index.roles if self.index else {})
        # Whether the reference's rows can be scored on their true sets.
        self.reference_exact = self.settings.exact and (self.index is None or self.index.sets is not None)
        has_tokens = (source.has_fields or source.value_kind == "texts") and self.settings.shingling.unit != "char"
        self.spares = goal in (Goal.REMOVALS, Goal.SWEEP) and self.settings.spare and self.settings.exact and has_tokens
        self.counts: dict[str, Any] = {}
        self.about: dict[str, Any] = {}
        self.warnings = self.index.warnings if self.index else []
        self._fix_input(all_columns)

    def _fix_input(self, all_columns: bool) -> None:
        request, store = self.request, self.store
        sources = [self.source, *filter(None, [self.reference])]
        for source in sources:
            whole = all_columns and source is self.source
            read_once = not (self.settings.exact or whole or source.order or request.work_dir)
            wanted = False if read_once and request.snapshot is None else request.snapshot
            source.freeze(store, wanted=wanted, all_columns=whole)
        if isinstance(store, FolderStore):
            with store.step("identify input"):
                inputs = [*(source.content_identity() for source in sources), self.index and self.index.identity]
            described = [
                __version__,
                self.goal,
                self.settings,
                request.within,
                request.thresholds,
                store.limits,
                inputs,
            ]
            store.enter(hashlib.sha256(repr(described).encode()).hexdigest()[:32])

    @property
    def scoring(self) -> Scoring:
        recipe = self.settings.recipe
        return Scoring(
            threshold=recipe.threshold,
            num_bits=recipe.num_bits or 0,
            num_hashes=recipe.num_hashes or 0,
            field_mask=fields.TAG_MASK if self.source.has_fields else 0,
            spared_width=recipe.shingle.width if self.spares else 0,
            sample_key=0 if recipe.probing is None else int(recipe.probing.hash_key.view(np.int64)),
            by_containment=self.settings.by_containment,
        )

    @property
    def largest_first(self) -> bool:
        """Whether the sizes of the rows' sets give the keep order."""
        return self.settings.by_containment and self.request.keep is None

    @property
    def id_of_index(self) -> Column:
        """In the type that the input's ids have."""
        assert self.index is not None
        if isinstance(self.source.id_type, StringType):
            return ids.as_text(F.col("id"), self.index.rows.schema["id"].dataType)
        return F.col("id").cast(self.source.id_type)

    def documents(self, places: np.ndarray | None = None) -> DataFrame:
        """Both sides, read again: id_hash, and value or else a stored set. Of an index, at least those at `places`."""

        def named(rows: DataFrame, reference: bool) -> DataFrame:
            return rows.withColumn("id_hash", id_hash(F.col("id"), reference=reference)).drop("id")

        own = named(self.source.documents(), False)
        if self.reference is not None:
            own = self.store.engine.union([own, named(self.reference.documents(), True)])
        if self.index is None or self.index.sets is None or (places is not None and not len(places)):
            return own
        stored = self.index.sets.every() if places is None else self.index.sets.at(places)
        stored = stored.withColumn("id", self.id_of_index)
        return self.store.engine.union_by_name(own, named(stored, True))
