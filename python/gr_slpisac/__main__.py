"""`python -m gr_slpisac` is the `slpisac` command."""

import sys

from gr_slpisac.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
