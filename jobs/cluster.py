"""spark-submit jobs/cluster.py takes the arguments of `spark-bcs cluster`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["cluster", *sys.argv[1:]]))
