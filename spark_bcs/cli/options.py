"""The values of the flags that commands share, and what they mean. Each command adds its own in a subclass."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from spark_bcs.cli.session import Where
from spark_bcs.corpus.settings import OPTIONS, Settings
from spark_bcs.engine.installation import read_properties
from spark_bcs.errors import InputError, whole_number
from spark_bcs.io.formats.records import Dialect
from spark_bcs.io.inputs.corpus import ReadOptions
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.lake import folders
from spark_bcs.lake.catalog import TABLE_PREFIX
from spark_bcs.names import path_parts

TREE = "files"  # the format in which each file is a row
# The flags that say how an input is read, and can be written into a report. The values of --option may be secret.
_DIALECT_FLAGS = ("encoding", "delimiter", "quoting", "header_line", "no_header", "records")
READING_FLAGS = ("column", "id", "new_ids", "format", "bad_records", *_DIALECT_FLAGS)


class Input(NamedTuple):
    """A path or a table that a command reads rows from, and its format if a flag gives that."""

    name: str
    format: str | None


@dataclass(frozen=True)
class Options:
    """A field has the name of its flag. Where a command lacks the flag, or the user left it out, it has its default."""

    # Whether OUTPUT is a folder that the command replaces whole.
    replaces_output: ClassVar[bool] = True

    command: str
    input: str | None = None
    column: list[str] = field(default_factory=list)
    id: str | None = None
    new_ids: str | None = None
    format: str | None = None
    option: list[tuple[str, str]] = field(default_factory=list)
    encoding: str | None = None
    delimiter: str | None = None
    quoting: str | None = None
    header_line: int | None = None
    no_header: bool = False
    records: str | None = None
    bad_records: bool = False

    output: str | None = None
    output_format: str | None = None
    compression: str | None = None
    output_table: str | None = None
    partition_by: tuple[str, ...] = ()
    escape_formulas: bool = False
    overwrite: bool = False
    keep_files: bool = False
    in_place: bool = False

    given: dict[str, Any] = field(default_factory=dict)  # the flags of `Settings` that have a value
    group_by: list[str] | None = None
    snapshot: str | None = None

    against: list[str] | None = None
    against_column: list[str] = field(default_factory=list)
    against_id: str | None = None
    batch: str | None = None
    within: bool = True

    engine: str = "auto"
    master: str | None = None
    remote: str | None = None
    conf: list[tuple[str, str]] = field(default_factory=list)
    properties_file: str | None = None
    work_dir: str | None = None
    verbose: bool = False

    def check(self) -> None:
        """Refuses what can be refused before an engine starts."""
        self.where()
        self.settings()
        self.reading()
        self.writing()

    def readings(self) -> list[ReadOptions]:
        """Every way in which rows are read."""
        return [self.reading()]

    def reading_of(self, name: str) -> ReadOptions:
        """For one of `inputs`."""
        return self.reading()

    def inputs(self) -> list[Input]:
        """Everything that rows are read from."""
        return [Input(name, self.reading().kind) for name in (self.input, *(self.against or ())) if name is not None]

    def input_paths(self) -> list[str]:
        pathless = () if all(one.lists_files for one in self.readings()) else ("-",)
        return [name for name, _ in self.inputs() if name not in pathless and not name.startswith(TABLE_PREFIX)]

    def written_paths(self) -> dict[str, str]:
        """By their names in a message."""
        given = {"output": self.output, "the work folder": self.work_dir}
        return {role: path for role, path in given.items() if path is not None}

    @property
    def has_report_beside_output(self) -> bool:
        """Whether the rows go straight into OUTPUT, and so the reports into a folder beside it."""
        return self.command in ("split", "pairs", "cluster", "rank", "compress") and not self.output_table

    @property
    def uses_catalog(self) -> bool:
        return bool(self.output_table) or any(name.startswith(TABLE_PREFIX) for name, _ in self.inputs())

    def settings(self, **defaults: Any) -> Settings:
        """`defaults` hold where no flag is given."""
        return Settings(**{name: value for name, value in {**defaults, **self.given}.items() if name in OPTIONS})

    def where(self) -> Where:
        if self.master and self.remote:
            raise InputError("both --master and --remote are given; give one")
        from_file = read_properties(self.properties_file) if self.properties_file else {}
        return Where(self.master, self.remote, {**from_file, **dict(self.conf)})

    def reading(self) -> ReadOptions:
        if self.new_ids is not None and (self.id or not self.new_ids.strip()):
            raise InputError("--new-ids names a new column for made ids; give it a name, and leave --id out")
        dialect = dialect_of(
            encoding=self.encoding,
            delimiter=self.delimiter,
            quoting=self.quoting,
            header_line=self.header_line,
            no_header=self.no_header,
            records=self.records,
        )
        return ReadOptions(
            format=self.format,
            options=dict(self.option),
            dialect=dialect,
            id_col=self.id,
            set_aside_bad=self.bad_records,
            columns=tuple(self.column),
            new_ids=self.new_ids,
        )

    def writing(self) -> WriteOptions:
        """Where the kept rows go back to being files, the tables beside them are Parquet."""
        kind, compression = self.output_format or WriteOptions.format, self.compression
        if kind == TREE:
            if any(one.kind != TREE for one in self.readings()):
                raise InputError("--output-format files copies the files that --format files reads; pass that too")
            if self.partition_by or self.output_table or self.keep_files or compression:
                raise InputError("--output-format files copies each file as it is; leave the other output flags out")
            kind = WriteOptions.format
        if self.escape_formulas and kind != "csv":
            raise InputError(f"--escape-formulas is for CSV, not {kind}; add --output-format csv")
        if compression and (kind in folders.FORMATS or self.output_table):
            raise InputError("--compression is for files, and a table has its own setting; leave it out")
        if (kind, compression) == ("csv", "zstd"):
            raise InputError("CSV is not written with zstd; pass --compression gzip, or --output-format jsonl")
        if self.keep_files and (self.partition_by or self.output_table or kind in folders.FORMATS):
            raise InputError(
                "--keep-files lays the rows out as INPUT has them, so it goes with no table or --partition-by"
            )
        return WriteOptions(kind, self.partition_by, self.escape_formulas, compression)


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
