"""Symbol-level precoding for integrated sensing and communication.

The mathematics (`waveform`, `design`, `link`, `radar`, `sim`) works without GNU Radio; `blocks` wraps it.
"""

from gr_slpisac import aliases
from gr_slpisac.errors import BlockError, InputError, MissingDependencyError, SlpIsacError
from gr_slpisac.version import __version__

__all__ = ["BlockError", "InputError", "MissingDependencyError", "SlpIsacError", "__version__"]

aliases.install()
aliases.reach_old_names(__name__)
