"""`deduplicate` as a stage of a pipeline."""

from __future__ import annotations

import inspect
import re
from typing import Any

from pyspark.ml import Transformer
from pyspark.ml.param import Param, Params
from pyspark.sql import DataFrame

from spark_bcs.corpus.settings import OPTIONS
from spark_bcs.dedup.api import deduplicate
from spark_bcs.errors import InputError
from spark_bcs.ml.saving import SavedByParams

# A reference is a DataFrame, which a saved stage cannot have.
_LEFT_OUT = ("df", "column", "against", "against_column", "against_id_col", "within")
# Each option of `deduplicate`, by its name in camel case.
_OPTIONS = {
    re.sub("_(.)", lambda found: found[1].upper(), name): parameter
    for name, parameter in inspect.signature(deduplicate).parameters.items()
    if name not in _LEFT_OUT
}


class Deduplicator(Transformer, SavedByParams):
    """Keeps the rows that `deduplicate` keeps. It compares `inputCol`, or else `inputCols`.

    Its other parameters are that function's options in camel case, such as `threshold`, `idCol` and `groupBy`.
    Each has a getter and a setter. Columns are given by name, so that the stage can be saved.

    >>> from spark_bcs.ml import Deduplicator
    >>> Deduplicator(inputCol="items", threshold=0.7).transform(baskets).orderBy("id").show()
    +---+------------+
    | id|       items|
    +---+------------+
    |  1|[1, 2, 3, 4]|
    |  3|      [7, 8]|
    +---+------------+
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(inputCol=None, inputCols=None, **{name: one.default for name, one in _OPTIONS.items()})
        self.setParams(**params)

    def setParams(self, **params: Any) -> Deduplicator:
        for name in params:
            if not isinstance(getattr(self, name, None), Param):
                raise InputError(f"{name} is no parameter; there are: {', '.join(one.name for one in self.params)}")
        return self._set(**params)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        one, several = self.getOrDefault("inputCol"), self.getOrDefault("inputCols")
        if (one is None) == (several is None):
            raise InputError("set inputCol or inputCols, and not both")
        options = {parameter.name: self.getOrDefault(name) for name, parameter in _OPTIONS.items()}
        return deduplicate(dataset, one or several, **options)


def _declare(name: str, about: str) -> None:
    title = name[0].upper() + name[1:]
    setattr(Deduplicator, name, Param(Params._dummy(), name, about))
    setattr(Deduplicator, f"get{title}", lambda self: self.getOrDefault(name))
    setattr(Deduplicator, f"set{title}", lambda self, value: self.setParams(**{name: value}))


_declare("inputCol", "the compared column")
_declare("inputCols", "several compared columns")
for _name, _parameter in _OPTIONS.items():
    _option = OPTIONS.get(_parameter.name)
    _declare(_name, _option.help if _option else f"as {_parameter.name} of deduplicate")
