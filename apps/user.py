#!/usr/bin/env python3
"""The same as `slpisac user`; it is installed as `slpisac-user`."""

import sys

from gr_slpisac.cli.main import user

if __name__ == "__main__":
    sys.exit(user())
