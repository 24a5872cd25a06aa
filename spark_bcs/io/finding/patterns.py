"""The files that a path names, by Hadoop's rules for patterns, on any file system."""

from __future__ import annotations

import posixpath
import re
from dataclasses import dataclass

from spark_bcs.engine.files import Files, literal_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.io.finding import hidden, streaming_sinks

_LISTED_APART = 32  # on a store, beyond so many matches, the whole folder is listed at once
_SPECIAL = re.compile(r"[*?\[{]")
_WILDCARDS = {"*": "[^/]*", "?": "[^/]", "{": "(?:", "}": ")"}


def split(files: Files, path: str) -> tuple[str, str | None]:
    """The resolved file or folder that holds all that `path` names, and the pattern below it, if there is one.

    A name that exists is no pattern.
    """
    first = _SPECIAL.search(path)
    if first is None or files.exists(path):
        return files.resolve(path), None
    start = path.rfind("/", 0, first.start()) + 1
    return files.resolve(path[:start] or "."), path[start:].rstrip("/")


def matches(files: Files, path: str) -> list[str]:
    """The files and folders that `path` names. On a store, a folder stands for the files in it."""
    root, pattern = split(files, path)
    if pattern is None:
        return [path] if files.exists(path) else []
    root = root.rstrip("/") + "/"
    if files.is_object_store(root) or _has_choice_of_paths(pattern):
        return [root + name for name in find(files, root, pattern).matched]
    return [root + base for base in _bases(files, root, pattern.split("/")) if files.exists(root + base)]


@dataclass(frozen=True)
class MatchedFiles:
    """Names are relative to `root`. `every` file under `bases` has its size, and `matched` were asked for."""

    root: str
    bases: list[str]
    every: dict[str, int]
    matched: list[str]

    def to_load(self, names: list[str]) -> tuple[list[str], str | None]:
        """Paths for Spark, and a pattern for file names, which together give just these files.

        Spark would ask for each path in turn, so a few folders are much cheaper than all the names.
        """
        last_parts = [name.rpartition("/")[2] for name in names]
        start = posixpath.commonprefix(last_parts)
        end = posixpath.commonprefix([part[len(start) :][::-1] for part in last_parts])[::-1]
        pattern = f"{literal_path(start)}*{literal_path(end)}"
        fits = re.compile(_expression(pattern), re.DOTALL).fullmatch
        is_exact = set(names) == {name for name in self.every if is_visible(name) and fits(name.rpartition("/")[2])}
        # Given a sink's folder, Spark would follow the paths in its log, which may be stale.
        if not names or not is_exact or any(f"{streaming_sinks.LOG}/" in name for name in self.every):
            return [self._literal(name) for name in names], None
        return [self._literal(base) for base in self.bases if is_visible(base)], pattern

    def _literal(self, name: str) -> str:
        return literal_path(f"{self.root.rstrip('/')}/{name}")


def is_visible(name: str) -> bool:
    return not any(map(hidden.is_hidden, name.split("/")))


def find(files: Files, root: str, pattern: str | None) -> MatchedFiles:
    """`pattern` is relative to the folder `root`. A folder that it matches counts with all that is in it."""
    bases, root = [""], root.rstrip("/") + "/"
    if pattern is not None and not _has_choice_of_paths(pattern):
        if not files.is_object_store(root):
            bases = _bases(files, root, pattern.split("/"))
        elif len(first := _bases(files, root, pattern.split("/")[:1])) <= _LISTED_APART:
            bases = first  # a request for each deeper folder would cost more than a flat listing
    listed = side_by_side(lambda base: files.walk(root + base), bases)
    every = {f"{base}/{name}".strip("/"): size for base, sizes in listed.items() for name, size in sizes.items()}
    fits = re.compile("" if pattern is None else rf"{_expression(pattern)}(/|\Z)", re.DOTALL).match
    return MatchedFiles(root, [base for base in bases if listed[base]], every, sorted(filter(fits, every)))


def _has_choice_of_paths(pattern: str) -> bool:
    """Whether it has a slash inside braces, and so cannot be matched folder by folder."""
    return re.search(r"\{[^}]*/", pattern) is not None


def _bases(files: Files, root: str, parts: list[str]) -> list[str]:
    """What matches a pattern's parts, folder by folder."""
    bases = [""]
    for part in filter(None, parts):
        fits = re.compile(_expression(part), re.DOTALL).fullmatch
        bases = [f"{base}/{name}".lstrip("/") for base in bases for name in files.names_in(root + base) if fits(name)]
    return bases


def _expression(pattern: str) -> str:
    """The regular expression for a pattern."""
    parts, depth = [], 0
    for token in re.findall(r"\\.|\[[^\]]+\]|.", pattern, re.DOTALL):
        if token == "}" and not depth:
            token = r"\}"
        depth += {"{": 1, "}": -1}.get(token, 0)
        if len(token) > 2:
            opening, members = ("[^/", token[2:-1]) if token[1] in "!^" else ("[", token[1:-1])
            parts.append(opening + re.escape(members).replace(r"\-", "-") + "]")
        else:
            parts.append("|" if token == "," and depth else _WILDCARDS.get(token) or re.escape(token[-1]))
    return "".join(parts) + ")" * depth
