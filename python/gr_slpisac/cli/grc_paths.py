"""Where our block files are, and where GNU Radio Companion looks for them."""

from pathlib import Path
from typing import Any

from gr_slpisac.shipped import shipped_folder

BLOCK_FILES = "slpisac_*.block.yml"


def own_block_files() -> list[Path]:
    return sorted(shipped_folder("grc").glob(BLOCK_FILES))


def _grc_config() -> Any:
    from gr_slpisac.blocks.core.runtime import gr

    # isort: split
    from gnuradio.grc.core.Config import Config

    return Config(version=gr.version(), version_parts=(3, 10, 0), prefs=gr.prefs())


def user_block_folder() -> Path:
    """GRC's own folder for the user's blocks, which differs between its versions."""
    return Path(_grc_config().hier_block_lib_dir)


def searched_folders() -> list[Path]:
    return [Path(folder) for folder in _grc_config().block_paths]
