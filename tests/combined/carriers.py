"""Running a case: through the library on a frame, or through the command on a file. Results come back as dicts."""

import csv
import json

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from spark_bcs.io.inputs.parsed import spark_type
from tests.combined.cases import CONVERSATIONS, TEXTS
from tests.combined.truth import KNOWN, THRESHOLDS, elements, item, records, sketch_of

COMPARED = {"nested text": ["meta.body"], "two columns": ["first", "second"]}
TYPES = {"quality": pa.float64(), "reviewed": pa.bool_(), "language": pa.string()}


def turns(record, kind):
    if record["first"] is None:
        return None
    is_in_parts = kind == "uneven conversation" and record["n"] % 2
    answer = [{"type": "text", "text": record["second"]}] if is_in_parts else record["second"]
    return [{"role": "user", "content": record["first"]}, {"role": "assistant", "content": answer}]


def values(record, kind):
    first = record["first"]
    if kind in CONVERSATIONS:
        return {"value": turns(record, kind)}
    if kind == "sketches":
        return {"value": sketch_of(tuple(elements(record, kind)))}
    if kind not in TEXTS:
        return {"value": first and elements(record, kind)}
    return {
        "text": {"value": first},
        "binary text": {"value": first and first.encode()},
        "nested text": {"meta": {"body": first, "size": record["n"]}},
        "two columns": {"first": first, "second": record["second"]},
    }[kind]


def as_table(rows):
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    try:
        return pa.table({name: pa.array(some, TYPES.get(name)) for name, some in columns.items()})
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # uneven turns, which Hugging Face stores as JSON
        return as_table([{**row, "value": row["value"] and list(map(json.dumps, row["value"]))} for row in rows])


class Carrier:
    def __init__(self, case, spark, folder):
        self.case, self.spark, self.folder = case, spark, folder
        self.compared = COMPARED.get(case.value, ["value"])
        self.options = {name: value for name, value in case.given.items() if name not in ("ids", "limit_scale")}
        if "work_dir" in self.options:
            self.options["work_dir"] = str(folder / "work")
        if case.command not in ("rank", "decontaminate", "trim"):
            self.options.setdefault("recall", 0.999999)
        if case.command == "rank":
            self.options.setdefault("k", 10)
        if case.command == "sweep":
            self.options["thresholds"] = THRESHOLDS
        self.of_index = {name: one for name, one in self.options.items() if name in self.FIXED_BY_AN_INDEX}

    FIXED_BY_AN_INDEX = ("threshold", "recall", "shingle", "seed", "num_bits", "roles", "join_columns", "group_by")

    def rows(self, start=0, stop=None, value=None):
        """Backwards, unless a row's place stands for its id."""
        ids, found = self.case.given.get("ids"), []
        for record in records()[start:stop]:
            own_id = {} if ids == "none" else {"id": f"r{record['n']:03}" if ids else record["n"]}
            compared = values(record, self.case.value) if value is None else {"value": value(record, self.case.value)}
            found.append({**own_id, "n": record["n"], **compared, **{name: record[name] for name in TYPES}})
        return found if ids == "none" else found[::-1]

    def number(self, row_id):
        return int(str(row_id).removeprefix("r"))

    def listed(self, rows, *names):
        """The named columns, with each id as its row's number."""
        is_id = [name not in ("jaccard", "containment", "rank", "threshold", "removed") for name in names]
        return [tuple(self.number(row[n]) if own else row[n] for n, own in zip(names, is_id)) for row in rows]


class Library(Carrier):
    def frame(self, rows):
        kind = self.case.carrier
        if kind == "pandas":
            return pytest.importorskip("pandas").DataFrame(rows)
        table = as_table(rows)
        if kind == "spark":
            return self.spark.createDataFrame(table.to_pylist(), spark_type(pa.struct(table.schema)))
        if kind == "dataset":
            return pytest.importorskip("datasets").Dataset(table)
        return table if kind == "arrow" else pytest.importorskip("polars").from_arrow(table)

    def dicts(self, result):
        kind = self.case.carrier
        if kind == "spark":
            return [row.asDict(recursive=True) for row in result.collect()]
        if kind == "pandas":
            return result.astype(object).where(result.notna(), None).to_dict("records")
        return getattr(result, {"arrow": "to_pylist", "polars": "to_dicts", "dataset": "to_list"}[kind])()

    def call(self, function, *frames, **more):
        options = {**self.options, **more}
        if function is bcs.find_duplicates:
            options.pop("count_col", None)
        return self.dicts(function(*frames, self.column, **options))

    @property
    def column(self):
        return self.compared if len(self.compared) > 1 else self.compared[0]

    def run(self):
        """The rows that stay, if the command gives some, and what it lists."""
        command, df = self.case.command, self.frame(self.rows())
        if command in ("dedup", "against rows", "against an index"):
            more = {}
            if command != "dedup":
                df, more["against"] = self.frame(self.rows(KNOWN)), self.frame(self.rows(0, KNOWN))
            if command == "against an index":
                more["against"] = bcs.SketchIndex.build(
                    more["against"], self.column, self.folder / "i", **self.of_index
                )
            return self.call(bcs.deduplicate, df, **more), self.call(bcs.find_duplicates, df, **more)
        if command == "decontaminate":
            frames, more = (df, self.frame(self.rows(0, KNOWN, item))), {"item_column": "value"}
            return self.call(bcs.decontaminate, *frames, **more), self.call(bcs.find_contained, *frames, **more)
        if command == "rank":
            return None, self.call(bcs.rank, df, self.frame(self.rows(0, KNOWN)))
        if command in ("split", "trim"):
            return self.call(getattr(bcs, command), df), None
        return None, self.call({"pairs": bcs.similar_pairs, "cluster": bcs.cluster, "sweep": bcs.sweep}[command], df)


class Command(Carrier):
    def saved(self, name, rows):
        path = self.folder / f"{name}.{self.case.carrier}"
        if self.case.carrier == "jsonl":
            path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        elif self.case.carrier == "csv":
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([list(rows[0]), *(row.values() for row in rows)])
        else:
            (pq.write_table if self.case.carrier == "parquet" else pyarrow.feather.write_feather)(as_table(rows), path)
        return str(path)

    def number(self, row_id):
        if self.case.given.get("ids") != "none":
            return super().number(row_id)
        return int(row_id.rpartition(":")[2]) - (2 if self.case.carrier == "csv" else 1)

    def flags(self, options):
        found = [word for name in self.compared for word in ("--column", name)]
        for name, value in options.items():
            flag = name.replace("_", "-")
            if name == "snapshot":
                found += [f"--{flag}", "yes" if value else "no"]
            elif isinstance(value, bool):
                found.append(f"--{flag}" if value else f"--no-{flag}")
            else:
                found += [f"--{flag}", ",".join(map(str, value)) if isinstance(value, list) else str(value)]
        return found

    def read(self, *names):
        return [row for name in names for row in pq.read_table(self.folder / "out" / name).to_pylist()]

    def run(self):
        command, out, flags = self.case.command, str(self.folder / "out"), self.flags(self.options)
        known = self.saved("known", self.rows(0, KNOWN, item if command == "decontaminate" else None))
        rows = self.saved("in", self.rows(KNOWN if command == "mix" or command.startswith("against") else 0))
        if command == "against an index":
            assert main(["index", known, str(self.folder / "i"), *self.flags(self.of_index)]) == 0
        words = {
            "mix": ["mix", out, *flags, "--source", f"z={known}", "--source", f"a={rows}"],
            "against rows": ["dedup", rows, out, *flags, "--against", known],
            "against an index": ["dedup", rows, out, *flags, "--against", str(self.folder / "i")],
            "rank": ["rank", rows, out, *flags, "--queries", known],
            "decontaminate": ["decontaminate", rows, out, *flags, "--items", known, "--item-column", "value"],
        }
        assert main(words.get(command, [command, rows, out, *flags])) == 0
        if command in ("pairs", "cluster", "rank", "sweep"):
            return None, self.read("steps" if command == "sweep" else "")
        if command in ("split", "trim"):
            return self.read("kept" if command == "trim" else ""), None
        return self.read(*(("kept/z", "kept/a") if command == "mix" else ("kept",))), self.read("removed")
