"""`python -m fusionjax`."""

import sys

from fusionjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
