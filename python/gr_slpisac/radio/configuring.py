"""Making gr-uhd's sink and source ready for a flowgraph, or the emulated pair, which has the same methods."""

import functools
from typing import Any

from gr_slpisac.devices.usrp_setup import UhdTypes, set_up_station, set_up_user
from gr_slpisac.radio.time_tags import note_source
from gr_slpisac.radio.usrp import load_uhd
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

# 0.14 s at 7.68 MS/s, for the Python blocks behind a source to stand still in.
_SOURCE_BUFFER_SAMPLES = 1 << 20
# gr-uhd starts its stream 0.1 s ahead, and by default waits as long for samples. When that runs out GNU Radio lets the
# source sleep for 0.25 s, and the transport overflows.
_RECEIVE_TIMEOUT_S = 1.0


def bring_up(sink: Any, source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set references, rate and device time, tune each side's channels at one instant, and wait for lock.

    A setting that the radio refuses raises `InputError`.

    Args:
        sink: gr-uhd's USRP sink, or the emulated one.
        source: The same device's source, with the radar's channels and then any of `user_channels`.
        config: Gives the sample rate, the carrier and the numbers of antennas.
        radio: Gives the references, subdevices, antenna ports and gains.
    """
    set_up_station(_uhd_types(), sink, source, config, radio)
    _prepare_stream(source, len(radio.receive_channels(config)))
    note_source(source)


def bring_up_user(source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set rate, antenna port, gain and carrier. A user's radio runs on its own clock and needs no device time.

    Args:
        source: gr-uhd's USRP source with one channel, or an `EmulatedUserSource`.
        config: Gives the sample rate and the carrier.
        radio: Gives `user_subdev`, `user_antenna` and `user_gain_db`.
    """
    set_up_user(_uhd_types(), source, config, radio)
    _prepare_stream(source, 1)


def enlarge_buffers(source: Any, channels: int) -> None:
    """Let a source ride out a busy moment. A flowgraph caps the buffers, so call it again before another."""
    for port in range(channels):
        source.set_max_output_buffer(port, -1)
        source.set_min_output_buffer(port, _SOURCE_BUFFER_SAMPLES)


def _uhd_types() -> UhdTypes:
    uhd = load_uhd()
    analogue = functools.partial(uhd.tune_request, dsp_freq=0.0, dsp_freq_policy=uhd.tune_request.POLICY_MANUAL)
    return UhdTypes(uhd.time_spec, uhd.tune_request, analogue)


def _prepare_stream(source: Any, channels: int) -> None:
    enlarge_buffers(source, channels)
    one_packet_at_a_time = True
    source.set_recv_timeout(_RECEIVE_TIMEOUT_S, one_packet_at_a_time)
