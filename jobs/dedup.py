"""spark-submit jobs/dedup.py takes the arguments of `spark-bcs dedup`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["dedup", *sys.argv[1:]]))
