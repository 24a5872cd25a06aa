"""Every benchmark, or those named, one after another and each in a process of its own."""

from __future__ import annotations

import subprocess
import sys
import time

from benchmarks import peers

NAMES = (
    "quality",
    "sparing",
    "speed",
    "sketches",
    "kinds",
    "skew",
    "scale",
    "compress",
    "tools",
    "engines",
    "kernels",
    "ranking",
    "shingles",
    "containment",
    "trimming",
    "workflow",
    "formats",
    "lake",
    "year",
)


def _commands(name: str) -> list[list[str]]:
    if name in ("kernels", "lake"):
        return [peers.command(name, name)]
    own = [sys.executable, "-m", f"benchmarks.{name}"]
    return [own, peers.command("spark35", name)] if name == "compress" else [own]


def main(*names: str) -> None:
    for name in set(names) - set(NAMES):
        raise SystemExit(f"there is no benchmark {name!r}; choose from: {', '.join(NAMES)}")
    failed = []
    for name in names or NAMES:  # one that fails must not cost the hours of the others
        print(f"## {name}\n", flush=True)
        started = time.perf_counter()
        if any(subprocess.call(command, env=peers.variables()) for command in _commands(name)):
            failed.append(name)
        print(f"{name} took {(time.perf_counter() - started) / 60:.1f} minutes\n", flush=True)
    if failed:
        raise SystemExit(f"these benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
