"""The one place that picks a link's version."""

from gr_slpisac import checks
from gr_slpisac.errors import InputError
from gr_slpisac.link.protocol import LinkProtocol
from gr_slpisac.link.v1.protocol import Version1
from gr_slpisac.link.v2 import Version2
from gr_slpisac.waveform import FrameConfig

_VERSION_1 = Version1()
_VERSION_2 = Version2()
# A user fits its channel across the active subcarriers, and measures its noise in what is left over.
_FEWEST_ACTIVE_CARRIERS = 12
# That fit's basis grows as the square of the subcarriers.
_MOST_CARRIERS = 4096


def protocol_of(config: FrameConfig) -> LinkProtocol:
    """The protocol that these frames follow."""
    return _VERSION_2 if config.is_numbered else _VERSION_1


def check_link_frame(config: FrameConfig) -> None:
    """Refuse a frame that cannot carry a link."""
    if config.layout != "link":
        raise InputError('a link needs the frame layout "link", which has a preamble and sounding')
    if config.num_active < _FEWEST_ACTIVE_CARRIERS:
        raise InputError(f"a link needs at least {_FEWEST_ACTIVE_CARRIERS} active subcarriers, not {config.num_active}")
    protocol_of(config).check_frame(config)
    checks.whole("a link's num_carriers", config.num_carriers, high=_MOST_CARRIERS)
