"""`python -m agfgen` is the `agfgen` command."""

import sys

from agfgen.cli import main

if __name__ == "__main__":
    sys.exit(main())
