"""Commands in a random order, each on the last one's output as it stands, against the brute force."""

import csv
import json
import os
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_bcs.cli import main
from tests import brute

FIRST_SEED = 100 * int(os.environ.get("SPARK_BCS_TEST_SEED", "0"))
LAYOUTS = ["", "--output-format jsonl", "--output-format csv", "--output-format jsonl --compression gzip"]


def stored(folder):
    """The rows of every data file below the folder, with the split that a file's folder names."""
    found = []
    for file in (one for one in sorted(folder.rglob("*")) if one.is_file() and one.name[0] not in "._"):
        if ".parquet" in file.suffixes:
            rows = pq.ParquetFile(file).read().to_pylist()
        else:
            text = pa.input_stream(str(file)).read().decode()
            rows = csv.DictReader(text.splitlines()) if ".csv" in file.suffixes else map(json.loads, text.splitlines())
        named = dict(part.split("=") for part in file.parent.relative_to(folder).parts if "=" in part)
        found += [{**row, **named, "in split folder": "split" in named} for row in rows]
    return found


class Chain:
    """`texts` is what the brute force expects in the folder `last`, in the order in which a command takes them."""

    def __init__(self, seed, folder):
        self.chance, self.folder, self.steps = random.Random(seed), folder, []
        self.pages = [f"{one[:900]}. {one[900:]}".strip() for one in brute.pages(seed, 130, lengths=(60, 200))]
        self.ids = self.chance.sample(range(1000, 10_000), len(self.pages))
        self.last, self.texts = self.fresh(60)
        self.first_source, self.is_split = set(), False

    def fresh(self, count):
        texts = dict(sorted((self.ids.pop(), self.pages.pop()) for _ in range(count)))
        path = self.folder / f"fresh{len(self.ids)}.parquet"
        pq.write_table(pa.table({"id": list(texts), "text": list(texts.values())}), path)
        return path, texts

    def run(self, words, layouts=(*LAYOUTS, "--keep-files"), rows="kept"):
        out = self.folder / f"out{len(self.steps)}"
        self.steps.append(
            f"{words} {self.chance.choice(layouts)}".replace("IN", str(self.last)).replace("OUT", str(out))
        )
        assert main(self.steps[-1].split()) == 0, self.steps
        self.last, found = out / rows, stored(out / rows)
        assert sorted((int(row["id"]), row["text"]) for row in found) == sorted(self.texts.items()), self.steps

        def place(row):
            is_test = row["in split folder"] and row["split"] == "test"
            return int(row["id"]) not in self.first_source, not is_test, int(row["id"])

        self.texts = {int(row["id"]): row["text"] for row in sorted(found, key=place)}
        self.first_source = set()
        return found

    def without_duplicates(self, texts, threshold):
        removed, _ = brute.verdicts({name: brute.as_fields(text) for name, text in texts.items()}, threshold)
        return {name: text for name, text in texts.items() if name not in {one[0] for one in removed}}

    def dedup(self):
        threshold = self.chance.choice([0.7, 0.95, 1])
        self.texts = self.without_duplicates(self.texts, threshold)
        self.run(f"dedup IN OUT --recall 1 --threshold {threshold}")

    def mix(self):
        path, texts = self.fresh(12)
        sources = self.chance.sample([("IN", self.texts), (path, texts)], 2)
        self.texts = self.without_duplicates({**sources[0][1], **sources[1][1]}, 0.95)
        self.first_source = set(sources[0][1])
        self.run(f"mix OUT --recall 1 --threshold 0.95 --source z={sources[0][0]} --source a={sources[1][0]}", LAYOUTS)

    def trim(self):
        self.texts = brute.trimmed(self.texts, "text:100")
        self.run("trim IN OUT --shingle text:100")

    def decontaminate(self):
        rarest = min(" ".join(self.texts.values()).split(), key=" ".join(self.texts.values()).count)
        words = next(text for text in self.texts.values() if rarest in text).split()
        item = " ".join(words[max(words.index(rarest) - 6, 0) :][:12]) if rarest in words else rarest
        (self.folder / "items.txt").write_text(item)
        found = {row for row, _, _ in brute.contained(self.texts, {0: item}, 1)}
        self.texts = {name: text for name, text in self.texts.items() if name not in found}
        self.run(f"decontaminate IN OUT --items {self.folder}/items.txt --threshold 1")

    def split(self):
        if self.is_split:
            return self.pairs()
        self.is_split, sets = True, {name: brute.shingles(text, "word:5") for name, text in self.texts.items()}
        layouts = [*LAYOUTS, *(f"{one} --partition-by split" for one in LAYOUTS)]
        found = self.run("split IN OUT --recall 1 --threshold 0.95 --weights train=1,test=1", layouts, rows="")
        sides = {int(row["id"]): row["split"] for row in found}
        assert all(sides[first] == sides[second] for first, second, _ in brute.pairs(sets, 0.95)), self.steps

    def pairs(self):
        out = self.folder / "pairs"
        assert main(["pairs", str(self.last), str(out), "--recall", "1", "--overwrite"]) == 0, self.steps
        found = {(*sorted((int(row["id_a"]), int(row["id_b"]))), row["jaccard"]) for row in stored(out)}
        assert found == brute.pairs({name: brute.shingles(text) for name, text in self.texts.items()}, 0.8), self.steps

    def index(self):
        """Every row then matches itself."""
        index, out = self.folder / "index", self.folder / "matched"
        assert main(["index", str(self.last), str(index), "--overwrite"]) == 0, self.steps
        assert main(["dedup", str(self.last), str(out), "--against", str(index), "--overwrite"]) == 0, self.steps
        assert len(stored(out / "removed")) == len(self.texts), self.steps


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(1, 12))])
def test_each_output_is_the_next_commands_input(spark, tmp_path, seed):
    chain = Chain(FIRST_SEED + seed, tmp_path)
    steps = [chain.dedup, chain.mix, chain.mix, chain.trim, chain.decontaminate, chain.split, chain.split, chain.index]
    for step in chain.chance.sample(steps, len(steps)):
        step()
