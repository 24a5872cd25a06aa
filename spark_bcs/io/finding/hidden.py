"""Files that Spark passes over because a name starts with _ or a dot. In a tree of documents, most are documents."""

from __future__ import annotations

import codecs
import re

import pyarrow as pa

from spark_bcs.engine.files import Files
from spark_bcs.io.formats import unpacking

_TOOL_FOLDER = re.compile(r"(?:^|/)(\.[^/]*|__pycache__|__MACOSX|_temporary|_delta_log|_spark_metadata|_bad_records)/")
_TOOL_FILE = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(committed|started)_\w+|_report\.json|\..*\.crc|\._.*|\.DS_Store|.*\._COPYING_"
)


def is_hidden(name: str) -> bool:
    """For one part of a path, by Spark's rule."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def kept_by_a_tool(path: str) -> str | None:
    """The part of `path` that marks it as some program's bookkeeping, such as .git."""
    folder, name = _TOOL_FOLDER.search(path), path.rpartition("/")[2]
    return folder[1] if folder else name if _TOOL_FILE.fullmatch(name) else None


def read_text_file(files: Files, path: str) -> bytes | None:
    """None for a binary file, such as an editor's."""
    content = files.read(path)
    content = b"".join(unpacking.whole(pa.BufferReader(content), path, unpacking.codec_of(path)))
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
    return content if is_wide or b"\0" not in content else None
