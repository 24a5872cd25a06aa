"""The flags that commands share. `options` has what they mean."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from spark_bcs.cli.options import TREE
from spark_bcs.corpus.settings import Settings
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.engine.sessions import ENGINES
from spark_bcs.errors import InputError
from spark_bcs.io.formats.records import QUOTINGS
from spark_bcs.io.outputs.output_formats import COMPRESSIONS, FORMATS


class _Once(argparse.Action):
    """Stores a flag's one value. argparse would let a second one replace the first without a word."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: str | None = None
    ) -> None:
        earlier = parser.given.setdefault(self.dest, values)
        if earlier != values:
            parser.error(f"{option_string} takes one value, and is given twice with different ones")
        setattr(namespace, self.dest, values)


class _EachKeyOnce(argparse.Action):
    """Collects KEY=VALUE pairs. The message leaves the values out, since they may be secrets."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: str | None = None
    ) -> None:
        earlier, (key, value) = vars(namespace)[self.dest], values
        if dict(earlier).get(key, value) != value:
            parser.error(f"{option_string} gives {key} twice, with different values")
        setattr(namespace, self.dest, [*earlier, values])


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: object) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**{"allow_abbrev": False, **settings})  # type: ignore[arg-type]
        self.given: dict[str, Any] = {}
        self.register("action", None, _Once)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self.given = {}
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key, value


def _names(text: str) -> list[str]:
    return text.split(",")


def add_input(parser: Parser) -> None:
    parser.add_argument(
        "input",
        type=with_slashes,
        metavar="INPUT",
        help="a file, a folder, a pattern, a Delta or Iceberg folder, or table:NAME",
    )
    add_reading(parser)


def add_reading(parser: Parser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "--column",
        action="append",
        default=[],
        help="the text, conversation or set column, or a path such as meta.body; "
        "repeat it for several (default: text, and any media)",
    )
    add(
        "--join-columns",
        action="store_true",
        default=None,
        help="compare several columns, or a conversation's turns, as one text",
    )
    add("--roles", type=_names, action="extend", metavar="ROLE,...", help="the turns of a conversation that count")
    add("--id", "--id-col", help="the id column (default: id, or else ids made from file and line)")
    add("--new-ids", metavar="NAME", help="make ids from file and line in this new column, whatever id holds")
    add("--format", help="parquet, orc, arrow, jsonl, json, csv, tsv, text, wet, files, uci, libsvm, or a Spark source")
    add(
        "--option",
        type=_assignment,
        action=_EachKeyOnce,
        default=[],
        metavar="KEY=VALUE",
        help="for Spark's reader",
    )
    add("--encoding", help="of text files (default: UTF-8, or what their byte-order mark says)")
    add("--delimiter", help="between CSV cells, or 'tab' (default: worked out for each file)")
    add(
        "--quoting",
        choices=QUOTINGS,
        help='how CSV cells hold a quote (default: double, "")',
    )
    add("--header-line", type=int, metavar="N", help="the line of the CSV header (default: 1, or below a title)")
    add("--no-header", action="store_true", help="the CSV has no header, and its columns are named 1, 2, ...")
    add(
        "--records",
        metavar="PATH",
        help="the array inside a JSON object that has the rows, such as data; or . for the object itself",
    )
    add("--bad-records", action="store_true", help="set malformed records aside instead of stopping")


def add_output(parser: Parser, *, with_tree: bool = False) -> None:
    """`with_tree` is for a command whose kept rows can go back to being files."""
    parser.add_argument("output", metavar="OUTPUT", help="a new folder")
    add = parser.add_argument_group("output").add_argument
    add("--output-format", choices=[*FORMATS, TREE] if with_tree else FORMATS, help="(default: parquet)")
    add("--compression", choices=COMPRESSIONS, help="(default: none for text, and Spark's for the others)")
    add("--output-table", metavar="NAME", help="save the rows as this catalog table; OUTPUT gets the rest")
    add("--partition-by", type=lambda text: tuple(text.split(",")), default=(), metavar="COLUMN,...")
    add("--escape-formulas", action="store_true", help="make CSV cells safe to open in a spreadsheet")
    add("--overwrite", action="store_true", help="replace OUTPUT, once the new one is complete")


def add_keep_files(parser: Parser) -> None:
    parser.add_argument(
        "--keep-files", action="store_true", help="write a file for each input file, under its name and in its format"
    )


def add_results_folder(parser: Parser, default: str) -> None:
    parser.add_argument(
        "output", metavar="OUTPUT", nargs="?", default=default, help=f"a new folder (default: {default})"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUTPUT, once the new one is complete")


# Flags for Settings default to None, so that an index can supply the ones that the user left out.


def add_shingle(parser: Parser, add: Callable[..., Any]) -> None:
    """A command with a default of its own sets that first."""
    usual = parser.get_default("shingle") or f"{Settings.shingle}, or an index's own"
    add("--shingle", help=f"text:N, words with their signs; word:N; char:N; or code:N (default: {usual})")


def add_sketching(
    parser: Parser, num_bits_help: str | None = "one sketch length (default: fitted to the sets)"
) -> None:
    add = parser.add_argument_group("sketches").add_argument
    add_shingle(parser, add)
    add("--seed", type=int, help=f"picks the hashes (default: {Settings.seed})")
    if num_bits_help:
        add("--num-bits", type=int, metavar="N", help=num_bits_help)


def add_threshold(parser: Parser) -> None:
    add = parser.add_argument_group("similarity").add_argument
    add("--threshold", type=float, help=f"least Jaccard (default: {Settings.threshold})")
    add_recall(add)


def add_recall(add: Callable[..., Any]) -> None:
    add("--recall", type=float, help=f"of pairs at the threshold; 1 misses none (default: {Settings.recall})")


def add_scoring(parser: Parser) -> None:
    add = parser.add_argument_group("scores").add_argument
    add("--verify", choices=["exact", "sketch"], help="true Jaccard, or the sketches' estimate (default: exact)")
    add("--method", choices=["bcs", "minhash"], help="(default: bcs)")
    add_sketching(parser)


def add_matching(parser: Parser, *, with_reference: bool) -> None:
    add_threshold(parser)
    add_scoring(parser)
    add_group_by(parser)
    add_snapshot(parser)
    if with_reference:
        add = parser.add_argument_group("reference").add_argument
        add(
            "--against",
            type=with_slashes,
            action="append",
            metavar="PATH",
            help="an index, or rows read like INPUT, that count as already kept; repeatable",
        )
        add("--against-column", action="append", default=[], metavar="COLUMN", help="(default: as for INPUT)")
        add("--against-id", "--against-id-col", metavar="COLUMN", help="(default: as for INPUT, or else made ids)")
        add("--batch", metavar="NAME", help="INPUT's name in that index, so that a retry does not match itself")
        add("--within", action=argparse.BooleanOptionalAction, default=True, help="also match INPUT with itself")


def add_group_by(parser: Parser) -> None:
    parser.add_argument(
        "--group-by", type=_names, action="extend", metavar="COLUMN,...", help="rows match only within a group"
    )


def add_snapshot(parser: Parser) -> None:
    parser.add_argument(
        "--snapshot", choices=["yes", "no"], help="copy the input first (default: if it may change between reads)"
    )


def add_sample(parser: Parser) -> None:
    parser.add_argument("--sample", type=positive, default=20_000, metavar="ROWS", help="(default: 20000)")


def positive(text: str) -> int:
    if not text.isascii() or not text.isdigit() or not 0 < int(text) < 2**30:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def add_spark(parser: Parser) -> None:
    add = parser.add_argument_group("engine").add_argument
    add("--engine", choices=ENGINES, default="auto", help="auto takes Sail, which needs no Java, where that will do")
    add("--master", help="(default: all cores of this machine)")
    add("--remote", metavar="sc://HOST:PORT", help="a Spark Connect server")
    add("--conf", type=_assignment, action=_EachKeyOnce, default=[], metavar="KEY=VALUE", help="a Spark setting")
    add("--properties-file", metavar="FILE", help="Spark settings, as in conf/")
    add("--work-dir", metavar="FOLDER", help="keep finished stages here, so that a rerun resumes")
    add("--verbose", action="store_true", help="show Spark's log, and the stack of an error")
