import contextlib
import os
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_bcs.errors import InputError
from spark_bcs.io.formats.columnar import arrow_files, read_ahead, row_groups

ROWS = 1000


def tells_descriptors():
    with pa.OSFile(__file__) as file, contextlib.suppress(AttributeError):
        return file.fileno() >= 0


works = pytest.mark.skipif(not tells_descriptors(), reason="with this pyarrow nothing is read ahead")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(row_groups, "BATCH_BYTES", 6000)
    write(tmp_path / "a.parquet", "a")
    return tmp_path / "a.parquet"


def write(path, letter):
    texts = [f"{letter * 50}{row:04}" for row in range(ROWS)]
    pq.write_table(pa.table({"text": texts}), path, row_group_size=40, compression="none")


def wait():
    read_ahead._threads[-1].join()


def waiting_rows():
    return sum(len(batch) for some in read_ahead._unpacked.values() for one in some for batch in one.batches)


def read(path, pieces=1):
    size, found = path.stat().st_size, []
    for piece in range(pieces):
        with pa.OSFile(str(path)) as file:
            split = size * piece // pieces, size * (piece + 1) // pieces
            for lines, texts in arrow_files.rows_of(file, "a", "parquet", pa.schema([("text", pa.string())]), *split):
                found += zip(lines.to_pylist(), texts.to_pylist())
    return found


def expected(letter):
    return [(row + 1, f"{letter * 50}{row:04}") for row in range(ROWS)]


@works
@pytest.mark.parametrize("pieces", [1, 2, 7])
@pytest.mark.parametrize(("most_bytes", "least", "most"), [(30_000, 200, 600), (1 << 20, ROWS, ROWS)])
def test_the_reader_gives_each_row_once_and_in_order(path, most_bytes, least, most, pieces):
    with read_ahead.of(str(path.parent), most_bytes):
        wait()
        ahead = waiting_rows()
        assert least <= ahead <= most
        assert read(path, pieces) == expected("a")
        assert waiting_rows() <= (0 if pieces == 1 else ahead - 1)
        assert read(path) == expected("a")
    assert not read_ahead._unpacked


@works
def test_a_file_that_was_rewritten_meanwhile_is_read_anew(path):
    with read_ahead.of(str(path), 1 << 20):
        wait()
        assert waiting_rows() == ROWS
        before = path.stat()
        write(path, "b")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 1))
        assert path.stat().st_size == before.st_size
        assert read(path) == expected("b")


def test_a_fault_is_left_for_the_reader_to_report(path, capfd):
    path.write_bytes(path.read_bytes()[:-100])
    with read_ahead.of(str(path), 1 << 20), pytest.raises(InputError, match="damaged, cut off or not parquet"):
        wait()
        read(path)
    assert capfd.readouterr().err == ""


def test_a_pipe_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "a.parquet")
    with read_ahead.of(str(tmp_path), 1 << 20):
        read_ahead._threads[-1].join(30)
        assert not read_ahead._threads[-1].is_alive()


@works
def test_its_thread_imports_nothing_while_the_command_does(path):
    program = (
        "import sys; from spark_bcs.io.formats.columnar import read_ahead\n"
        "before = set(sys.modules); read_ahead._unpack(sys.argv[1], 1 << 20)\n"
        "print(len(read_ahead._unpacked), set(sys.modules) - before, {'pandas', 'pyspark'} & before)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, str(path)], text=True) == "1 set() set()\n"


@pytest.mark.parametrize("nested", [False, True])
def test_a_long_value_that_is_stored_once_does_not_swell_a_batch(tmp_path, monkeypatch, nested):
    monkeypatch.setattr(row_groups, "BATCH_BYTES", 1 << 20)
    values = [letter * 10_000 for letter in "abc"] * 1000
    table = pa.table({"context": [[one] for one in values] if nested else values})
    pq.write_table(table, tmp_path / "a.parquet")
    found = list(row_groups.batches(row_groups.opened(tmp_path / "a.parquet"), [0]))
    assert pa.Table.from_batches(found).to_pydict() == table.to_pydict()
    assert max(batch.nbytes for batch in found) < 1.1 * (1 << 20) and len(found) < 40
    with read_ahead.of(str(tmp_path), 4 << 20):
        wait()
        assert waiting_rows() == 0
