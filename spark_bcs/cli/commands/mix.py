"""Deduplicate several sources as one, in which an earlier source wins: each one's rows go to OUTPUT/kept/NAME."""

from __future__ import annotations

import argparse
import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import keep_order, passthrough, removing
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import READING_FLAGS, Input
from spark_bcs.corpus import union
from spark_bcs.corpus.checks import require_roles
from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.source import Source
from spark_bcs.dedup.pipeline import find_removals
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.io.inputs import mixes
from spark_bcs.io.inputs.corpus import Corpus, ReadOptions
from spark_bcs.io.origin import JSON_LINE
from spark_bcs.names import matching_name
from spark_bcs.report import breakdown, findings, other_columns, page
from spark_bcs.values import columns, ids
from spark_bcs.values.groups import GROUP
from spark_bcs.values.keep_order import SortKey

_OWN_FLAGS = (*READING_FLAGS, "option")
_FOLDER_NAME = r"[^\W_][\w.+-]{0,59}(?<!\.)"


class Named(NamedTuple):
    """A --source, and the reading flags that stood before it: those of the source before, or else of all."""

    name: str
    path: str
    flags_before: dict[str, Any]


class _NextSource(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        name, equals, path = values.partition("=")
        if not equals or not path:
            parser.error(f"--source is {values!r}; give NAME=PATH")
        if not re.fullmatch(_FOLDER_NAME, name):
            parser.error(f"the source {name!r} needs a folder's name: a letter or digit, and then those or . + - _")
        if name.casefold() in (one.name.casefold() for one in namespace.source):
            parser.error(f"the source {name!r} is named twice")
        before = {flag: vars(namespace)[flag] for flag in _OWN_FLAGS if vars(namespace)[flag]}
        for flag in _OWN_FLAGS:
            setattr(namespace, flag, parser.get_default(flag))
            parser.given.pop(flag, None)
        namespace.source = [*namespace.source, Named(name, with_slashes(path), before)]


@dataclasses.dataclass(frozen=True)
class MixOptions(removing.RemovalOptions):
    """Its own reading flags are those after the last --source."""

    source: Sequence[Named] = ()
    by: str | None = None

    def of_sources(self) -> dict[str, removing.RemovalOptions]:
        """For each source, the options of a run on it alone."""
        fields = dataclasses.fields(removing.RemovalOptions)
        shared = {one.name: vars(self)[one.name] for one in fields if one.name not in _OWN_FLAGS}
        last = {flag: vars(self)[flag] for flag in _OWN_FLAGS if vars(self)[flag]}
        of_all, *own = [*(one.flags_before for one in self.source), last]
        return {
            one.name: removing.RemovalOptions(**{**shared, **of_all, **given, "input": one.path})
            for one, given in zip(self.source, own)
        }

    def check(self) -> None:
        super().check()
        if self.output_table:
            raise InputError("each source has its own columns, so they fit no one table; leave --output-table out")

    def readings(self) -> list[ReadOptions]:
        return [one.reading() for one in self.of_sources().values()]

    def reading_of(self, name: str) -> ReadOptions:
        return next((one.reading() for one in self.of_sources().values() if one.input == name), ReadOptions())

    def inputs(self) -> list[Input]:
        return [*(Input(one.path, self.reading_of(one.path).kind) for one in self.source), *self.lists_of_ids()]


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=MixOptions)
    flags.add_output(parser, with_tree=True)
    parser.add_argument(
        "--source",
        action=_NextSource,
        default=[],
        required=True,
        metavar="NAME=PATH",
        help="repeat it, the most wanted first. Input flags after it are its own, and before the first hold for all",
    )
    flags.add_reading(parser)
    flags.add_keep_files(parser)
    flags.add_matching(parser, with_reference=False)
    removing.add_arguments(parser, without=["linkage"])
    parser.add_argument("--by", metavar="COLUMN", help="also count the removals for each value of this column")


@dataclasses.dataclass(frozen=True)
class _Part:
    """One source. `source` has its rows under the ids that they have in the mix, `NAME:ID`."""

    name: str
    job: Job
    corpus: Corpus
    source: Source
    keys: list[SortKey]  # of the keep order within it
    others: dict[str, Column]  # by their names in the union

    @property
    def title(self) -> str:
        return f'the source "{self.name}"'


def run(job: Job, options: MixOptions) -> list[str]:
    parts = [_read(job, options, name, own) for name, own in options.of_sources().items()]
    require_roles([part.source for part in parts])
    request = _request(job, options, parts)
    outcome = find_removals(request, with_rows=True)
    job.record(request, outcome)
    rows, spared = outcome.rows, outcome.details
    assert rows is not None
    with job.store.step("report"):
        found = findings.describe(rows.removals.df, spared, request, rows.source, excerpts=not options.no_excerpts)
        found["sources"] = breakdown.describe(rows.source, rows.removals.df, "source", fits=rows.removals.fits)
        found["differing_columns"] = _differing_columns(job, parts, rows.removals)
        if options.by:
            by = breakdown.describe(rows.source, rows.removals.df, "by", fits=rows.removals.fits)
            found["by"] = {**by, "column": options.by}
    counted = {one["value"]: one for one in found["sources"]["values"]}
    nothing = {"rows": 0, "bytes": 0, "removed": 0, "removed_bytes": 0}
    counts = found["sources"]["values"] = [counted.get(one.name, {"value": one.name, **nothing}) for one in parts]
    for part, count in zip(parts, counts):
        _write_kept(part, rows.removals, count)
    with job.store.step("write removed"):
        how = dataclasses.replace(options.writing(), partition_by=())
        listed = _by_source(outcome.result, "duplicate_of")
        job.output.save(job.store, how, listed, rows.removals.rows, "removed", rows.removals.bytes)
        if job.settings.spare:
            job.output.save(
                job.store, how, _by_source(spared.listed, "similar_to"), spared.rows, "spared", spared.bytes
            )
    job.note(found.pop("notes"))
    job.report.update(found, keep=options.keep)
    for part, read in zip(parts, job.report["read"]):
        read["source"] = part.name
    for name in ("column", "id_column", "media_columns"):  # each source has its own
        job.report.pop(name, None)
    job.finish(prefix="", page=page.render)
    lines = [f"{one['value']}: {one['rows'] - one['removed']:,} of {one['rows']:,} rows kept" for one in counts]
    return [*other_columns.summary_lines(found["differing_columns"]), *lines, *removing.summary(job)]


def _differing_columns(job: Job, parts: list[_Part], removals: Stage) -> list[dict[str, Any]]:
    """The sources' columns meet by name, as the fields of a line of JSON."""
    frames, used = [], []
    for part in parts:
        names, frame = passthrough.other_names(part.corpus), part.source.frame
        lines = [other_columns.as_json_line(frame, names)] if names else []
        if part.corpus.origin.in_line is not None:
            lines.append(F.col(JSON_LINE))
        frames += [frame.select(part.source.id.alias("id"), line.alias("line")) for line in lines]
        used += passthrough.used_names(part.corpus)
    if not frames or not removals.rows:
        return []
    every = Source(job.engine.union(frames), "line", "id")
    return other_columns.count_differences(every, removals.df, [], used, fits=removals.fits, json_line="line")


def _read(whole: Job, mix: MixOptions, name: str, options: removing.RemovalOptions) -> _Part:
    job = dataclasses.replace(whole, options=options)
    try:
        corpus = passthrough.read(job, [*options.deciding, *filter(None, [mix.by])])
        passthrough.check(job, corpus)
        settings, groups = job.settings, job.group_by(corpus) or []
        row_id = F.concat(F.lit(f"{name}:"), ids.as_text(*columns.find(corpus.df, corpus.id_col)))
        source = union.member(corpus.df, corpus.compared, row_id, settings, groups)
        others = {f"group{at}": columns.find(corpus.df, one)[0] for at, one in enumerate(groups)}
        if mix.by:
            others["by"] = breakdown.value_of(corpus.shown, matching_name(corpus.df.columns, mix.by) or mix.by)
        protected = removing.protected_by_column(options, corpus)
        if protected is not None:
            others["protected"] = protected
        others["precedence"] = F.lit(0) if corpus.precedence is None else corpus.precedence
        last = [others["precedence"], *corpus.id_order, ids.find(corpus.df, corpus.id_col)]
        keys = [*keep_order.keys(options.keep, corpus), *(SortKey(one, descending=False) for one in last)]
    except InputError as error:
        raise InputError(f'in the source "{name}": {error}') from None
    wanted = {"yes": True, "no": False}.get(options.snapshot or "", not corpus.repeatable)
    source.freeze(job.store, wanted=wanted, all_columns=True)
    return _Part(name, job, corpus, source, keys, others)


def _request(job: Job, options: MixOptions, parts: list[_Part]) -> Request:
    """On the union of the sources. Each one's sort keys are columns of their own, null for the others."""
    first, order, own_columns = parts[0], [F.col("number")], {}
    for number, part in enumerate(parts):
        part.source.grouping = part.source.grouping._replace(
            names=first.source.grouping.names
        )  # however each spells them
        keys = {f"key{number}_{at}": key for at, key in enumerate(part.keys)}
        own = {"source": F.lit(part.name), "number": F.lit(number), **{name: key.column for name, key in keys.items()}}
        own_columns[part.title] = {**own, **part.others}
        order += [key.sorted(F.col(name)) for name, key in keys.items()]

    def rows_of(title: str, source: Source) -> DataFrame:
        return source.documents(**own_columns[title]).drop(GROUP)

    request = Request(
        union.united({part.title: part.source for part in parts}, rows_of),
        "value",
        "id",
        dataclasses.replace(job.settings, roles=None),  # the values have only those turns already
        keep=None if options.keep is None else order,
        precedence=F.col("number").cast("long") * mixes.MORE_THAN_ANY_PRECEDENCE + F.col("precedence"),
        ties=order if options.keep is None else (),
        work_dir=job.work_dir,
        snapshot=False,
        names_shingle="shingle" in options.given,
        group_by=[name for name in first.others if name.startswith("group")] or None,
        on_stage=job.progress.stage,
    )
    return removing.protecting(job, options, request, F.col("protected") if options.protect else None)


def _write_kept(part: _Part, removals: Stage, count: dict[str, int]) -> None:
    own = removals.filtered(f"substring_index(id, ':', 1) = '{part.name}'", count["removed"])
    kept = Rows.of(part.job.store, part.source, own).kept()
    passthrough.write(part.job, part.corpus, kept, count["rows"] - count["removed"], f"kept/{part.name}")


def _by_source(matches: DataFrame, other: str) -> DataFrame:
    """With each id apart from its source's name."""

    def apart(name: str, source: str) -> list[Column]:
        own = F.expr(f"substring({name}, instr({name}, ':') + 1)")
        return [F.substring_index(name, ":", 1).alias(source), own.alias(name)]

    return matches.select(*apart("id", "source"), *apart(other, "kept_source"), matches.columns[2])
