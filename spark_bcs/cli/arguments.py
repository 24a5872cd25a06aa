"""The flags that commands share, and what they mean."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NoReturn

from spark_bcs.cli.launching import read_properties
from spark_bcs.cli.session import ENGINES, Where
from spark_bcs.dedup.settings import Settings
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.errors import InputError, whole_number
from spark_bcs.io.corpus import Reading
from spark_bcs.io.lake import folders
from spark_bcs.io.output_formats import COMPRESSIONS, FORMATS, Writing
from spark_bcs.io.parsing.records import QUOTINGS, Dialect
from spark_bcs.names import path_parts

Arguments = argparse.Namespace


class _Once(argparse.Action):
    """Stores a flag's one value. argparse would let a second one replace the first without a word."""

    def __call__(self, parser: Any, namespace: Arguments, values: Any, option_string: str | None = None) -> None:
        earlier = parser.given.setdefault(self.dest, values)
        if earlier != values:
            parser.error(f"{option_string} takes one value, and is given twice with different ones")
        setattr(namespace, self.dest, values)


class _EachKeyOnce(argparse.Action):
    """Collects KEY=VALUE pairs. The message leaves the values out, since they may be secrets."""

    def __call__(self, parser: Any, namespace: Arguments, values: Any, option_string: str | None = None) -> None:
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


def add_output(parser: Parser) -> None:
    parser.add_argument("output", metavar="OUTPUT", help="a new folder")
    add = parser.add_argument_group("output").add_argument
    add("--output-format", choices=FORMATS, help="(default: parquet)")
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


def settings_of(arguments: Arguments) -> Settings:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Settings)}
    return Settings(**{name: value for name, value in given.items() if value is not None})


def where_of(arguments: Arguments) -> Where:
    if arguments.master and arguments.remote:
        raise InputError("both --master and --remote are given; give one")
    from_file = read_properties(arguments.properties_file) if arguments.properties_file else {}
    return Where(arguments.master, arguments.remote, {**from_file, **dict(arguments.conf)})


def dialect_of(
    *,
    encoding: str | None,
    delimiter: str | None,
    quoting: str | None,
    header_line: int | None,
    no_header: bool,
    records: str | None,
) -> Dialect:
    """From the flags of those names."""
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter is {delimiter!r}; give one character, or tab")
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, ValueError):
        raise InputError(f"--encoding is {encoding!r}; give a name such as utf-8 or cp1252") from None
    if header_line is not None:
        whole_number("--header-line", header_line, 1, 100_000)
        if no_header:
            raise InputError("both --header-line and --no-header are given; give one")
    if records not in (None, ".") and not path_parts(str(records)):
        raise InputError(f"--records is {records!r}; give a field's name, or a path such as result.items")
    return Dialect(
        encoding=encoding,
        delimiter=delimiter,
        quoting=quoting,
        header_line=header_line,
        has_header=not no_header,
        records=None if records is None else tuple(path_parts(records)),
    )


def reading_of(arguments: Arguments) -> Reading:
    if arguments.new_ids is not None and (arguments.id or not arguments.new_ids.strip()):
        raise InputError("--new-ids names a new column for made ids; give it a name, and leave --id out")
    dialect = dialect_of(
        encoding=arguments.encoding,
        delimiter=arguments.delimiter,
        quoting=arguments.quoting,
        header_line=arguments.header_line,
        no_header=arguments.no_header,
        records=arguments.records,
    )
    return Reading(
        format=arguments.format,
        options=dict(arguments.option),
        dialect=dialect,
        id_col=arguments.id,
        set_aside_bad=arguments.bad_records,
        columns=tuple(arguments.column),
        new_ids=arguments.new_ids,
    )


def writing_of(arguments: Arguments) -> Writing:
    kind, compression = arguments.output_format or Writing.format, arguments.compression
    if arguments.escape_formulas and kind != "csv":
        raise InputError(f"--escape-formulas is for CSV, not {kind}; add --output-format csv")
    if compression and (kind in folders.FORMATS or arguments.output_table):
        raise InputError("--compression is for files, and a table has its own setting; leave it out")
    if (kind, compression) == ("csv", "zstd"):
        raise InputError("CSV is not written with zstd; pass --compression gzip, or --output-format jsonl")
    if getattr(arguments, "keep_files", False) and (
        arguments.partition_by or arguments.output_table or kind in folders.FORMATS
    ):
        raise InputError("--keep-files lays the rows out as INPUT has them, so it goes with no table or --partition-by")
    return Writing(kind, arguments.partition_by, arguments.escape_formulas, compression)
