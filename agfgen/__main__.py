"""`python -m agfgen` is the `agfgen` command."""

import sys

from agfgen.cli import program

if __name__ == "__main__":
    sys.exit(program())
