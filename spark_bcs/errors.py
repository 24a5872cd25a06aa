"""The errors and warnings that users can act on."""

from __future__ import annotations

import contextlib
import errno
import numbers
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

NOT_SHIPPED = (
    "the executors cannot import spark_bcs, or its numpy, pandas or pyarrow; install them on every node, "
    "pass `--py-files spark_bcs.zip` (from `make dist`), or ship an environment with --archives"
)
SCRATCH_WAY_OUT = "set SPARK_LOCAL_DIRS and TMPDIR to a folder with more room"
PANDAS_3_WARNING = "PySpark does not yet fully support pandas"  # this package is tested with it
_NO_WINUTILS = r"HADOOP_HOME and hadoop\.home\.dir are unset|winutils\.exe|NativeIO\$Windows"
_BEYOND_SAIL = {
    "Encountered non UTF-8 data": "a text has bytes that are not UTF-8",
    "unknown function: unwrap_udt": "the column holds ML vectors",
}


class InputError(ValueError):
    """The data or an option cannot be used. The message gives the value found and the way out."""


class ColumnNotFoundError(InputError):
    """`role` says which column was looked for, such as "id column"."""

    def __init__(self, role: str, shown: str, present: Sequence[str]) -> None:
        super().__init__(f"{role} {shown} not found; the input has: {', '.join(present) or 'no columns'}")
        self.role = role

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class NeedsSparkError(InputError):
    """Sail cannot do this, or not as Spark does."""

    def __init__(self, reason: str) -> None:
        way_out = 'install Java 17 or later, and pass --engine spark or engine="spark"'
        super().__init__(f"{reason}, which takes Spark and not Sail; {way_out}")

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class IntruderError(RuntimeError):
    """Another process reached Sail between its start and the closing of its port."""


class DiskFullError(OSError):
    """The message names the place that has no room, and the way out."""


class ManyPairsWarning(UserWarning):
    """`similar_pairs` is about to list every pair of a very large cluster."""


class WipeOutWarning(UserWarning):
    """One row stands for over half of the input, or nearly every row goes. The message gives the likely cause."""


class EstimateWarning(UserWarning):
    """An index has no sets, so its scores are estimates; or stored sketches are too short for their sets."""


class TakenBatchWarning(UserWarning):
    """Rows were not appended to an index, because it has other rows under that batch name."""


class SplitWarning(UserWarning):
    """A split cannot be trusted to reach its shares: one cluster is too large for them, or a side got no row."""


class ShortItemsWarning(UserWarning):
    """Some items were too short to look for, so nothing is known about them."""


def warn(message: str, category: type[Warning]) -> None:
    """At the caller's own line, and every time: Python would show a warning from one line only once."""
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "spark_bcs":
        frame = frame.f_back
    warnings.warn_explicit(
        message, category, frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
    )


def input_error_behind(error: BaseException, file_format: str = "of its format") -> InputError | None:
    """The InputError that an executor raised, or that Spark's error amounts to. Spark relays only a text."""
    if isinstance(error, InputError):
        return error
    if re.search(r"ModuleNotFoundError: No module named '(spark_bcs|numpy|pandas|pyarrow)'", str(error)):
        return InputError(NOT_SHIPPED)
    if re.search(_NO_WINUTILS, str(error)):
        return InputError(
            "Spark cannot use files on Windows without Hadoop's winutils.exe and hadoop.dll; "
            "put them in %HADOOP_HOME%\\bin and that on PATH, or run under WSL"
        )
    # Sail relays an error through each step that follows the one which raised it.
    raised = r"(?:^\s*spark_bcs\.errors\.|External error: )InputError: (.+)$"
    found = re.search(raised, str(error), re.MULTILINE)
    if found:
        return InputError(found[1])
    for said, reason in _BEYOND_SAIL.items():
        if said in str(error):
            return NeedsSparkError(reason)
    return _unreadable_file(str(error), file_format)


def _unreadable_file(text: str, file_format: str) -> InputError | None:
    """Spark's report of a damaged or mismatched file, as one line."""
    types = re.search(r'incompatible data types "?([^" ]+)"? and "?([^" .]+)', text)
    if types:
        return InputError(f"a column is {types[1]} in one file and {types[2]} in another; rewrite one of them")
    if "READ_ANCIENT_DATETIME" in text:
        return InputError(
            "a file has a date before 1582 or a time before 1900, and does not say in which calendar; pass --option "
            "datetimeRebaseMode=LEGACY --option int96RebaseMode=LEGACY if Spark 2 or Hive wrote it, or else CORRECTED"
        )
    damaged = r"(?:FAILED_READ_FILE|READ_FILE_FOOTER|not read footer|error while reading file|Malformed ORC).*?"
    found = re.search(damaged + r"(\w+:/[^\s;]*[^\s;.])", text)
    if found and "OutOfMemoryError" not in text:
        return InputError(f"cannot read {found[1]}: it is damaged, cut off or not {file_format}; mend or remove it")
    return None


def spark_reason(error: Exception) -> str:
    found = re.search(r"\[[A-Z_.]+\] (.+?)(?: SQLSTATE.*)?$", str(error), re.MULTILINE)
    return (found[1] if found else str(error).splitlines()[0]).rstrip(";")


def lost_checkpoint(error: BaseException) -> bool:
    return "Checkpoint block" in str(error)


def lacks_file(error: BaseException) -> bool:
    return re.search("FileNotFoundException|FILE_NOT_EXIST|PATH_NOT_FOUND|Mkdirs failed", str(error)) is not None


def is_denied(error: BaseException) -> bool:
    """Whether a file system's error says that this account may not look there."""
    denials = r"AccessDenied|ACCESS_DENIED|AccessControlException|Permission denied|Forbidden|Status Code: 403"
    return isinstance(error, PermissionError) or re.search(denials, str(error)) is not None


@contextlib.contextmanager
def naming_full_disk(
    place: str, way_out: str = "free some room there, or name a folder on another disk"
) -> Iterator[None]:
    """For a block that writes to `place`. A failure for lack of room, also in a task, becomes a DiskFullError."""
    try:
        yield
    except DiskFullError:
        raise
    except Exception as error:
        text = str(error.__cause__ if isinstance(error, InputError) else error)  # ours may quote the user's rows
        in_task = re.search(r"DiskFullError: (.+)", text)
        if in_task:
            raise DiskFullError(in_task[1]) from None
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        if not is_full and not re.search("No space left on device|Disk quota exceeded|DSQuotaExceededException", text):
            raise
        if re.search(r"DiskBlockObjectWriter|DiskStore|spark\.shuffle\.", text):  # Spark's own files
            place, way_out = "Spark's scratch files", SCRATCH_WAY_OUT
        raise DiskFullError(f"the disk of {place} is full; {way_out}") from None


@contextlib.contextmanager
def naming_damage(name: str, file_format: str) -> Iterator[None]:
    """For a block in which pyarrow reads that file."""
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).strip().partition("\n")[0][:100]
        raise InputError(
            f"cannot read {name}: it is damaged, cut off or not {file_format} ({reason}); mend or remove it"
        ) from None


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}")
    return int(value)


def fraction(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} is {value!r}; give a number above 0 and at most 1")
    return float(value)


def yes_or_no(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} is {value!r}; give True or False")
    return bool(value)


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; give one of: {', '.join(choices)}")
    return value
