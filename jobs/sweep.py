"""spark-submit jobs/sweep.py takes the arguments of `spark-bcs sweep`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
