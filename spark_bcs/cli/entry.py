"""Choosing the command, and turning what happens into messages and an exit status."""

from __future__ import annotations

import contextlib
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence

from spark_bcs import interrupts
from spark_bcs.cli import arguments as flags
from spark_bcs.cli.commands import (
    cluster,
    compress,
    decontaminate,
    dedup,
    index,
    mix,
    pairs,
    rank,
    split,
    sweep,
    trim,
    why,
)
from spark_bcs.cli.commands.evaluation import compare, plan, reproduce
from spark_bcs.cli.in_place import FinishedEarlier, UnsureCommitError
from spark_bcs.cli.job import PartlyWrittenError
from spark_bcs.cli.options import Options
from spark_bcs.cli.progress import printable, progress_for
from spark_bcs.cli.starting import started_job
from spark_bcs.corpus.settings import OPTIONS
from spark_bcs.errors import (
    PANDAS_3_WARNING,
    DiskFullError,
    EstimateWarning,
    InputError,
    IntruderError,
    ShortItemsWarning,
    SplitWarning,
    TakenBatchWarning,
    WipeOutWarning,
)
from spark_bcs.lake.table import TableChangedError
from spark_bcs.version import __version__

_MODULES = (
    dedup,
    mix,
    sweep,
    why,
    trim,
    decontaminate,
    split,
    pairs,
    cluster,
    rank,
    compress,
    index,
    plan,
    compare,
    reproduce,
)
_COMMANDS = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
_WARNINGS = (WipeOutWarning, EstimateWarning, TakenBatchWarning, ShortItemsWarning, SplitWarning)


def build_parser() -> flags.Parser:
    parser = flags.Parser(prog="spark-bcs", description="Deduplicate and rank a corpus by Jaccard similarity.")
    parser.add_argument("--version", action="version", version=f"spark-bcs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(options=Options)
        module.add_arguments(command)
        if module is not reproduce:
            flags.add_spark(command)
    return parser


def parse(argv: Sequence[str] | None) -> Options:
    values = vars(build_parser().parse_args(argv))
    given = {name: value for name in OPTIONS if (value := values.pop(name, None)) is not None}
    return values.pop("options")(given=given, **values)


def main(argv: Sequence[str] | None = None) -> int:
    verbose = False
    try:
        options = parse(argv)
        verbose = options.verbose
        for line in _run(options):
            print(printable(line))
        return 0
    except KeyboardInterrupt:
        return _fail("interrupted; no output was written", 1)
    except InputError as error:
        return _fail(str(error), 2)
    except (TableChangedError, UnsureCommitError, PartlyWrittenError, IntruderError, DiskFullError) as error:
        return _fail(str(error), 1)
    except Exception as error:
        if verbose:
            traceback.print_exc()
        return _fail(f"{_root_cause(error)} (--verbose shows the stack)", 1)


def _run(options: Options) -> list[str]:
    with contextlib.closing(progress_for(options.verbose)) as progress, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: progress.say(f"warning: {message}")  # type: ignore[assignment]
        for category in _WARNINGS:  # whatever PYTHONWARNINGS says
            warnings.simplefilter("always", category)
        warnings.filterwarnings("ignore", PANDAS_3_WARNING)
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="pyspark")
        if isinstance(options, reproduce.ReproduceOptions):
            with _stoppable():
                return reproduce.run_without_spark(options, progress)
        if isinstance(options, why.WhyOptions):
            return why.run_with_engine_if_needed(options, progress)
        try:
            with started_job(options, progress) as job, _stoppable():
                return _COMMANDS[options.command].run(job, options)
        except FinishedEarlier as finished:
            return finished.summary


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """A scheduler's SIGTERM cleans up as Ctrl-C does."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, interrupts.handler) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _root_cause(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines()]
    telling = [line for line in lines if re.search("^Caused by:|(Error|Exception|ArrowInvalid): ", line)]
    return (telling[-1] if telling else f"{type(error).__name__}: {lines[0] if lines else ''}")[:500]


def _fail(message: str, status: int) -> int:
    print(f"spark-bcs: error: {printable(message)}", file=sys.stderr)
    return status
