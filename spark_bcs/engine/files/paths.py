"""Paths as text. A resolved one has a scheme and forward slashes, as in file:/data or file:/C:/data."""

from __future__ import annotations

import os
import re
import sys

from spark_bcs.errors import InputError

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# The characters that Hive writes as %XX in a partition's folder. The pattern means the same to Python, Java and Rust.
ESCAPED_IN_FOLDERS = r"""[\x00-\x1f\x7f"#%'*/:=?\\{\[\]^]"""
VOLUMES = "/Volumes/"


def has_scheme(path: str) -> bool:
    """One letter is a Windows drive."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def with_slashes(path: str) -> str:
    """Elsewhere than on Windows, a backslash is part of a name."""
    return path if has_scheme(path) else path.replace(os.path.sep, "/")


def has_drive(path: str) -> bool:
    return bool(os.path.splitdrive(path)[0]) and not has_scheme(path)


def local_path(path: str) -> str | None:
    """For a `file:` address, the path in it."""
    found = re.match(r"file:(?://)?(/.*)", path, re.DOTALL)
    return found and (found[1][1:] if has_drive(found[1][1:]) else found[1])  # type: ignore[return-value]


def local_address(path: str) -> str:
    """Of a path on this machine, past its links."""
    real = in_utf8(with_slashes(os.path.realpath(path)))
    # A network share keeps its two slashes, behind an empty host.
    return f"file://{real}" if real.startswith("//") else f"file:/{real.lstrip('/')}"


def in_utf8(path: str) -> str:
    if re.search("[\udc80-\udcff]", path):  # how Python holds other bytes
        raise not_utf8(path)
    return path


def not_utf8(path: str) -> InputError:
    """Neither Spark nor Arrow can name such a file."""
    shown = os.fsencode(path).decode(errors="backslashreplace")
    return InputError(f'the name of "{shown}" is not UTF-8; rename it, as with `convmv -f latin1 -t utf8`')


def holds(outer: str, inner: str) -> bool:
    """For resolved paths: is `inner` the same as `outer`, or inside it?"""
    return (inner.rstrip("/") + "/").startswith(outer.rstrip("/") + "/")


def spark_path(path: str) -> str:
    """A resolved path for Spark's writers. Databricks mounts its Volumes for Python, and forbids `file:` for them."""
    is_volume = path.startswith(f"file:{VOLUMES}") and sys.platform == "linux"
    return path.removeprefix("file:") if is_volume else path


def literal_path(path: str) -> str:
    """A path for Spark's readers, which take patterns."""
    return "".join(f"\\{character}" if character in "\\*?[]{}" else character for character in spark_path(path))
