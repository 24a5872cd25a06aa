"""Real text with natural duplicates, from Debian 12's packages. They need its package lists (`apt-get update`)."""

from __future__ import annotations

import html
import itertools
import re
import subprocess
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.corpora import DATA

_FILE_ROWS = 5000
_MARKUP = re.compile(r"<(script|style)\b.*?</\1>|<[^>]*>", re.DOTALL)


def linux() -> Path:
    """Two source trees, one file a document."""
    return _corpus("linux", ["linux-source-6.1", "linux-source-6.12"], _source_files)


def manuals() -> Path:
    """The visible text of HTML pages."""
    return _corpus("manuals", ["rust-doc", "openjdk-17-doc", "python3.11-doc", "postgresql-doc-15"], _pages)


def _source_files(unpacked: Path) -> Iterator[str]:
    with tarfile.open(next(unpacked.glob("usr/src/linux-source-*.tar.xz")), "r|xz") as archive:
        for member in archive:
            file = archive.extractfile(member) if member.isfile() else None
            if file:
                yield file.read().decode(errors="replace")


def _pages(unpacked: Path) -> Iterator[str]:
    for page in sorted(unpacked.rglob("*.html")):
        if not page.is_symlink() and page.is_file():
            yield " ".join(html.unescape(_MARKUP.sub(" ", page.read_text(errors="replace"))).split())


def _unpacked(package: str, scratch: Path) -> Path:
    subprocess.run(["apt-get", "download", "-qq", package], cwd=scratch, check=True)
    subprocess.run(["dpkg-deb", "--extract", next(scratch.glob(f"{package}_*.deb")), scratch / package], check=True)
    return scratch / package


def _corpus(name: str, packages: list[str], texts_in: Callable[[Path], Iterator[str]]) -> Path:
    folder = DATA / name
    if folder.exists():
        return folder
    DATA.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=DATA) as scratch:
        unfinished = Path(scratch, "rows")
        unfinished.mkdir()
        texts = itertools.chain.from_iterable(texts_in(_unpacked(package, Path(scratch))) for package in packages)
        for number, piece in enumerate(iter(lambda: list(itertools.islice(texts, _FILE_ROWS)), [])):
            table = pa.table({"id": range(number * _FILE_ROWS, number * _FILE_ROWS + len(piece)), "text": piece})
            pq.write_table(table, unfinished / f"{number:03}.parquet", use_dictionary=False)
        return unfinished.rename(folder)
