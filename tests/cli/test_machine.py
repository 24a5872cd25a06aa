"""Containers and Windows. Neither is at hand, so their files and path rules are laid out here."""

import ntpath
import os
from types import SimpleNamespace

import pytest

from spark_bcs.cli import session
from spark_bcs.cli.entry import build_parser
from spark_bcs.engine import files, machine
from spark_bcs.engine.files import paths
from spark_bcs.engine.spark import fitting
from spark_bcs.io import locations

GIB = 1 << 30


@pytest.mark.parametrize(
    ("groups", "limits", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": 8 * GIB}, 3, 8),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
        ("0::/pod/job", {"pod/cpu.max": "400000 100000", "pod/job/memory.max": 9 * GIB, "pod/memory.max": "max"}, 4, 9),
        ("0::/", {"memory.max": 6 * GIB}, 4, 6),
        ("0::/", {"memory.max": GIB, "cpu.max": "50000 100000"}, 1, 1),
        (
            "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": 4 * GIB},
            2,
            4,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64, 256),
    ],
)
def test_spark_is_fitted_to_the_container(tmp_path, monkeypatch, groups, limits, cores, memory):
    written = {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{name}": value for name, value in limits.items()}}
    for name, value in written.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    host = SimpleNamespace(
        sched_getaffinity=lambda _: range(64), sysconf={"SC_PAGE_SIZE": GIB, "SC_PHYS_PAGES": 256}.get
    )
    monkeypatch.setattr(machine, "os", host)
    assert session.Where().chosen_master == f"local[{cores}]"
    heap = int(fitting.local_conf(None)["spark.driver.memory"][:-1]) / 1024
    assert machine.memory() == memory * GIB
    assert heap + cores <= memory or (cores, heap) == (1, 0.5)


@pytest.fixture
def windows(monkeypatch):
    system = SimpleNamespace(path=ntpath, getcwd=lambda: r"C:\work", scandir=os.scandir, stat=os.stat)
    for module in (paths, locations):
        monkeypatch.setattr(module, "os", system)


@pytest.mark.parametrize(
    ("given", "address", "local"),
    [
        (r"C:\data\my docs", "file:/C:/data/my docs", "C:/data/my docs"),
        ("c:/data", "file:/c:/data", "c:/data"),
        ("file:///C:/data", "file:/C:/data", "C:/data"),
        (r"\\server\share\docs", "file:////server/share/docs", "//server/share/docs"),
        ("s3a://bucket/data", "s3a://bucket/data", None),
    ],
)
def test_a_windows_path_is_no_uri(windows, given, address, local):
    assert files.ArrowFiles().resolve(given) == address
    assert files.local_path(address) == local


def test_windows_paths_are_compared_and_take_patterns(windows):
    arguments, system = build_parser().parse_args(["dedup", r"C:\data\*.csv", r"C:\data"]), files.ArrowFiles()
    assert arguments.input == "C:/data/*.csv"
    read = locations.read_through(system, "the input", r"C:\data\a.csv")
    locations.refuse_overlaps(read, [locations.of_path(system, "output", r"D:\data")])
    with pytest.raises(ValueError, match="output holds the input"):
        locations.refuse_overlaps(read, [locations.of_path(system, "output", r"c:\DATA")])
