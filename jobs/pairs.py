"""spark-submit jobs/pairs.py takes the arguments of `spark-bcs pairs`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["pairs", *sys.argv[1:]]))
