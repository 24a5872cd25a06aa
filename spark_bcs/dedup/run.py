"""What the stages of one run of the pipeline need, beyond what every operation has."""

from __future__ import annotations

import enum

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from spark_bcs.corpus import scan
from spark_bcs.corpus.operation import Operation
from spark_bcs.corpus.request import Request
from spark_bcs.engine.store import Store
from spark_bcs.kernels.matching.resolving import Scoring
from spark_bcs.kernels.stored.recipe import StoredRecipe
from spark_bcs.kernels.text import fields
from spark_bcs.values import ids


class Goal(enum.Enum):
    REMOVALS = enum.auto()  # by direct linkage
    CLUSTERS = enum.auto()
    PAIRS = enum.auto()
    SWEEP = enum.auto()  # the removals at each of several thresholds


class Run(Operation):
    def __init__(self, request: Request, store: Store, goal: Goal, *, all_columns: bool = False) -> None:
        super().__init__(request, store, goal.name, all_columns=all_columns)
        self.goal, source, settings = goal, self.source, self.settings
        # Whether the reference's rows can be scored on their true sets.
        self.reference_exact = settings.exact and (self.index is None or self.index.sets is not None)
        has_tokens = (source.has_fields or source.value_kind == "texts") and settings.shingling.unit != "char"
        self.spares = goal in (Goal.REMOVALS, Goal.SWEEP) and settings.spare and settings.exact and has_tokens

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.request.thresholds or (self.settings.threshold,)

    @property
    def stored_recipe(self) -> StoredRecipe | None:
        """If the values are stored sketches."""
        settings, kind = self.settings, self.settings.sketches
        if kind is None:
            return None
        largest = max(map(kind.largest_set, self.thresholds))
        return StoredRecipe(kind, settings.threshold, settings.recall, settings.seed, largest)

    def scoring(self, threshold: float) -> Scoring:
        if kind := self.settings.sketches:
            largest = kind.largest_set(threshold)
            return Scoring(threshold, kind.num_bits, kind.num_hashes, value_bits=kind.value_bits, largest_set=largest)
        recipe = self.settings.recipe
        return Scoring(
            threshold=threshold,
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
            return rows.withColumn("id_hash", scan.id_hash(F.col("id"), reference=reference)).drop("id")

        own = named(self.source.documents(), False)
        if self.reference is not None:
            own = self.store.engine.union([own, named(self.reference.documents(), True)])
        if self.index is None or self.index.sets is None or (places is not None and not len(places)):
            return own
        stored = self.index.sets.every() if places is None else self.index.sets.at(places)
        stored = stored.withColumn("id", self.id_of_index)
        return self.store.engine.union_by_name(own, named(stored, True))
