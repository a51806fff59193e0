"""Bringing USRPs to a known state.

The functions take objects with the methods of gr-uhd's sink and source.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gr_slpisac.errors import InputError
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


@dataclass(frozen=True)
class UhdTypes:
    """What gr-uhd and UHD's own Python package make in different ways. Each takes seconds, or hertz.

    `analogue_tune_request` leaves the digital oscillator at 0 Hz.
    """

    time_spec: Callable[[float], Any]
    tune_request: Callable[[float], Any]
    analogue_tune_request: Callable[[float], Any]


@dataclass(frozen=True)
class _Channel:
    antenna: str
    gain_db: float


@dataclass(frozen=True)
class _Side:
    """A sink or a source, with what its channels are to be set to."""

    block: Any
    subdev: str
    channels: list[_Channel]


def set_up_station(uhd: UhdTypes, sink: Any, source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set references, rate and device time, tune each side's channels at one instant, and wait for lock."""
    transmitters = [_Channel(radio.tx_antenna, radio.tx_gain_db)] * config.num_antennas
    radar = [_Channel(radio.rx_antenna, radio.rx_gain_db)] * config.num_rx_antennas
    users = [_Channel(radio.user_antenna, radio.user_gain_db)] * len(radio.user_channels)
    tx = _Side(sink, radio.subdev, transmitters)
    rx = _Side(source, radio.subdev, radar + users)
    with _refusals_named():
        # Sink and source share one device, so its references and its time are set through one of them only.
        _lock_references(sink, radio)
        for side in (tx, rx):
            _configure(side, config.sample_rate_hz)
            _confirm_gains(side, is_strict=bool(radio.model))
        _set_device_time(uhd, sink, radio)
        # The transmitter's digital oscillator restarts with each burst. Unless it stands still, static echoes move.
        _tune_together(uhd, tx, uhd.analogue_tune_request(config.carrier_hz))
        _confirm_tuning(tx, config.carrier_hz)
        # The receiver's runs on, and may make up any difference. Both sides share a command queue, so it goes later.
        _tune_together(uhd, rx, uhd.tune_request(sink.get_center_freq(0)))
        _confirm_tuning(rx, config.carrier_hz)


def set_up_user(uhd: UhdTypes, source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set rate, antenna port, gain and carrier. A user's radio runs on its own clock and needs no device time."""
    side = _Side(source, radio.user_subdev, [_Channel(radio.user_antenna, radio.user_gain_db)])
    with _refusals_named():
        _configure(side, config.sample_rate_hz)
        _confirm_gains(side, is_strict=False)
        source.set_center_freq(uhd.tune_request(config.carrier_hz), 0)
        _confirm_tuning(side, config.carrier_hz)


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


def _set_device_time(uhd: UhdTypes, sink: Any, radio: RadioSettings) -> None:
    zero = uhd.time_spec(0.0)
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
    for index, channel in enumerate(side.channels):
        block.set_antenna(channel.antenna, index)
        block.set_gain(channel.gain_db, index)


def _confirm_gains(side: _Side, is_strict: bool) -> None:
    """UHD clips a gain to its range, and says nothing."""
    for index, channel in enumerate(side.channels):
        granted_db = side.block.get_gain(index)
        if abs(granted_db - channel.gain_db) <= _GAIN_TOLERANCE_DB:
            continue
        complaint = (
            f"the radio granted a gain of {granted_db:g} dB, not {channel.gain_db:g}; that is the end of its range"
        )
        if is_strict:
            raise InputError(complaint)
        warnings.warn(complaint, stacklevel=1)
        return


def _tune_together(uhd: UhdTypes, side: _Side, request: Any) -> None:
    """Tuning at one instant makes the phases between channels repeat, on front ends that allow it."""
    block = side.block
    boards = range(block.get_num_mboards())
    when = block.get_time_now(0) + uhd.time_spec(_COMMAND_LEAD_S)
    for board in boards:
        block.set_command_time(when, board)
    for channel in range(len(side.channels)):
        block.set_center_freq(request, channel)
    for board in boards:
        block.clear_command_time(board)
    _wait(lambda: (block.get_time_now(0) - when).get_real_secs() > 0, "device time does not advance")


def _confirm_tuning(side: _Side, carrier_hz: float) -> None:
    block = side.block
    for channel in range(len(side.channels)):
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
