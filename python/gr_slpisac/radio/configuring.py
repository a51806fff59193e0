"""Bringing USRPs to a known state.

The functions take gr-uhd's sink and source, or the emulated pair, which has the same methods.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gr_slpisac.errors import InputError
from gr_slpisac.radio.time_tags import note_source
from gr_slpisac.radio.usrp import load_uhd
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

# A synthesiser's steps may leave the carrier this far from where it was asked for: twice a UBX's step.
TUNING_TOLERANCE_HZ = 25e3
# The coarsest step of a front end's gain.
_GAIN_TOLERANCE_DB = 1.0
# UHD's manual gives a timed tune this long to reach every board.
_COMMAND_LEAD_S = 0.1
# References and synthesisers lock within a second or two.
_LOCK_TIMEOUT_S = 10.0
_POLL_S = 0.001
# Boards that latch one PPS edge agree to the tick. This is many ticks, and far under any that missed the edge.
_SAME_PPS_S = 1e-6
# 0.14 s at 7.68 MS/s, for the Python blocks behind a source to stand still in.
_SOURCE_BUFFER_SAMPLES = 1 << 20
# gr-uhd starts its stream 0.1 s ahead, and by default waits as long for samples. When that runs out GNU Radio lets the
# source sleep for 0.25 s, and the transport overflows.
_RECEIVE_TIMEOUT_S = 1.0


@dataclass(frozen=True)
class _Side:
    """A sink or a source, with what its channels are to be set to."""

    block: Any
    channels: range
    subdev: str
    antenna: str
    gain_db: float


def bring_up(sink: Any, source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set references, rate and device time, tune each side's channels at one instant, and wait for lock.

    A setting that the radio refuses raises `InputError`.

    Args:
        sink: gr-uhd's USRP sink, or the emulated one.
        source: The same device's source.
        config: Gives the sample rate, the carrier and the numbers of antennas.
        radio: Gives the references, subdevices, antenna ports and gains.
    """
    uhd = load_uhd()
    tx = _Side(sink, range(config.num_antennas), radio.subdev, radio.tx_antenna, radio.tx_gain_db)
    rx = _Side(source, range(config.num_rx_antennas), radio.subdev, radio.rx_antenna, radio.rx_gain_db)
    with _refusals_named():
        # Sink and source share one device, so its references and its time are set through one of them only.
        _lock_references(sink, radio)
        for side in (tx, rx):
            _configure(side, config.sample_rate_hz)
            _confirm_gain(side, is_strict=bool(radio.model))
        _set_device_time(sink, radio)
        # The transmitter's digital oscillator restarts with each burst. Unless it stands still, static echoes move.
        manual = uhd.tune_request.POLICY_MANUAL
        _tune_together(tx, uhd.tune_request(config.carrier_hz, dsp_freq=0.0, dsp_freq_policy=manual))
        _confirm_tuning(tx, config.carrier_hz)
        # The receiver's runs on, and may make up any difference. Both sides share a command queue, so it goes later.
        _tune_together(rx, uhd.tune_request(sink.get_center_freq(0)))
        _confirm_tuning(rx, config.carrier_hz)
    _prepare_stream(source, config.num_rx_antennas)
    note_source(source)


def bring_up_user(source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set rate, antenna port, gain and carrier. A user's radio runs on its own clock and needs no device time.

    Args:
        source: gr-uhd's USRP source with one channel, or an `EmulatedUserSource`.
        config: Gives the sample rate and the carrier.
        radio: Gives `user_subdev`, `user_antenna` and `user_gain_db`.
    """
    side = _Side(source, range(1), radio.user_subdev, radio.user_antenna, radio.user_gain_db)
    with _refusals_named():
        _configure(side, config.sample_rate_hz)
        _confirm_gain(side, is_strict=False)
        source.set_center_freq(load_uhd().tune_request(config.carrier_hz), 0)
        _confirm_tuning(side, config.carrier_hz)
    _prepare_stream(source, 1)


def enlarge_buffers(source: Any, channels: int) -> None:
    """Let a source ride out a busy moment. A flowgraph caps the buffers, so call it again before another."""
    for port in range(channels):
        source.set_max_output_buffer(port, -1)
        source.set_min_output_buffer(port, _SOURCE_BUFFER_SAMPLES)


def _prepare_stream(source: Any, channels: int) -> None:
    enlarge_buffers(source, channels)
    one_packet_at_a_time = True
    source.set_recv_timeout(_RECEIVE_TIMEOUT_S, one_packet_at_a_time)


@contextmanager
def _refusals_named() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InputError(f"the radio refused its settings: {error}") from error


def _lock_references(sink: Any, radio: RadioSettings) -> None:
    boards = sink.get_num_mboards()
    if boards > 1 and "internal" in (radio.clock_source, radio.time_source):
        raise InputError(f"{boards} boards need a common reference: set clock_source and time_source to external")
    for board in range(boards):
        sink.set_clock_source(radio.clock_source, board)
        sink.set_time_source(radio.time_source, board)
        if radio.clock_source != "internal" and "ref_locked" in sink.get_mboard_sensor_names(board):
            is_locked = _sensor(sink.get_mboard_sensor, "ref_locked", board)
            _wait(is_locked, f"board {board} did not lock to its 10 MHz reference")


def _set_device_time(sink: Any, radio: RadioSettings) -> None:
    zero = load_uhd().time_spec(0.0)
    if radio.time_source == "internal":
        sink.set_time_now(zero, 0)
        return
    sink.set_time_unknown_pps(zero)
    # UHD looks for an edge on the first board alone, and of the others only logs a warning.
    for board in range(1, sink.get_num_mboards()):
        if not _shares_pps(sink, board):
            raise InputError(f"board {board} did not take its time from the same PPS edge as board 0; check its cable")


def _shares_pps(sink: Any, board: int) -> bool:
    """An edge may pass between two questions, so board 0 is asked before and after."""
    before = sink.get_time_last_pps(0)
    own = sink.get_time_last_pps(board)
    after = sink.get_time_last_pps(0)
    return any(abs((own - first).get_real_secs()) < _SAME_PPS_S for first in (before, after))


def _configure(side: _Side, sample_rate_hz: float) -> None:
    block = side.block
    if side.subdev:
        for board in range(block.get_num_mboards()):
            block.set_subdev_spec(side.subdev, board)
    block.set_samp_rate(sample_rate_hz)
    granted_hz = block.get_samp_rate()
    if not math.isclose(granted_hz, sample_rate_hz, rel_tol=1e-8):
        raise InputError(
            f"the radio granted {granted_hz:.10g} S/s, not {sample_rate_hz:.10g}; "
            "choose the master clock rate divided by an even number"
        )
    for channel in side.channels:
        block.set_antenna(side.antenna, channel)
        block.set_gain(side.gain_db, channel)


def _confirm_gain(side: _Side, is_strict: bool) -> None:
    """UHD clips a gain to its range, and says nothing."""
    granted_db = side.block.get_gain(0)
    if abs(granted_db - side.gain_db) <= _GAIN_TOLERANCE_DB:
        return
    complaint = f"the radio granted a gain of {granted_db:g} dB, not {side.gain_db:g}; that is the end of its range"
    if is_strict:
        raise InputError(complaint)
    warnings.warn(complaint, stacklevel=1)


def _tune_together(side: _Side, request: Any) -> None:
    """Tuning at one instant makes the phases between channels repeat, on front ends that allow it."""
    block = side.block
    boards = range(block.get_num_mboards())
    when = block.get_time_now(0) + load_uhd().time_spec(_COMMAND_LEAD_S)
    for board in boards:
        block.set_command_time(when, board)
    for channel in side.channels:
        block.set_center_freq(request, channel)
    for board in boards:
        block.clear_command_time(board)
    _wait(lambda: (block.get_time_now(0) - when).get_real_secs() > 0, "device time does not advance")


def _confirm_tuning(side: _Side, carrier_hz: float) -> None:
    block = side.block
    for channel in side.channels:
        tuned_hz = block.get_center_freq(channel)
        if abs(tuned_hz - carrier_hz) > TUNING_TOLERANCE_HZ:
            raise InputError(f"the radio tuned to {tuned_hz:.10g} Hz, not {carrier_hz:.10g}; it is out of its range")
        if "lo_locked" in block.get_sensor_names(channel):
            is_locked = _sensor(block.get_sensor, "lo_locked", channel)
            _wait(is_locked, f"the oscillator of channel {channel} did not lock")


def _sensor(read: Callable[[str, int], Any], name: str, index: int) -> Callable[[], bool]:
    return lambda: read(name, index).to_bool()


def _wait(condition: Callable[[], bool], complaint: str) -> None:
    give_up_s = time.monotonic() + _LOCK_TIMEOUT_S
    while not condition():
        if time.monotonic() > give_up_s:
            raise InputError(f"{complaint} within {_LOCK_TIMEOUT_S:g} s")
        time.sleep(_POLL_S)
