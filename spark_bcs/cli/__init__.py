"""The spark-bcs command. Exit status: 0 done, 2 bad usage or input, 1 anything else."""

from spark_bcs.cli.entry import main

__all__ = ["main"]
