"""Each of Spark's types, with awkward and random values, is written in each format and read back."""

import datetime
import decimal
import math
import random
import struct

import pytest
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs import InputError
from spark_bcs.cli import main
from spark_bcs.io.outputs.output_formats import FORMATS, WriteOptions
from tests.helpers import configured

FILE_FORMATS = [name for name in FORMATS if name not in ("delta", "iceberg")]
ROWS = 60
PIECES = [*"\"',;\\ \t\r\n#=é😀\0\x1f\u2028\ufeff", "\r\n", "NULL", "null", "NaN", "007", '""', "\\N", "word"]
EDGES = [math.nan, math.inf, -math.inf, -0.0, 0.1]


def integers(bits):
    return lambda draw: draw.choice([-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, draw.getrandbits(bits - 1), 0])


def fractions(code):
    return lambda draw: draw.choice([*EDGES, *struct.unpack(f"3{code}", draw.randbytes(3 * struct.calcsize(code)))])


def moments(draw):
    """As microseconds, since Python's own conversions of old times depend on the machine."""
    return draw.choice([draw.randrange(-(6 * 10**16), 25 * 10**16), draw.randrange(-(4 * 10**15), 4 * 10**15), 1, -1])


def strings(draw):
    return "".join(draw.choices(PIECES, k=draw.randrange(4)))


PLAIN = {
    "boolean": lambda draw: draw.random() < 0.5,
    "tinyint": integers(8),
    "smallint": integers(16),
    "int": integers(32),
    "bigint": integers(64),
    "float": fractions("f"),
    "double": fractions("d"),
    "decimal(38,18)": lambda draw: decimal.Decimal(f"{draw.randrange(-(10**38) + 1, 10 ** draw.choice([1, 38]))}e-18"),
    "string": strings,
    "binary": lambda draw: draw.randbytes(draw.choice([0, 1, 90])),
    "interval day to second": lambda draw: datetime.timedelta(microseconds=draw.randrange(-(10**15), 10**15)),
}
DERIVED = {
    "time": "timestamp_micros(moment)",
    "local": "cast(timestamp_micros(moment) as timestamp_ntz)",
    "day": "date_from_unix_date(int(moment div 86400000000))",
    "months": "make_ym_interval(0, c2)",
    "list": "if(c0, array(c8, null, c8), null)",
    "record": "named_struct('when', timestamp_micros(moment), 'none', c8, 'bytes', c9, 'deep', array(array(c6)))",
    "by_name": "map(coalesce(c8, ''), timestamp_micros(moment))",
}
KEYS = {
    "bigint": "id",
    "date": "date'2020-02-29'",
    "timestamp": "timestamp_micros(id)",
    "binary": "x'00ff'",
    "double": "0.5d",
}


@pytest.fixture(scope="module")
def every_type(spark):
    draw = random.Random(0)
    makers = [*PLAIN.values(), moments]
    values = [
        (row, f"t{row}", *(None if draw.random() < 0.1 else make(draw) for make in makers)) for row in range(ROWS)
    ]
    fields = ", ".join(f"c{number} {kind}" for number, kind in enumerate(PLAIN))
    df = spark.createDataFrame(values, f"id long, text string, {fields}, moment long")
    derived = {**DERIVED, **({"any": "parse_json(to_json(struct(c8, c4)))"} if int(spark.version[0]) > 3 else {})}
    vectors = [
        (row, Vectors.sparse(9, [row % 9], [0.1]) if row % 2 else Vectors.dense(row, 0.1)) for row in range(ROWS)
    ]
    df = df.selectExpr("*", *(f"{sql} as `{name}`" for name, sql in derived.items()))
    return df.join(spark.createDataFrame(vectors, ["id", "vector"]), "id").coalesce(1)


def written(spark, df, folder, output_format):
    df.createOrReplaceTempView("to_write")
    assert main(["dedup", "table:to_write", str(folder), "--output-format", output_format, "--no-excerpts"]) == 0
    return str(folder / "kept")


def read_back(spark, path, output_format, schema):
    """As docs/command.md says to."""
    if output_format != "csv":
        return spark.read.schema(schema).format(output_format.rstrip("l")).load(path)

    def is_encoded(kind):
        return (
            isinstance(kind, (T.BinaryType, T.ArrayType, T.MapType, T.StructType, VectorUDT))
            or kind.typeName() == "variant"
        )

    def decoded(name, kind):
        if not is_encoded(kind):
            return F.col(name)
        if isinstance(kind, T.BinaryType):
            return F.unbase64(name)
        wrapped = F.concat(F.lit('{"value":'), F.col(name), F.lit("}"))
        return F.from_json(wrapped, T.StructType([T.StructField("value", kind)]))["value"]

    cells = T.StructType(
        [T.StructField(one.name, T.StringType() if is_encoded(one.dataType) else one.dataType) for one in schema]
    )
    options = {
        "header": True,
        "multiLine": True,
        "escape": '"',
        "lineSep": "\n",
        "nullValue": "\uffff",
        "mode": "FAILFAST",
    }
    df = spark.read.schema(cells).options(**options).csv(path)
    return df.select([decoded(one.name, one.dataType).alias(one.name) for one in schema])


def shown(df):
    """Exact for every type, and the same in any time zone."""
    times = dict.fromkeys(["timestampFormat", "timestampNTZFormat"], "yyyy-MM-dd HH:mm:ss.SSSSSS")
    cells = [F.to_json(F.struct(name), {**times, "timeZone": "UTC"}).alias(name) for name in df.columns]
    return {(row.id, name): row[name] for row in df.select(cells).collect() for name in df.columns}


@pytest.mark.spark
@pytest.mark.parametrize("output_format", FILE_FORMATS)
def test_every_value_of_every_type_comes_back(spark, tmp_path, every_type, output_format):
    if output_format == "orc" and "any" in every_type.columns:
        with pytest.raises(InputError, match='cannot hold the variant in column "any"'):
            WriteOptions("orc").checked_for(every_type)
        every_type = every_type.drop("any")
    if output_format == "orc":
        with pytest.raises(InputError, match='"time" has a time in the last second before 1970'):
            WriteOptions("orc").refuse_lossy_values(every_type)
        every_type = every_type.where("moment is distinct from -1")
    with configured(spark, session_timeZone="Europe/Amsterdam"):
        path = written(spark, every_type, tmp_path / "out", output_format)
        found, expected = shown(read_back(spark, path, output_format, every_type.schema)), shown(every_type)
    assert {key: (found.get(key), value) for key, value in expected.items() if found.get(key) != value} == {}
    assert len(found) == len(expected) > ROWS / 2 * len(every_type.columns)


@pytest.mark.spark
@pytest.mark.parametrize("output_format", FILE_FORMATS)
def test_map_keys_of_any_type_and_columns_of_no_type(spark, tmp_path, output_format):
    maps = [f"array(map({key}, 1)) as by_{kind}" for kind, key in KEYS.items()]
    df = spark.range(1, 2).selectExpr("id", "'a' as text", "null as nothing", "array(null) as nothings", *maps)
    as_text = output_format in ("jsonl", "csv")
    fields = ", ".join(f"by_{kind} array<map<{'string' if as_text else kind}, int>>" for kind in KEYS)
    schema = spark.createDataFrame([], f"id long, text string, nothing string, nothings array<string>, {fields}").schema
    found = read_back(spark, written(spark, df, tmp_path / "out", output_format), output_format, schema)
    for kind, key in KEYS.items():
        stored = f"map_keys(by_{kind}[0])[0]"
        value = f"unbase64({stored})" if as_text and kind == "binary" else f"cast({stored} as {kind})"
        assert found.where(f"{value} = {key} and nothing is null and size(nothings) = 1").count() == 1, kind


def test_a_value_that_a_folders_name_cannot_hold_is_refused(spark, tmp_path, capsys):
    (tmp_path / "in.jsonl").write_text('{"text": "a", "lang": ""}\n')
    assert main(["dedup", f"{tmp_path}/in.jsonl", f"{tmp_path}/out", "--partition-by", "lang"]) == 2
    assert "turns into null" in capsys.readouterr().err
