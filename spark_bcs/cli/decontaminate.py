"""Remove the rows that contain a benchmark's items: write OUTPUT/kept and removed, the other items, and a report."""

from __future__ import annotations

import argparse
import dataclasses
import posixpath
import re
from typing import Any

from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import own_rows
from spark_bcs.cli.arguments import Arguments, Parser
from spark_bcs.cli.job import Job
from spark_bcs.dedup.settings import WITHOUT_SIGNS
from spark_bcs.engine import columns, ids, steps
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.engine.store import Table
from spark_bcs.errors import InputError, NeedsSparkError
from spark_bcs.io.corpus import Corpus
from spark_bcs.io.origin import FILE, PLACE
from spark_bcs.io.parsing.records import QUOTINGS
from spark_bcs.report import contamination, page
from spark_bcs.search.containment import Containment, find_clean
from spark_bcs.search.items import ItemList

_MARKS = ("items_file", "item_id", "containment")
_FILES_SHOWN = 20


class _AfterItems(argparse.Action):
    """Notes how many --items came before."""

    def __call__(self, parser: Any, namespace: Arguments, values: Any, option_string: str | None = None) -> None:
        setattr(namespace, self.dest, [*getattr(namespace, self.dest), (len(namespace.items or ()), values)])


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    flags.add_output(parser)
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
    own: dict[str, Any] = {"action": _AfterItems, "default": []}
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
    add = parser.add_argument_group("containment").add_argument
    add("--threshold", type=float, default=0.6, help="least share of an item's shingles in a row (default: 0.6)")
    add(
        "--min-tokens",
        type=int,
        default=8,
        metavar="N",
        help="a shorter item is found only as a row's whole value (default: 8)",
    )
    parser.set_defaults(shingle=WITHOUT_SIGNS)
    flags.add_shingle(parser, add)
    flags.add_group_by(parser)
    flags.add_snapshot(parser)
    add = parser.add_argument_group("results").add_argument
    add("--mark", action="store_true", help="write every row to OUTPUT/marked, with its best match")
    add("--no-excerpts", action="store_true", help="leave the documents' text out of the report")


def run(job: Job) -> list[str]:
    arguments = job.arguments
    if len(set(arguments.items)) < len(arguments.items):
        raise InputError("--items names one path twice; for several of its columns, repeat --item-column")
    corpus = own_rows.read(job, _MARKS * arguments.mark, media=())
    own_rows.check(job, corpus)
    own_rows.refuse_marks_in(corpus.df, _MARKS * arguments.mark)
    read = {path: _read_items(job, number, corpus) for number, path in enumerate(arguments.items)}
    lists, request = [_item_list(path, items) for path, items in read.items()], job.request(corpus)
    outcome = find_clean(Containment(request, lists, arguments.min_tokens), hold=False)
    job.record(request, outcome)
    rows, found = outcome.rows, outcome.details
    assert rows is not None
    name, count, chosen = ("marked", "rows", rows.marked) if arguments.mark else ("kept", "kept", rows.kept)
    own_rows.write(job, corpus, chosen(), outcome.counts[count], name)
    with job.store.step("write removed"):
        matches = found.matches.stored.select("id", F.col("file").alias(_MARKS[0]), *_MARKS[1:])
        how = dataclasses.replace(job.writing(["id"], inputs=1), partition_by=())
        job.output.save(job.store, how, matches, found.matches.rows, "removed", found.matches.bytes)
    with job.store.step("write clean items"):
        short = job.store.stage("short items", lambda: found.shingling.short_items(found.items))
        for suffix, items, listed in zip(_suffixes(arguments.items), read.values(), lists):
            _write_others(job, suffix, items, listed, found.matches, short)
    with job.store.step("report"):
        job.report.update(contamination.describe(found, excerpts=not arguments.no_excerpts))
    report = job.finish(prefix="", page=page.render)
    files = [
        f"{one['file']}: {one['found']:,} of {one['items']:,} items found, {one['too_short']:,} too short to look for "
        "inside a row"
        for one in report["items_files"]
    ]
    more = [f"and {len(files) - _FILES_SHOWN:,} more files in the report"] * (len(files) > _FILES_SHOWN)
    counts = job.summary(rows_in=report["rows"], kept=report["kept"], removed=report["removed"])
    return [*files[:_FILES_SHOWN], *more, *counts]


def _given(arguments: Arguments, flag: str, number: int) -> list[Any]:
    """The values of --item-FLAG that hold for the --items of that number."""
    by_flag = {
        name.removeprefix("item_"): values for name, values in vars(arguments).items() if name.startswith("item_")
    }
    given, count = by_flag[flag], len(arguments.items)
    each_its_own = any(0 < after < count for values in by_flag.values() for after, _ in values)
    own = [value for after, value in given if after == number + 1 or (after == count and not each_its_own)]
    return own or [value for after, value in given if after == 0]


def _one_given(arguments: Arguments, flag: str, number: int) -> Any:
    """None if the flag is not given."""
    values = _given(arguments, flag, number)
    if any(value != values[0] for value in values):
        raise InputError(f"--{flag.replace('_', '-')} takes one value, and is given twice with different ones")
    return values[0] if values else None


def _read_items(job: Job, number: int, corpus: Corpus) -> Corpus:
    """INPUT's flags do not apply, and no bad record is set aside: it would be an item that nobody looked for."""
    arguments, path = job.arguments, job.arguments.items[number]
    try:
        dialect = flags.dialect_of(
            encoding=_one_given(arguments, "encoding", number),
            delimiter=_one_given(arguments, "delimiter", number),
            quoting=_one_given(arguments, "quoting", number),
            header_line=_one_given(arguments, "header_line", number),
            no_header=bool(_given(arguments, "no_header", number)),
            records=_one_given(arguments, "records", number),
        )
        items = job.read_like(
            path,
            corpus,
            is_reference=True,
            columns=tuple(_given(arguments, "column", number)),
            id_col=_one_given(arguments, "id", number),
            format=_one_given(arguments, "format", number),
            options={},
            dialect=dialect,
            new_ids=None,
            set_aside_bad=False,
            needed=None,
            with_files=True,
            with_lines=arguments.output_format == "jsonl",
        )
    except NeedsSparkError:
        raise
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
    file = F.concat(F.lit(f"{folder}/" * bool(folder)), F.col(FILE)) if several else F.lit(path)
    return ItemList(items.df, items.compared, items.id_col, file)


def _suffixes(paths: list[str]) -> list[str]:
    """For the names of each list's folders."""
    if len(paths) == 1:
        return [""]
    stems = [re.sub(r"\W+", "_", posixpath.basename(path.rstrip("/")).partition(".")[0]).strip("_") for path in paths]
    distinct = all(stems) and len({stem.lower() for stem in stems}) == len(stems)
    return [f"_{stem if distinct else number + 1}" for number, stem in enumerate(stems)]


def _write_others(job: Job, suffix: str, items: Corpus, listed: ItemList, matches: Table, short: Table) -> None:
    """An item that was not found is clean if it was looked for inside the rows, and otherwise unchecked."""
    hit, file = matches.df.select("file", "item_id").distinct(), listed.file
    assert file is not None
    own, kind = columns.find(items.df, items.id_col)
    own = ids.checked(own, kind, items.id_col)
    if columns.is_string(hit.schema["item_id"].dataType):
        own = ids.as_text(own, kind)
    others = steps.with_small(items.df, [file, own], hit, "left_anti", fits=matches.fits)
    how = dataclasses.replace(job.writing((), dataclasses.replace(items.origin, files=None)), partition_by=())
    for folder, join in (("clean_items", "left_anti"), ("unchecked_items", "left_semi")):
        rows = steps.with_small(others, [file, own], short.df, join, fits=short.fits)
        rows = rows.drop(FILE, PLACE, *items.stand_ins.values())
        job.output.save(job.store, how.checked_for(rows), rows, rows.count(), folder + suffix)
