"""Where Spark is installed, and its files of settings."""

from __future__ import annotations

import os
import re
from pathlib import Path

import pyspark

from spark_bcs.errors import InputError


def spark_home() -> Path:
    return Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent)


def read_properties(path: str) -> dict[str, str]:
    """The settings in a file as for `spark-submit --properties-file`."""
    try:
        lines = Path(path).read_text("utf-8-sig").splitlines()
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the properties file {path}: {error}") from None
    found = (re.fullmatch(r"([^\s=:#!][^\s=:]*)\s*[=:]?\s*(.*)", line.strip()) for line in lines)
    return {match[1]: match[2] for match in found if match}


def default_settings() -> dict[str, str]:
    return read_properties(str(defaults_file())) if defaults_file().is_file() else {}


def defaults_file() -> Path:
    return Path(os.environ.get("SPARK_CONF_DIR") or spark_home() / "conf", "spark-defaults.conf")
