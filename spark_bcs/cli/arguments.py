"""The flags that commands share. `options` has what they mean."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import Any, NoReturn

from spark_bcs.cli.options import TREE
from spark_bcs.corpus.settings import OPTIONS, Settings, Topic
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
        help="the text, conversation, set or sketch column, or a path such as meta.body; "
        "repeat it for several (default: text, and any media)",
    )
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
    add_settings(parser, Topic.COLUMNS)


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


def add_settings(
    parser: Parser, topic: Topic, *, without: Collection[str] = (), **helps: str
) -> argparse._ArgumentGroup:
    """Adds a flag for each option of the topic, and returns their group. `helps` replace the options' own.

    A flag is None unless given, so that an index can supply it. A command with a default of its own sets that first.
    """
    group = parser.add_argument_group(topic.value)
    for name, option in OPTIONS.items():
        if option.topic is topic and name not in without:
            default = parser.get_default(name) or vars(Settings)[name]
            shown = (
                "" if default is None or default is False else f" (default: {'yes' if default is True else default})"
            )
            how = _parsing(option.kind, is_on=vars(Settings)[name] is True)
            given = {"default": parser.get_default(name), "help": helps.get(name, option.help + shown)}
            group.add_argument(f"--{name.replace('_', '-')}", **how, **given)
    return group


def _parsing(kind: type | tuple[str, ...], *, is_on: bool) -> dict[str, Any]:
    if isinstance(kind, tuple):
        return {"choices": kind}
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction if is_on else "store_true"}
    if kind is list:
        return {"type": _names, "action": "extend", "metavar": "NAME,..."}
    return {"type": kind}


def add_matching(parser: Parser, *, with_reference: bool, **helps: str) -> None:
    for topic in (Topic.SIMILARITY, Topic.SCORES, Topic.SKETCHES):
        add_settings(parser, topic, without=(), **helps)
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
