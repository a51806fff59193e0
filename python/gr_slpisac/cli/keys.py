"""`slpisac keys`: CURVE keys for channel feedback over a lab network."""

import argparse

from gr_slpisac.link import make_keys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="where the keys go")


def run(arguments: argparse.Namespace) -> int:
    make_keys(arguments.folder)
    print(f"Keys are in {arguments.folder}. Name that folder as `keys` in the scenario's [link].")
    print("Each user's machine needs user.key_secret and base_station.key.")
    return 0
