"""Captures in NumPy and MATLAB files, and raw ones from a File Sink."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.files.array_files import is_array_file
from gr_slpisac.files.iq import RAW_SUFFIXES, as_complex, read_raw
from gr_slpisac.files.paths import FilePath, user_path
from gr_slpisac.files.sigmf_files import SigmfReader
from gr_slpisac.files.sigmf_names import is_sigmf
from gr_slpisac.files.variables import GivenVariables
from gr_slpisac.radar.files.frame_cutting import cut_frames
from gr_slpisac.radar.files.sent_streams import read_sent_streams
from gr_slpisac.radar.frame_start import STATED, FrameStart, find_frame_start
from gr_slpisac.waveform import FrameConfig, assemble_frames

# The variables of a capture, beside `tx` and `rx`. All but the last two are fields of `FrameConfig`.
_FRAME_SCALARS = ("cp_length", "sample_rate_hz", "carrier_hz", "spacing_wavelengths")
SCALARS = (*_FRAME_SCALARS, "target_angle_deg", "start_sample")
POSITIONS = ("antenna_positions_wavelengths", "rx_antenna_positions_wavelengths")
TX_AXES = ("symbols", "samples", "antennas")
RX_AXES = ("samples", "antennas")
# Beyond this a float no longer tells one sample from the next.
_FARTHEST_START = 2.0**52


@dataclass(frozen=True, eq=False)
class Capture:
    """Frames and their echoes, in memory.

    Attributes:
        config: The frame configuration.
        tx: (antennas, frames, frame_length) samples sent.
        rx: (rx antennas, frames, frame_length) samples heard.
        look_angle_deg: The look direction; 0 if the file states none.
        period_samples: From one frame's start to the next.
        start: What was taken for a range of 0.
    """

    config: FrameConfig
    tx: Array
    rx: Array
    look_angle_deg: float
    period_samples: int
    start: FrameStart = field(default_factory=FrameStart)

    def __len__(self) -> int:
        return self.tx.shape[1]

    def frames(self) -> Iterator[tuple[Array, Array, int]]:
        """Each frame's sent and received streams, and the time of its first sample."""
        for frame in range(len(self)):
            yield self.tx[:, frame], self.rx[:, frame], frame * self.period_samples


def load_capture(
    path: FilePath | Sequence[FilePath],
    *,
    tx_axes: Sequence[str] | None = None,
    rx_axes: Sequence[str] | None = None,
    overrides: Mapping[str, Array | float] | None = None,
    iq: str | None = None,
    rx_antennas: int | None = None,
    repeat_tx: bool = False,
    steering_file: str = "",
    tx_files: Sequence[FilePath] = (),
) -> Capture:
    """Read `tx`, `([frames,] symbols, samples, antennas)` without prefixes, and `rx`, (samples, antennas).

    The frames are looked for in `rx`, unless the variable `start_sample` says where they begin.

    Args:
        path: An array file; or the samples of `rx`, as SigMF, or raw in one file or in one for each antenna.
        tx_axes: The stored order of the axes of `tx`, if it is another.
        rx_axes: The same for `rx`.
        overrides: Variables that add to the file's or replace them.
        iq: Where I and Q are in an array that is not complex: "interleaved", "split" or "real".
        rx_antennas: How many antennas are interleaved in a raw file.
        repeat_tx: The frames of `tx` were sent over and over, for as long as `rx` lasts.
        steering_file: The arrays' measured steering vectors.
        tx_files: The raw samples that were sent, with their prefixes, in place of `tx`: a file for each antenna, one
            with all of them interleaved, or the name that `save_frames` was given.

    Returns:
        The frame configuration, with the sent and the received streams, each (antennas, frames, frame_length).
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    is_raw = _is_raw(paths, rx_antennas)
    if is_sigmf(paths[0]):
        variables = _sigmf_variables(paths[0], overrides)
    else:
        variables = _raw_variables(paths, rx_antennas, overrides) if is_raw else Variables(paths[0], "rx", overrides)
    variables.refuse_misspelt(["tx", "rx", *SCALARS, *POSITIONS])

    if tx_files:
        if tx_axes:
            raise InputError("--tx-axes is for an array; raw samples have no axes")
        tx = read_sent_streams(tx_files, variables, repeat_tx).astype(complex)
    else:
        tx = _sent(variables, tx_axes, iq)
    rx = _received(variables, None if isinstance(variables, GivenVariables) else rx_axes, iq)
    if not tx.any():
        raise InputError(f"{paths[0]} has nothing in tx")
    if not rx.size:
        raise InputError(f"{paths[0]} has nothing in rx")

    positions = {name: variables.vector(name).real for name in POSITIONS if name in variables}
    needs_spacing = len(positions) < len(POSITIONS) and not steering_file
    variables.require(name for name in _FRAME_SCALARS if needs_spacing or name != "spacing_wavelengths")
    _check_rx_is_long_enough(variables, tx, rx, repeat_tx)
    if is_raw and len(paths) == 1 and rx_antennas is None:
        _check_rx_is_one_antennas(paths[0], len(rx), _duration_samples(variables, tx))
    config = _frame_config(variables, tx, rx, positions, steering_file)

    if "start_sample" in variables:
        start_sample = checks.real("start_sample", variables.scalar("start_sample"), -_FARTHEST_START, _FARTHEST_START)
        start = FrameStart(start_sample, STATED, "the start that was stated")
    else:
        streams = assemble_frames(config, tx).reshape(config.num_antennas, -1)
        start = find_frame_start(config, streams, rx.T, repeat_tx)
    config, frames, echoes = cut_frames(config, tx, rx, start, repeat_tx)
    return Capture(config, frames, echoes, _look_angle_deg(variables), config.frame_length, start)


def _is_raw(paths: list[FilePath], rx_antennas: int | None) -> bool:
    """Whether the files hold bare samples, and no arrays."""
    must_be_raw = len(paths) > 1 or rx_antennas is not None
    seems_raw = must_be_raw or user_path(paths[0]).suffix.lower() in RAW_SUFFIXES
    is_raw = seems_raw and not any(is_array_file(path) or is_sigmf(path) for path in paths)
    if must_be_raw and not is_raw:
        raise InputError("several files, and --rx-antennas, are for raw samples; other files state their own axes")
    return is_raw


def _raw_variables(
    paths: list[FilePath], rx_antennas: int | None, overrides: Mapping[str, Array | float] | None
) -> Variables:
    samples = read_raw(paths, checks.whole("rx_antennas", rx_antennas or 1, 1, limits.MAX_ANTENNAS))
    return GivenVariables(paths[0], "rx", {**(overrides or {}), "rx": samples})


def _sigmf_variables(path: FilePath, overrides: Mapping[str, Array | float] | None) -> Variables:
    """Of another program's recording, whose channels are the receive antennas alone."""
    reader = SigmfReader(path)
    if "slpisac:frame" in reader.fields or len(reader.captures) > 1:
        raise InputError(f"--tx is for SigMF of echoes alone, in one capture segment, which {path} is not")
    limits.check_size(str(path), reader.count * reader.num_channels)
    stated = {
        "sample_rate_hz": reader.fields.get("core:sample_rate"),
        "carrier_hz": reader.captures[0].get("core:frequency"),
    }
    rx = reader.read(0, reader.count) if reader.count else np.zeros((0, reader.num_channels), complex)
    given = {name: value for name, value in stated.items() if value}
    return GivenVariables(path, "rx", {**given, **(overrides or {}), "rx": rx})


def _sent(variables: Variables, stored_axes: Sequence[str] | None, iq: str | None) -> Array:
    """(frames, symbols, samples, antennas)."""
    raw = variables.raw("tx", "; give the frames that were sent with --tx FILE[:NAME]")
    if iq is None and raw.dtype.kind == "f":
        # Real floats are a waveform in their own right; integers come from a converter.
        iq = "real"
    tx = _complex_array(variables, "tx", raw, iq, stored_axes)
    has_frames = "frames" in stored_axes if stored_axes else tx.raw("tx").ndim > len(TX_AXES)
    if has_frames:
        return finite_numbers("tx", tx.array("tx", ("frames", *TX_AXES), stored_axes))
    return finite_numbers("tx", tx.array("tx", TX_AXES, stored_axes))[None]


def _received(variables: Variables, stored_axes: Sequence[str] | None, iq: str | None) -> Array:
    """(samples, antennas)."""
    raw = variables.raw("rx", "; name the echoes as FILE:NAME")
    has_iq_axis = raw.ndim == 3 and raw.shape[-1] == 2 and raw.dtype.kind in "iuf"
    if has_iq_axis:
        raw = as_complex("rx", raw, "interleaved")[..., 0]
    if raw.ndim == 2 and 1 in raw.shape:
        # One antenna's samples, as a row or as a column.
        raw = raw.reshape(-1)
    if raw.ndim == 1:
        stored_axes = None
    rx = _complex_array(variables, "rx", raw, iq, stored_axes)
    return finite_numbers("rx", rx.array("rx", RX_AXES, stored_axes))


def _complex_array(
    variables: Variables, name: str, raw: Array, iq: str | None, stored_axes: Sequence[str] | None
) -> Variables:
    """I and Q lie along the antennas' axis, or along the last that there is."""
    iq_axis = -1
    if stored_axes and "antennas" in stored_axes[: raw.ndim]:
        iq_axis = list(stored_axes).index("antennas")
    return GivenVariables(variables.path, name, {name: as_complex(name, raw, iq, iq_axis)})


def _duration_samples(variables: Variables, tx: Array) -> float:
    """How long (frames, symbols, samples, antennas) last, with their prefixes."""
    frames, symbols, carriers, _ = tx.shape
    return frames * symbols * (carriers + variables.scalar("cp_length"))


def _check_rx_is_long_enough(variables: Variables, tx: Array, rx: Array, repeat_tx: bool) -> None:
    frames, _, carriers, _ = tx.shape
    cp_length = variables.scalar("cp_length")
    duration = _duration_samples(variables, tx)
    least_samples = duration / frames if repeat_tx else duration
    # `FrameConfig` refuses a prefix that is longer than a symbol, which is then the likelier mistake.
    if len(rx) < least_samples and cp_length <= carriers:
        tx_shape = variables.raw("tx").shape if "tx" in variables else tx.shape
        raise InputError(
            f"rx has shape {variables.raw('rx').shape}; expected ({duration:.0f}, antennas) to match "
            f"tx {tx_shape} with a prefix of {cp_length:g}; "
            "--rx-axes and --tx-axes state another order"
        )


def _check_rx_is_one_antennas(path: FilePath, rx_samples: int, tx_samples: float) -> None:
    """A raw file that lasts twice as long as `tx` may be two antennas' samples, interleaved."""
    if rx_samples >= 2 * tx_samples:
        raise InputError(
            f"{path} has {rx_samples} samples and tx lasts {tx_samples:.0f}; say with --rx-antennas how many antennas "
            "are interleaved in it, be it 1"
        )


def _frame_config(
    variables: Variables, tx: Array, rx: Array, positions: Mapping[str, Any], steering_file: str
) -> FrameConfig:
    _, symbols, carriers, antennas = tx.shape
    scalars: dict[str, Any] = {name: variables.scalar(name) for name in _FRAME_SCALARS if name in variables}
    return FrameConfig(
        num_antennas=antennas,
        num_users=1,
        num_carriers=carriers,
        num_symbols=symbols,
        num_rx_antennas=rx.shape[1],
        steering_file=steering_file,
        **scalars,
        **positions,
    )


def _look_angle_deg(variables: Variables) -> float:
    """The first, if there are several."""
    if "target_angle_deg" not in variables:
        return 0.0
    return float(np.ravel(variables.numbers("target_angle_deg"))[0])
