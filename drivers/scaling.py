"""A strong or weak scaling study. This is `ddadagrad scaling`, with the same arguments."""

import sys

from ddadagrad.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["scaling", *sys.argv[1:]]))
