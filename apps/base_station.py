#!/usr/bin/env python3
"""The same as `slpisac base-station`; it is installed as `slpisac-base-station`."""

import sys

from gr_slpisac.cli.main import base_station

if __name__ == "__main__":
    sys.exit(base_station())
