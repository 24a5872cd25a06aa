"""Saving a stage that is nothing but its parameters."""

from __future__ import annotations

from typing import Any

from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable, DefaultParamsWriter, MLWriter


class _Writer(DefaultParamsWriter):
    def save(self, path: str) -> None:
        """PySpark would clear the folder through the JVM, which Spark Connect hides. Writing no rows clears it too."""
        if self.shouldOverwrite:
            self.sparkSession.createDataFrame([], "value string").write.mode("overwrite").text(path)
        self.saveImpl(path)


class SavedByParams(DefaultParamsReadable[Any], DefaultParamsWritable):
    def write(self: Any) -> MLWriter:
        return _Writer(self)
