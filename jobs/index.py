"""spark-submit jobs/index.py takes the arguments of `spark-bcs index`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["index", *sys.argv[1:]]))
