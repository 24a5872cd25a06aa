"""Remove the rows that contain a benchmark's items: write OUTPUT/kept and removed, the other items, and a report."""

from __future__ import annotations

import argparse
import dataclasses
import posixpath
import re
from typing import Any, NamedTuple

from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import passthrough
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Input, Options, dialect_of
from spark_bcs.corpus.settings import WITHOUT_SIGNS, Topic
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.io.formats.records import QUOTINGS
from spark_bcs.io.inputs.corpus import Corpus, ReadOptions
from spark_bcs.io.origin import FILE, PLACE
from spark_bcs.report import contamination, page
from spark_bcs.search.containment import MIN_TOKENS, THRESHOLD, Containment, find_clean
from spark_bcs.search.items import ItemList
from spark_bcs.values import columns, ids

_MARKS = ("items_file", "item_id", "containment")
_FILES_SHOWN = 20


class ItemFlag(NamedTuple):
    name: str  # without "--item-"
    value: Any
    items_before: int  # how many --items stood before it


class _AfterItems(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        flag = ItemFlag(self.option_strings[0].removeprefix("--item-"), values, len(namespace.items or ()))
        namespace.item_flags = [*namespace.item_flags, flag]


@dataclasses.dataclass(frozen=True)
class DecontaminateOptions(Options):
    items: list[str] = dataclasses.field(default_factory=list)
    item_flags: list[ItemFlag] = dataclasses.field(default_factory=list)
    min_tokens: int = MIN_TOKENS
    mark: bool = False
    no_excerpts: bool = False

    def inputs(self) -> list[Input]:
        formats = (ReadOptions(self.one_item_value("format", number)).kind for number in range(len(self.items)))
        return [*super().inputs(), *map(Input, self.items, formats)]

    def item_values(self, flag: str, number: int) -> list[Any]:
        """The values of --item-FLAG that hold for the --items of that number."""
        given, count = [one for one in self.item_flags if one.name == flag], len(self.items)
        each_its_own = any(0 < one.items_before < count for one in self.item_flags)
        places = {number + 1} if each_its_own else {number + 1, count}
        own = [one.value for one in given if one.items_before in places]
        return own or [one.value for one in given if one.items_before == 0]

    def one_item_value(self, flag: str, number: int) -> Any:
        """None if the flag is not given."""
        values = self.item_values(flag, number)
        if any(value != values[0] for value in values):
            raise InputError(f"--item-{flag} takes one value, and is given twice with different ones")
        return values[0] if values else None


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=DecontaminateOptions)
    flags.add_input(parser)
    flags.add_output(parser, with_tree=True)
    flags.add_keep_files(parser)
    add = parser.add_argument_group(
        "items", "The --item flags hold for all --items; between two, each holds for the one before it."
    ).add_argument
    add(
        "--items",
        type=with_slashes,
        action="append",
        required=True,
        metavar="PATH",
        help="what to look for; repeatable",
    )
    own: dict[str, Any] = {"action": _AfterItems, "dest": "item_flags", "default": []}
    add("--item-column", **own, metavar="COLUMN", help="repeat it for several, of which any one is enough")
    add(
        "--item-id", "--item-id-col", **own, metavar="COLUMN", help="(default: id, or else ids made from file and line)"
    )
    add("--item-format", **own, metavar="FORMAT", help="(default: by the files' names)")
    add("--item-encoding", **own, metavar="ENCODING", help="this and the next five are as for INPUT")
    add("--item-delimiter", **own, metavar="DELIMITER")
    add("--item-quoting", **own, choices=QUOTINGS)
    add("--item-header-line", **own, type=int, metavar="N")
    add("--item-no-header", **own, nargs=0)
    add("--item-records", **own, metavar="PATH")
    parser.set_defaults(threshold=THRESHOLD, shingle=WITHOUT_SIGNS)
    share_help = "the least share of an item's shingles in a row (default: %(default)s)"
    add = flags.add_settings(parser, Topic.SIMILARITY, without=["recall"], threshold=share_help).add_argument
    short_help = "a shorter item is found only as a row's whole value (default: %(default)s)"
    add("--min-tokens", type=int, default=MIN_TOKENS, metavar="N", help=short_help)
    flags.add_settings(parser, Topic.SKETCHES, without=["seed", "num_bits"])
    flags.add_group_by(parser)
    flags.add_snapshot(parser)
    add = parser.add_argument_group("results").add_argument
    add("--mark", action="store_true", help="write every row to OUTPUT/marked, with its best match")
    add("--no-excerpts", action="store_true", help="leave the documents' text out of the report")


def run(job: Job, options: DecontaminateOptions) -> list[str]:
    if len(set(options.items)) < len(options.items):
        raise InputError("--items names one path twice; for several of its columns, repeat --item-column")
    marks = _MARKS if options.mark else ()
    corpus = passthrough.read(job, marks, media=())
    passthrough.check(job, corpus)
    passthrough.refuse_marks_in(corpus.df, marks)
    read = {path: _read_items(job, options, number, corpus) for number, path in enumerate(options.items)}
    lists, request = [_item_list(path, items) for path, items in read.items()], job.request(corpus)
    outcome = find_clean(Containment(request, lists, options.min_tokens), persist=False)
    job.record(request, outcome)
    rows, found = outcome.rows, outcome.details
    assert rows is not None
    if options.mark:
        passthrough.write(job, corpus, rows.marked(), outcome.counts["rows"], "marked")
    else:
        passthrough.write(job, corpus, rows.kept(), outcome.counts["kept"], "kept")
    with job.store.step("write removed"):
        matches = found.matches.stored.select("id", F.col("file").alias(_MARKS[0]), *_MARKS[1:])
        how = dataclasses.replace(job.writing(["id"], inputs=1), partition_by=())
        job.output.save(job.store, how, matches, found.matches.rows, "removed", found.matches.bytes)
    with job.store.step("write clean items"):
        short = job.store.stage("short items", lambda: found.shingling.short_items(found.items))
        for suffix, items, listed in zip(_suffixes(options.items), read.values(), lists):
            _write_others(job, suffix, items, listed, found.matches, short)
    with job.store.step("report"):
        job.report.update(contamination.describe(found, excerpts=not options.no_excerpts))
    report = job.finish(prefix="", page=page.render)
    files = [
        f"{one['file']}: {one['found']:,} of {one['items']:,} items found, {one['too_short']:,} too short to look for "
        "inside a row"
        for one in report["items_files"]
    ]
    if len(files) > _FILES_SHOWN:
        files[_FILES_SHOWN:] = [f"and {len(files) - _FILES_SHOWN:,} more files in the report"]
    counts = job.summary(rows_in=report["rows"], kept=report["kept"], removed=report["removed"])
    return [*files, *counts]


def _read_items(job: Job, options: DecontaminateOptions, number: int, corpus: Corpus) -> Corpus:
    """INPUT's flags do not apply, and no bad record is set aside: it would be an item that nobody looked for."""
    path = options.items[number]
    try:
        dialect = dialect_of(
            encoding=options.one_item_value("encoding", number),
            delimiter=options.one_item_value("delimiter", number),
            quoting=options.one_item_value("quoting", number),
            header_line=options.one_item_value("header-line", number),
            no_header=bool(options.item_values("no-header", number)),
            records=options.one_item_value("records", number),
        )
        items = job.read_like(
            path,
            corpus,
            is_reference=True,
            columns=tuple(options.item_values("column", number)),
            id_col=options.one_item_value("id", number),
            format=options.one_item_value("format", number),
            options={},
            dialect=dialect,
            new_ids=None,
            set_aside_bad=False,
            needed=None,
            with_files=True,
            with_lines=job.options.output_format == "jsonl",
        )
    except InputError as error:
        flag = r"--(column|format|id|encoding|delimiter|quoting|header-line|no-header|records)"
        said = re.sub(flag, r"--item-\1", str(error))
        raise InputError(f'in the items "{path}": {said}') from None
    if items.df.isEmpty():
        raise InputError(f'"{path}" has no items, so there is nothing to look for; give a file that has some')
    return items


def _item_list(path: str, items: Corpus) -> ItemList:
    several = len(items.origin.files or ()) > 1
    folder = re.sub(r"[^/]*[*?\[{].*", "", path).rstrip("/")
    file = F.concat(F.lit(f"{folder}/" if folder else ""), F.col(FILE)) if several else F.lit(path)
    return ItemList(items.df, items.compared, items.id_col, file)


def _suffixes(paths: list[str]) -> list[str]:
    """For the names of each list's folders."""
    if len(paths) == 1:
        return [""]
    stems = [re.sub(r"\W+", "_", posixpath.basename(path.rstrip("/")).partition(".")[0]).strip("_") for path in paths]
    distinct = all(stems) and len({stem.lower() for stem in stems}) == len(stems)
    return [f"_{stem if distinct else number + 1}" for number, stem in enumerate(stems)]


def _write_others(job: Job, suffix: str, items: Corpus, listed: ItemList, matches: Stage, short: Stage) -> None:
    """An item that was not found is clean if it was looked for inside the rows, and otherwise unchecked."""
    hit, file = matches.df.select("file", "item_id").distinct(), listed.file
    assert file is not None
    own, kind = columns.find(items.df, items.id_col)
    own = ids.checked(own, kind, items.id_col)
    if columns.is_string(hit.schema["item_id"].dataType):
        own = ids.as_text(own, kind)
    others = job.engine.join(items.df, [file, own], hit, "left_anti", fits=matches.fits)
    how = dataclasses.replace(job.writing((), dataclasses.replace(items.origin, files=None)), partition_by=())
    for folder, join in (("clean_items", "left_anti"), ("unchecked_items", "left_semi")):
        rows = job.engine.join(others, [file, own], short.df, join, fits=short.fits)
        rows = rows.drop(FILE, PLACE, *items.stand_ins.values())
        job.output.save(job.store, how.checked_for(rows), rows, rows.count(), folder + suffix)
