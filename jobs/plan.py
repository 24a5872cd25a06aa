"""spark-submit jobs/plan.py takes the arguments of `spark-bcs plan`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["plan", *sys.argv[1:]]))
