"""spark-submit jobs/compare.py takes the arguments of `spark-bcs compare`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["compare", *sys.argv[1:]]))
