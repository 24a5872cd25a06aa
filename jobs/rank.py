"""spark-submit jobs/rank.py takes the arguments of `spark-bcs rank`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["rank", *sys.argv[1:]]))
