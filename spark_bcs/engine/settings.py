"""Reading a session's settings, and changing them for a while. Databricks serverless refuses nearly all of them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from spark_bcs.errors import InputError

VERIFY_CHECKSUMS = {"parquet.page.verify-checksum.enabled": "true"}  # an option of Spark's reader, or a setting
_REFUSED_SETTING = "CONFIG_NOT_AVAILABLE"


def setting(spark: SparkSession, key: str) -> str | None:
    """The value of a setting. None if it is not set, or if the server does not tell."""
    try:
        return spark.conf.get(key, None)
    except PySparkException as error:
        if _REFUSED_SETTING not in str(error):
            raise
        return None


@contextlib.contextmanager
def configured(spark: SparkSession, settings: dict[str, str], *, required: bool = False) -> Iterator[None]:
    """Changes settings for the block. One that the server refuses is left out, unless they are `required`."""
    with contextlib.ExitStack() as restore:
        for key, value in settings.items():
            before = setting(spark, key)
            try:
                spark.conf.set(key, value)
            except PySparkException as error:
                if _REFUSED_SETTING not in str(error):
                    raise
                if required:
                    raise InputError(f"this needs the setting {key}, which the server refuses; use another") from None
                continue
            if before is None:
                restore.callback(spark.conf.unset, key)
            else:
                restore.callback(spark.conf.set, key, before)
        yield


def is_modifiable(spark: SparkSession, key: str) -> bool:
    try:
        return spark.conf.isModifiable(key)
    except PySparkException as error:
        if _REFUSED_SETTING not in str(error):
            raise
        return False
