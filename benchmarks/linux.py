"""Real text with natural duplicates: two Linux source trees from Debian, one file a document."""

from __future__ import annotations

import itertools
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.corpora import DATA

PACKAGES = ("linux-source-6.1", "linux-source-6.12")
_FILE_ROWS = 5000


def _texts(package: str, scratch: Path) -> Iterator[str]:
    subprocess.run(["apt-get", "download", "-qq", package], cwd=scratch, check=True)
    subprocess.run(["dpkg-deb", "--extract", next(scratch.glob(f"{package}_*.deb")), scratch], check=True)
    with tarfile.open(scratch / "usr" / "src" / f"{package}.tar.xz", "r|xz") as archive:
        for member in archive:
            file = archive.extractfile(member) if member.isfile() else None
            if file:
                yield file.read().decode(errors="replace")


def corpus() -> Path:
    """Needs Debian 12's package lists (`apt-get update`)."""
    folder = DATA / "linux"
    if folder.exists():
        return folder
    DATA.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=DATA) as name:
        unfinished = Path(name, "rows")
        unfinished.mkdir()
        texts = itertools.chain.from_iterable(_texts(package, Path(name)) for package in PACKAGES)
        for number, piece in enumerate(iter(lambda: list(itertools.islice(texts, _FILE_ROWS)), [])):
            table = pa.table({"id": range(number * _FILE_ROWS, number * _FILE_ROWS + len(piece)), "text": piece})
            pq.write_table(table, unfinished / f"{number:03}.parquet", use_dictionary=False)
        return unfinished.rename(folder)
