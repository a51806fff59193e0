"""Opening USRPs, and bringing them to a known state.

The functions take gr-uhd's sink and source, or the emulated pair, which has the same methods.
"""

import math
import re
import time
import warnings
from collections.abc import Callable
from typing import Any

from gr_slpisac.errors import InputError, MissingDependencyError
from gr_slpisac.radio.time_tags import note_source
from gr_slpisac.radio.timing import LENGTH_TAG
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

_COMMAND_LEAD_S, _LOCK_TIMEOUT_S, _POLL_S = 0.1, 10.0, 0.001
# A synthesiser's steps may leave the carrier this far from where it was asked for.
TUNING_TOLERANCE_HZ = 25e3
_GAIN_TOLERANCE_DB = 1.0
_FIRST_WITH_SOURCE_MESSAGES = (3, 10, 5, 1)
_SOURCE_BUFFER_SAMPLES = 1 << 20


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


def _opened(make: Callable[..., Any], device: str, channels: tuple[int, ...], *more: str) -> Any:
    try:
        return make(device, load_uhd().stream_args(cpu_format="fc32", args="", channels=list(channels)), *more)
    except (RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"cannot open the USRP {device!r}: {error}") from error


def open_usrp(config: FrameConfig, radio: RadioSettings) -> tuple[Any, Any]:
    """The base station's sink and source."""
    check_consent(radio.device, config.carrier_hz)
    tx, rx = radio.channels("tx", config.num_antennas), radio.channels("rx", config.num_rx_antennas)
    if "b200" in radio.device and len(tx) != len(rx):
        raise InputError("a B210 needs as many receive channels as transmit channels")
    uhd = load_uhd()
    return _opened(uhd.usrp_sink, radio.device, tx, LENGTH_TAG), _opened(uhd.usrp_source, radio.device, rx)


def open_user_usrp(config: FrameConfig, radio: RadioSettings) -> Any:
    check_consent(radio.user_device, config.carrier_hz)
    return _opened(load_uhd().usrp_source, radio.user_device, (0,))


def bring_up(sink: Any, source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set references, rate and device time, tune each side's channels at one instant, and wait for lock.

    A setting that the radio refuses raises `InputError`.

    Args:
        sink: gr-uhd's USRP sink, or the emulated one.
        source: The same device's source.
        config: Gives the sample rate, the carrier and the numbers of antennas.
        radio: Gives the references, subdevices, antenna ports and gains.
    """
    try:
        _bring_up(sink, source, config, radio)
    except RuntimeError as error:
        raise InputError(f"the radio refused its settings: {error}") from error


def _bring_up(sink: Any, source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    uhd, boards = load_uhd(), range(sink.get_num_mboards())
    if len(boards) > 1 and "internal" in (radio.clock_source, radio.time_source):
        raise InputError(f"{len(boards)} boards need a common reference: set clock_source and time_source to external")
    sides = (
        (sink, range(config.num_antennas), radio.tx_antenna, radio.tx_gain_db),
        (source, range(config.num_rx_antennas), radio.rx_antenna, radio.rx_gain_db),
    )
    # Sink and source share one device, so its references and its time are set through one of them only.
    for board in boards:
        sink.set_clock_source(radio.clock_source, board)
        sink.set_time_source(radio.time_source, board)
        if radio.clock_source != "internal" and "ref_locked" in sink.get_mboard_sensor_names(board):
            _wait(
                f"board {board} did not lock to its 10 MHz reference",
                _is_locked(sink.get_mboard_sensor, "ref_locked", board),
            )
    for block, channels, antenna, gain_db in sides:
        _configure(block, config, radio.subdev, channels, antenna, gain_db)
        _confirm_gain(block, gain_db, is_strict=bool(radio.model))
    if len(boards) > 1 or radio.time_source != "internal":
        sink.set_time_unknown_pps(uhd.time_spec(0.0))
    else:
        sink.set_time_now(uhd.time_spec(0.0), 0)

    # The transmitter's digital oscillator restarts with each burst, so it must stand still: static echoes would move.
    request = uhd.tune_request(config.carrier_hz, dsp_freq=0.0, dsp_freq_policy=uhd.tune_request.POLICY_MANUAL)
    _tune_together(sink, config, sides[0][1], request)
    # The receiver's runs on, and may make up any difference. Both sides share a command queue, so it goes later.
    _tune_together(source, config, sides[1][1], uhd.tune_request(sink.get_center_freq(0)))
    enlarge_buffers(source, config.num_rx_antennas)
    note_source(source)


def _tune_together(block: Any, config: FrameConfig, channels: range, request: Any) -> None:
    """Tuning at one instant makes the phases between channels repeat, on front ends that allow it."""
    when, boards = block.get_time_now(0) + load_uhd().time_spec(_COMMAND_LEAD_S), range(block.get_num_mboards())
    for board in boards:
        block.set_command_time(when, board)
    for channel in channels:
        block.set_center_freq(request, channel)
    for board in boards:
        block.clear_command_time(board)
    _wait("device time does not advance", lambda: (block.get_time_now(0) - when).get_real_secs() > 0)
    _confirm_tuning(block, config, channels)


def enlarge_buffers(source: Any, channels: int) -> None:
    """Let a source ride out a busy moment. A flowgraph caps the buffers, so call it again before another."""
    for port in range(channels):
        source.set_max_output_buffer(port, -1)
        source.set_min_output_buffer(port, _SOURCE_BUFFER_SAMPLES)


def bring_up_user(source: Any, config: FrameConfig, radio: RadioSettings) -> None:
    """Set rate, antenna port, gain and carrier. A user's radio runs on its own clock and needs no device time.

    Args:
        source: gr-uhd's USRP source with one channel, or an `EmulatedUserSource`.
        config: Gives the sample rate and the carrier.
        radio: Gives `user_subdev`, `user_antenna` and `user_gain_db`.
    """
    try:
        _configure(source, config, radio.user_subdev, range(1), radio.user_antenna, radio.user_gain_db)
        _confirm_gain(source, radio.user_gain_db, is_strict=False)
        source.set_center_freq(load_uhd().tune_request(config.carrier_hz), 0)
        _confirm_tuning(source, config, range(1))
    except RuntimeError as error:
        raise InputError(f"the radio refused its settings: {error}") from error
    enlarge_buffers(source, 1)


def _configure(block: Any, config: FrameConfig, subdev: str, channels: range, antenna: str, gain_db: float) -> None:
    for board in range(block.get_num_mboards() if subdev else 0):
        block.set_subdev_spec(subdev, board)
    block.set_samp_rate(config.sample_rate_hz)
    if not math.isclose(granted_hz := block.get_samp_rate(), config.sample_rate_hz, rel_tol=1e-8):
        raise InputError(
            f"the radio granted {granted_hz:.10g} S/s, not {config.sample_rate_hz:.10g}; "
            "choose the master clock rate divided by an even number"
        )
    for channel in channels:
        block.set_antenna(antenna, channel)
        block.set_gain(gain_db, channel)


def _confirm_gain(block: Any, gain_db: float, is_strict: bool) -> None:
    """UHD clips a gain to its range, and says nothing."""
    if abs((granted_db := block.get_gain(0)) - gain_db) > _GAIN_TOLERANCE_DB:
        complaint = f"the radio granted a gain of {granted_db:g} dB, not {gain_db:g}; that is the end of its range"
        if is_strict:
            raise InputError(complaint)
        warnings.warn(complaint, stacklevel=1)


def _confirm_tuning(block: Any, config: FrameConfig, channels: range) -> None:
    for channel in channels:
        if abs((tuned_hz := block.get_center_freq(channel)) - config.carrier_hz) > TUNING_TOLERANCE_HZ:
            raise InputError(
                f"the radio tuned to {tuned_hz:.10g} Hz, not {config.carrier_hz:.10g}; it is out of its range"
            )
        if "lo_locked" in block.get_sensor_names(channel):
            _wait(
                f"the oscillator of channel {channel} did not lock", _is_locked(block.get_sensor, "lo_locked", channel)
            )


def _is_locked(read_sensor: Callable[[str, int], Any], name: str, index: int) -> Callable[[], bool]:
    return lambda: read_sensor(name, index).to_bool()


def _wait(complaint: str, condition: Callable[[], bool]) -> None:
    give_up_s = time.monotonic() + _LOCK_TIMEOUT_S
    while not condition():
        if time.monotonic() > give_up_s:
            raise InputError(f"{complaint} within {_LOCK_TIMEOUT_S:g} s")
        time.sleep(_POLL_S)
