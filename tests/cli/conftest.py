import json
from types import SimpleNamespace

import pytest

from spark_bcs.cli import main

NOTES = [
    {"id": "007", "text": "the cat sat on the mat", "stars": "9", "shop": "a"},
    {"id": "7", "text": "The cat sat on the mat!", "stars": "10", "shop": "b"},
    {"id": "8", "text": "a dog", "stars": "1", "shop": "a"},
]


@pytest.fixture
def command(spark, tmp_path, capsys):
    """Runs in this process, on the tests' Spark. `@name` is a path in the test's folder."""
    (tmp_path / "notes.jsonl").write_text("".join(json.dumps(note) + "\n" for note in NOTES))

    def run(*arguments, status=0):
        words = [
            word for argument in arguments for word in (argument.split() if isinstance(argument, str) else argument)
        ]
        found = main([f"{tmp_path}/{word[1:]}" if word.startswith("@") else word for word in words])
        out, err = capsys.readouterr()
        assert found == status, err
        assert not list(tmp_path.glob(".*unfinished*"))
        return SimpleNamespace(out=out, err=err)

    return run
