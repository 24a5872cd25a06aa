"""What an input's files hand on to the output, beyond the rows' values."""

from __future__ import annotations

from dataclasses import dataclass, field

import pyarrow as pa

from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.formats.columnar.footers import SPARK_SCHEMA
from spark_bcs.io.formats.records import Dialect
from spark_bcs.values.columns import helper_name

# Columns that travel with the rows, and are not written: a row's line of JSON, its file, and its place in that.
JSON_LINE, FILE, PLACE = map(helper_name, ("json", "file", "place"))


@dataclass(frozen=True)
class Origin:
    fields: dict[str, pa.Field] = field(default_factory=dict)  # the columns that Spark would store in another way
    categories: dict[str, pa.Array] = field(default_factory=dict)  # of dictionary columns, in their order
    metadata: dict[bytes, bytes] = field(default_factory=dict)  # of the schema, such as pandas' and Hugging Face's
    in_line: frozenset[str] | None = None  # with JSON_LINE: the columns that it has already
    files: list[str] | None = None  # with FILE and PLACE: all input files
    root: str = ""  # the folder that their names start from
    dialect: Dialect | None = None  # of CSV or TSV files that are written again as they were

    @property
    def needs_pyarrow(self) -> bool:
        """Whether Spark's own Parquet writer would lose some of this."""
        return bool(self.fields or self.metadata.keys() - {SPARK_SCHEMA})

    def ordered_categories(self, column: str) -> list[object]:
        """Empty unless the column has categories with an order of their own."""
        is_ordered = column in self.categories and self.fields[column].type.ordered
        return self.categories[column].to_pylist() if is_ordered else []

    def id_type(self, column: str) -> pa.DataType | None:
        """The type for results that list this column's values; None if Spark's own will do."""
        if column not in self.fields:
            return None
        kind = self.fields[column].type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return None if kind == arrow_types.carried(arrow_types.plain(kind)) else kind
