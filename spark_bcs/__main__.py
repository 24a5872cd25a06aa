import sys

from spark_bcs.cli import main

if __name__ == "__main__":
    sys.exit(main())
