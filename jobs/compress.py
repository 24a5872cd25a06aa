"""spark-submit jobs/compress.py takes the arguments of `spark-bcs compress`."""

import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main(["compress", *sys.argv[1:]]))
