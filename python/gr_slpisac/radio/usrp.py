"""Opening USRPs through gr-uhd."""

import re
from collections.abc import Callable
from typing import Any

from gr_slpisac import aliases
from gr_slpisac.errors import InputError, MissingDependencyError
from gr_slpisac.radio.timing import LENGTH_TAG
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.usrp_transport import model_of, with_transport, with_user_transport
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


def check_consent(device: str, frequency_hz: float | None) -> None:
    """A real radio is opened only for a device and a frequency that the user stated."""
    if not device.strip():
        raise InputError("no device is given, so nothing is opened; give --device, or rehearse on the emulated radio")
    if not frequency_hz:
        raise InputError(
            "no frequency is given, so nothing is opened; give --frequency-hz, one that you are licensed for"
        )


def open_usrp(config: FrameConfig, radio: RadioSettings) -> tuple[Any, Any]:
    """The base station's sink and source."""
    check_consent(radio.device, config.carrier_hz)
    tx_channels, rx_channels = radio.channel_map(config)
    if model_of(radio.device, radio.model) == "b210" and len(tx_channels) != len(rx_channels):
        raise InputError("a B210 needs as many receive channels as transmit channels")
    device = with_transport(radio.device, radio.model, len(rx_channels))
    uhd = load_uhd()
    sink = _opened(uhd.usrp_sink, device, tx_channels, LENGTH_TAG)
    source = _opened(uhd.usrp_source, device, rx_channels)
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
