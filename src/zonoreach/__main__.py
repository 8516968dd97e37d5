"""`python -m zonoreach` is the `zonoreach` command."""

import sys

from zonoreach.cli import main

if __name__ == "__main__":
    sys.exit(main())
