"""What `pyspark.ml.feature.MinHashLSH` is, with its parameters, methods and result columns."""

from __future__ import annotations

from typing import Any, TypeVar

from pyspark.ml import Estimator, Model
from pyspark.ml.linalg import SparseVector, Vector
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasInputCol, HasOutputCol, HasSeed
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.settings import Settings
from spark_bcs.errors import InputError, whole_number
from spark_bcs.functions.sketching import DEFAULT_BITS, compress
from spark_bcs.ml import joining
from spark_bcs.ml.saving import SavedByParams
from spark_bcs.values import columns

_Self = TypeVar("_Self", bound="_LSHParams")
_MOST_TABLES = 2**31 - 1


class _LSHParams(HasInputCol, HasOutputCol, HasSeed, SavedByParams):
    numHashTables: Param[int] = Param(
        Params._dummy(),
        "numHashTables",
        "a join finds as many pairs as MinHashLSH's would, or more",
        TypeConverters.toInt,
    )
    numBits: Param[int] = Param(Params._dummy(), "numBits", "the length of the sketches", TypeConverters.toInt)
    recall: Param[float] = Param(
        Params._dummy(), "recall", "the least share of pairs at the threshold that a join finds", TypeConverters.toFloat
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(numHashTables=1, numBits=DEFAULT_BITS, recall=Settings.recall, seed=Settings.seed)

    def getNumHashTables(self) -> int:
        return self.getOrDefault(self.numHashTables)

    def getNumBits(self) -> int:
        return self.getOrDefault(self.numBits)

    def getRecall(self) -> float:
        return self.getOrDefault(self.recall)

    def setInputCol(self: _Self, value: str) -> _Self:
        return self._set(inputCol=value)

    def setOutputCol(self: _Self, value: str) -> _Self:
        return self._set(outputCol=value)

    def setRecall(self: _Self, value: float) -> _Self:
        return self._set(recall=value)

    def _elements(self, dataset: DataFrame) -> Column:
        """Refuses parameters and a column that cannot be used."""
        if not self.isDefined(self.inputCol):
            raise InputError("inputCol is not set; name a column of vectors, or of arrays of integers or strings")
        whole_number("numHashTables", self.getNumHashTables(), 1, _MOST_TABLES)
        Settings(recall=self.getRecall(), num_bits=self.getNumBits(), seed=self.getSeed())
        return joining.elements(dataset, self.getInputCol())


class BCSLSHModel(Model, _LSHParams):
    """`transform` adds each row's sketch. The distances of the other two methods are true ones: 1 minus Jaccard."""

    def _transform(self, dataset: DataFrame) -> DataFrame:
        self._elements(dataset)
        name = columns.new_name(dataset, self.getOutputCol(), "outputCol")
        sets = columns.find(dataset, self.getInputCol())[0]
        return dataset.withColumn(name, compress(sets, num_bits=self.getNumBits(), seed=self.getSeed()))

    def _with_sketches(self, dataset: DataFrame) -> DataFrame:
        return dataset if self.getOutputCol() in dataset.columns else self._transform(dataset)

    def approxSimilarityJoin(
        self, datasetA: DataFrame, datasetB: DataFrame, threshold: float, distCol: str = "distCol"
    ) -> DataFrame:
        """The pairs whose distance is below `threshold`: the structs `datasetA` and `datasetB`, and `distCol`.

        Rows with nothing in common are left out. The search runs now, and the result is cheap to read.
        """
        distance = TypeConverters.toFloat(threshold)
        self._elements(datasetA)
        self._elements(datasetB)
        of_min_hash = 1 - min(max(distance, 0), 1) ** self.getNumHashTables()
        settings = Settings(recall=max(self.getRecall(), of_min_hash), seed=self.getSeed())
        pairs = joining.close_pairs(datasetA, datasetB, self.getInputCol(), distance, settings, self._with_sketches)
        return pairs.toDF("datasetA", "datasetB", distCol)

    def approxNearestNeighbors(
        self, dataset: DataFrame, key: Vector, numNearestNeighbors: int, distCol: str = "distCol"
    ) -> DataFrame:
        """The rows nearest to `key`, nearest first, with `distCol`. Those with nothing in common are left out."""
        count = whole_number("numNearestNeighbors", numNearestNeighbors, 1, 2**31 - 1)
        elements = self._elements(dataset)
        name = columns.new_name(self._with_sketches(dataset), distCol, "distCol")
        measured = dataset.withColumn(name, joining.distance_to(elements, _elements_of(key)))
        nearest = measured.where(columns.quoted(name) < 1).orderBy(columns.quoted(name)).limit(count)
        sketched = self._with_sketches(nearest)
        return sketched.select(*(columns.quoted(one) for one in sketched.columns if one != name), columns.quoted(name))


def _elements_of(key: Any) -> Column:
    if isinstance(key, SparseVector):
        found = key.indices[key.values != 0].tolist()
    else:
        found = key.toArray().nonzero()[0].tolist() if isinstance(key, Vector) else list(key)
    if not found:
        raise InputError("key has no element, so no row is near it; give a vector with a value other than 0")
    return F.array_distinct(F.lit(found))


class BCSLSH(Estimator[BCSLSHModel], _LSHParams):
    """Takes the place of `MinHashLSH`. Besides vectors, `inputCol` may have arrays of integers or strings.

    >>> from spark_bcs.ml import BCSLSH
    >>> model = BCSLSH(inputCol="items", outputCol="sketch").fit(baskets)
    >>> near = model.approxSimilarityJoin(baskets, baskets, 0.3).where("datasetA.id < datasetB.id")
    >>> near.select("datasetA.id", "datasetB.id", F.round("distCol", 2).alias("distance")).show()
    +---+---+--------+
    | id| id|distance|
    +---+---+--------+
    |  1|  2|     0.2|
    +---+---+--------+
    """

    def __init__(
        self,
        *,
        inputCol: str | None = None,
        outputCol: str | None = None,
        seed: int | None = None,
        numHashTables: int | None = None,
        numBits: int | None = None,
        recall: float | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self.setParams(**given)

    def setParams(self, **params: Any) -> BCSLSH:
        """Takes the constructor's keywords."""
        return self._set(**{name: value for name, value in params.items() if value is not None})

    def setNumHashTables(self, value: int) -> BCSLSH:
        return self._set(numHashTables=value)

    def setNumBits(self, value: int) -> BCSLSH:
        return self._set(numBits=value)

    def setSeed(self, value: int) -> BCSLSH:
        return self._set(seed=value)

    def _fit(self, dataset: DataFrame) -> BCSLSHModel:
        """Nothing is learnt from the rows: the seed fixes the hashes."""
        self._elements(dataset)
        return self._copyValues(BCSLSHModel()._resetUid(self.uid))
