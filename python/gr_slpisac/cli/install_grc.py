"""`slpisac install-grc`: pip does not put block files where GRC looks, so this does."""

import argparse
import shutil

from gr_slpisac.cli.grc_paths import own_block_files, user_block_folder
from gr_slpisac.files import atomic_path
from gr_slpisac.files.paths import user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--to", type=user_path, metavar="DIR", help="default: GRC's folder for your own blocks")


def run(arguments: argparse.Namespace) -> int:
    folder, files = arguments.to or user_block_folder(), own_block_files()
    for file in files:
        with atomic_path(folder / file.name) as scratch:
            shutil.copyfile(file, scratch)
    print(f"Copied {len(files)} block files to {folder}.")
    print("GRC must run on the Python that has this package; `slpisac grc` starts it so.")
    return 0
