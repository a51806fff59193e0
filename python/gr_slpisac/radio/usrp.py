"""Opening USRPs through gr-uhd."""

import re
from collections.abc import Callable
from typing import Any

from gr_slpisac import aliases
from gr_slpisac.devices.consent import check_consent, device_to_open
from gr_slpisac.errors import InputError, MissingDependencyError
from gr_slpisac.radio.timing import LENGTH_TAG
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.usrp_transport import with_user_transport
from gr_slpisac.waveform import FrameConfig

_FIRST_WITH_SOURCE_MESSAGES = (3, 10, 5, 1)


def load_uhd() -> Any:
    """Importing gr-uhd opens no device."""
    try:
        from gnuradio import uhd
    except ImportError as error:
        raise MissingDependencyError("this needs gr-uhd, which is part of Debian's gnuradio package") from error
    return uhd


def source_reports_overflows(gnuradio_version: str) -> bool:
    """Whether this release's USRP source has an `async_msgs` port."""
    return tuple(map(int, re.findall(r"\d+", gnuradio_version)[:4])) >= _FIRST_WITH_SOURCE_MESSAGES


def open_usrp(config: FrameConfig, radio: RadioSettings) -> tuple[Any, Any]:
    """The base station's sink and source. The source has the radar's channels, and then any of `user_channels`."""
    device = device_to_open(config, radio)
    uhd = load_uhd()
    sink = _opened(uhd.usrp_sink, device, radio.channels("tx", config.num_antennas), LENGTH_TAG)
    source = _opened(uhd.usrp_source, device, radio.receive_channels(config))
    return sink, source


def open_user_usrp(config: FrameConfig, radio: RadioSettings) -> Any:
    """A user's source."""
    check_consent(radio.user_device, config.carrier_hz)
    return _opened(load_uhd().usrp_source, with_user_transport(radio.user_device), (0,))


def _opened(make: Callable[..., Any], device: str, channels: tuple[int, ...], *more: str) -> Any:
    stream_args = load_uhd().stream_args(cpu_format="fc32", args="", channels=list(channels))
    try:
        return make(device, stream_args, *more)
    except (RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"cannot open the USRP {device!r}: {error}") from error


aliases.reach_old_names(__name__)
