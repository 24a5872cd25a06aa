"""spark-submit jobs/trim.py takes the arguments of `spark-bcs trim`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["trim", *sys.argv[1:]]))
