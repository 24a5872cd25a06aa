"""Tell what a run of dedup or mix did with one row, and show how it differs from the row that it was set against."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import glob
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset

from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Input, Options
from spark_bcs.cli.progress import Progress
from spark_bcs.cli.starting import started_job
from spark_bcs.corpus import estimates
from spark_bcs.engine.files import ArrowFiles, local_path
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import list_input
from spark_bcs.io.inputs import reading
from spark_bcs.io.inputs.corpus import ReadOptions
from spark_bcs.lake.catalog import TABLE_PREFIX
from spark_bcs.report import findings
from spark_bcs.report.api import stored_report
from spark_bcs.report.texts import COMPARED_CHARACTERS
from spark_bcs.values import columns, ids

Row = dict[str, Any]
_COPIES_NAMED = 5
_CONTEXT = 60  # characters before the first difference


@dataclasses.dataclass(frozen=True)
class WhyOptions(Options):
    replaces_output = False

    run_output: str = ""
    row: str = ""
    read: tuple[Input, ...] = ()  # all that may be read, for the choice of an engine

    def inputs(self) -> list[Input]:
        return list(self.read)


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=WhyOptions)
    parser.add_argument("run_output", type=with_slashes, metavar="OUTPUT", help="the folder that the run wrote")
    parser.add_argument("row", metavar="ID", help="the row's id; for a mix, SOURCE:ID")


class _Reader:
    """Finds a few rows by their ids. An engine is started only for what pyarrow cannot read by itself."""

    def __init__(self, options: WhyOptions, progress: Progress, ending: contextlib.ExitStack) -> None:
        self._options, self._progress, self._ending = options, progress, ending

    @functools.cached_property
    def _job(self) -> Job:
        return self._ending.enter_context(started_job(self._options, self._progress))

    def rows(self, path: str, how: ReadOptions, key: str | None, wanted: list[str]) -> list[Row]:
        """Those whose column `key` has one of these values. None stands for the ids that reading them makes."""
        names = [*filter(None, [key]), *how.columns]
        files = _plain_parquet(path, how, names) if key else None
        if files is not None:
            values = _of_type(wanted, files.schema.field(key).type)
            return files.to_table(
                names if how.columns else None, filter=pyarrow.dataset.field(key).isin(values)
            ).to_pylist()
        corpus = reading.read_rows(self._job.store, self._job.files, path, how)
        row_id = ids.as_text(*columns.find(corpus.df, key or corpus.id_col))
        if how.columns:
            chosen = {name: columns.find(corpus.df, corpus.stand_ins.get(name, name))[0] for name in how.columns}
        else:  # a list of matches, whose ids must be spelled as the wanted ones are
            chosen = {name: ids.as_text(*columns.find(corpus.df, name)) for name in corpus.shown.columns}
        found = corpus.df.where(row_id.isin(wanted)).select(*chosen.values())
        rows = found.toDF(*columns.neutral_names(len(chosen))).collect()
        return [dict(zip(chosen, row.asDict(recursive=True).values())) for row in rows]


def _plain_parquet(path: str, how: ReadOptions, names: list[str]) -> Any:
    """As a dataset, if the path has local Parquet files with those columns, and the first is a string or an integer."""
    if how.kind not in (None, "parquet") or path.startswith(TABLE_PREFIX):
        return None
    with contextlib.suppress(InputError, pa.ArrowException):  # the engine's reader will tell what is wrong
        listing = list_input(ArrowFiles(), path, how.kind)
        if listing.format == "parquet" and local_path(listing.root):
            files = pyarrow.dataset.dataset([local_path(listing.path_of(name)) for name in listing.names])
            if set(names) <= set(files.schema.names):
                kind = files.schema.field(names[0]).type
                return files if pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string()) else None
    return None


def _of_type(texts: list[str], kind: pa.DataType) -> pa.Array:
    """Only a value's own spelling names its row, as on an engine: 07 is not 7."""
    found = []
    for text in texts:
        with contextlib.suppress(pa.ArrowInvalid):
            found.append(pa.scalar(text).cast(kind).as_py())
    return pa.array([value for value in found if str(value) in texts], kind)


class _Review:
    """A finished run. In a mix, a row's id is its source's name, a colon, and its own id."""

    def __init__(self, output: str, report: Row, reader: _Reader) -> None:
        self._output, self._report, self._reader = output, report, reader
        self._is_mix, self.measure = report["command"] == "mix", report["settings"].get("measure", "jaccard")

    @functools.cached_property
    def input_has_changed(self) -> bool:
        """Whether a local input was written to after the report."""
        ended = _last_written(f"{self._output}/report.json")
        return ended > 0 and any(_last_written(one["path"]) > ended for one in self._report.get("read", []))

    def listed(self, folder: str, key: str, row: str) -> list[Row]:
        """The rows of removed/ or spared/ that have this id in the column `key`, with whole ids."""
        if not self._report.get(folder):
            return []
        source, own = self._split(row)
        found = self._reader.rows(f"{self._output}/{folder}", ReadOptions(), key, [own])
        for one in found:
            for name, prefix in (("id", "source"), ("duplicate_of", "kept_source"), ("similar_to", "kept_source")):
                if one.get(name) is not None:
                    one[name] = f"{one[prefix]}:{one[name]}" if self._is_mix else str(one[name])
            one["in_reference"] = str(one.get("in_reference")).lower() == "true"
        whole = f"{source}:{own}" if self._is_mix else own
        return sorted((one for one in found if one[key] == whole), key=lambda one: -float(one[self.measure]))

    def text(self, row: str, *, in_reference: bool = False) -> str | None:
        """From the run's input. None if that no longer has the row."""
        source, own = self._split(row)
        for read in self._report.get("read", []):
            if (read["is_reference"], read.get("source")) == (in_reference, source) and _is_there(read["path"]):
                given = {**read["flags"], "new_ids": None} if read["flags"]["id"] else read["flags"]
                how = dataclasses.replace(Options("why", **given).reading(), needs_ids=False)
                for found in self._reader.rows(read["path"], how, how.id_col, [own]):
                    return "\n".join(_as_text(found[name]) for name in how.columns)
        return None

    def is_kept(self, row: str) -> bool:
        """Whether kept/ has it. That has the ids that were made, too."""
        source, own = self._split(row)
        folder = "/".join(filter(None, [self._output, "kept", source]))
        if not ArrowFiles().exists(folder):
            return False
        if self._report.get("output_format") == "files":
            return own in ArrowFiles().walk(folder)
        flags: Row = next((one["flags"] for one in self._report.get("read", []) if one.get("source") == source), {})
        id_col = self._report.get("id_column") or flags.get("id") or flags.get("new_ids") or "id"
        return bool(self._reader.rows(folder, ReadOptions(columns=(id_col,)), id_col, [own]))

    def _split(self, row: str) -> tuple[str | None, str]:
        if not self._is_mix:
            return None, row
        source, _, own = row.partition(":")
        names = [one["value"] for one in self._report["sources"]["values"]]
        if source not in names:
            raise InputError(f"the id {row!r} names no source; give SOURCE:ID, with one of: {', '.join(names)}")
        return source, own


def run_with_engine_if_needed(options: WhyOptions, progress: Progress) -> list[str]:
    output = options.run_output.rstrip("/")
    report = stored_report(output)
    if report.get("command") not in ("dedup", "mix"):
        raise InputError(f'"{output}" is the output of {report.get("command")}; give that of dedup or mix')
    read = [Input(f"{output}/{name}", None) for name in ("removed", "spared") if report.get(name)]
    read += [Input(one["path"], one["flags"].get("format")) for one in report.get("read", []) if _is_there(one["path"])]
    with contextlib.ExitStack() as ending:
        reader = _Reader(dataclasses.replace(options, read=tuple(read)), progress, ending)
        return list(_told(_Review(output, report, reader), options.row, report))


def _told(review: _Review, row: str, report: Row) -> Iterator[str]:
    removed = review.listed("removed", "id", row)
    spared = [] if removed else review.listed("spared", "id", row)
    copies = (
        [] if removed else [one for one in review.listed("removed", "duplicate_of", row) if not one["in_reference"]]
    )
    own = review.text(row)
    was_read = own is not None and not review.input_has_changed
    if not (removed or spared or copies or was_read or review.is_kept(row)):
        raise InputError(
            f"the id {row!r} is not in this run, or its input has moved or changed; give an id as removed/ has them"
        )
    match = next(iter([*removed, *spared, *copies]), None)
    if match is None:
        yield f"{row} was kept. No row was removed in its favour, and none was found that it had to give way to."
        return
    other = match["duplicate_of"] if removed else match["similar_to"] if spared else match["id"]
    name = f"{other or 'a row'}{' of the reference' if match['in_reference'] else ''}"
    score = f"{review.measure} {float(match[review.measure]):.4f}, at threshold {report['settings']['threshold']:g}"
    if removed:
        yield f"{row} was removed in favour of {name}: {score}."
    elif spared:
        yield f"{row} was spared. It is similar to {name} ({score}), but has a passage of its own."
    else:
        yield f"{row} was kept."
    if copies:
        more = f" and {len(copies) - _COPIES_NAMED:,} more" if len(copies) > _COPIES_NAMED else ""
        yield f"Removed in its favour: {', '.join(one['id'] for one in copies[:_COPIES_NAMED])}{more}."
    if not removed and not spared:
        yield f"The most similar is {name}: {score}."
    if "sketches" in report:
        yield f"The scores are {estimates.sentence(report['sketches'])}."
        return
    theirs = None if other is None else review.text(other, in_reference=match["in_reference"])
    if own is None or theirs is None:
        yield f"The text of {row if own is None else name} is not at hand: its input has moved, or is an index."
        return
    if review.input_has_changed:
        yield "The input has changed since the run, so its texts may not be those that were compared."
    yield from _differences(row, own, name, theirs)


def _differences(name: str, text: str, other_name: str, other: str) -> Iterator[str]:
    if text == other:
        yield "The two texts are the same."
        return
    alike = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], zip(text, other)))
    start = max(text.rfind(" ", 0, max(alike - _CONTEXT, 0)), 0)
    yield from ("", f"- only in {name}", f"+ only in {other_name}", "", *(["  …"] if start else []))
    for theirs, own, differs in findings.differences(*(one[start:][:COMPARED_CHARACTERS] for one in (other, text))):
        pieces = (("-", own), ("+", theirs)) if differs else ((" ", own),)
        yield from (f"{sign} {' '.join(piece.split())}" for sign, piece in pieces if piece.strip())


def _is_there(path: str) -> bool:
    """Whether an input may still be read. A pattern, or a path on another disk, is taken to be there."""
    return not os.path.isabs(path) or any(sign in path for sign in "*?[{") or os.path.exists(path)


def _last_written(path: str) -> int:
    """The latest time of a file, of all in a folder, or of what a pattern matches. 0 if none is on a local disk."""
    roots = [Path(one) for one in ([path] if os.path.exists(path) else glob.glob(path, recursive=True))]
    return max((one.lstat().st_mtime_ns for root in roots for one in (root.resolve(), *root.rglob("*"))), default=0)


def _as_text(value: Any) -> str:
    if isinstance(value, (bytes, bytearray)):
        return value.decode(errors="replace")
    return (
        value if isinstance(value, str) else "" if value is None else json.dumps(value, ensure_ascii=False, default=str)
    )
