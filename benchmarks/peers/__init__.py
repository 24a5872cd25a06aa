"""Other tools, each run by the Python of its own environment: `python -m benchmarks.peers.NAME INPUT OUTPUT`.

INPUT is a folder of Parquet files with `id` and `text`. The ids that the tool removes go to OUTPUT/removed.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from subprocess import PIPE

ROOT = Path(__file__).parent.parent.parent
_NO_TELEMETRY = {"DO_NOT_TRACK": "1", "DAFT_ANALYTICS_ENABLED": "0", "HF_HUB_OFFLINE": "1", "DAFT_PROGRESS_BAR": "0"}


def command(environment: str, module: str, *arguments: object) -> list[str]:
    python = ROOT / ".venv-peers" / environment / "bin" / "python"
    if not python.exists():
        raise SystemExit(f"{python} is missing; `make bench` installs the peers")
    return [str(python), "-m", f"benchmarks.{module}", *map(str, arguments)]


def ours(engine: str, *arguments: object) -> list[str]:
    """The command, on "Spark" or "Sail". Sail has an environment of its own, since its PySpark is not the latest."""
    python = command("sail", "")[0] if engine == "Sail" else sys.executable
    return [python, "-m", "spark_bcs", *map(str, arguments), "--engine", engine.lower()]


def variables(**extra: str) -> dict[str, str]:
    """A peer must find its own Spark, not the one that this process has started. Bytecode is kept, as pip does."""
    dropped = "SPARK_HOME", "PYSPARK_PYTHON", "PYTHONDONTWRITEBYTECODE"
    own = {name: value for name, value in os.environ.items() if name not in dropped}
    return {**own, **_NO_TELEMETRY, "PYTHONPATH": str(ROOT), "SPARK_LOCAL_IP": "127.0.0.1", **extra}


@contextlib.contextmanager
def warm_daft(*arguments: object) -> Iterator[Callable[[object], None]]:
    """A function that has a running Daft do its work on a path, and waits for it."""
    started = command("daft", "peers.with_daft", "serve", *arguments)
    with subprocess.Popen(started, env=variables(), stdin=PIPE, stdout=PIPE, text=True) as process:

        def ask(path: object) -> None:
            assert process.stdin and process.stdout
            print(path, file=process.stdin, flush=True)
            if process.stdout.readline() != "done\n":
                raise SystemExit("Daft failed")

        yield ask
