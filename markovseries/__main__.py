"""`python -m markovseries`."""

import sys

from ._applications.cli import main

if __name__ == "__main__":
    sys.exit(main())
