"""spark-submit jobs/mix.py takes the arguments of `spark-bcs mix`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["mix", *sys.argv[1:]]))
