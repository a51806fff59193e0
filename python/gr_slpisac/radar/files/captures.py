"""Captures in NumPy and MATLAB files, and raw ones from a File Sink."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.files.array_files import is_array_file
from gr_slpisac.files.iq import RAW_SUFFIXES, as_complex, read_raw
from gr_slpisac.files.paths import FilePath, user_path
from gr_slpisac.files.variables import GivenVariables
from gr_slpisac.waveform import FrameConfig, assemble_frames

SCALARS = ("cp_length", "sample_rate_hz", "carrier_hz", "spacing_wavelengths", "target_angle_deg")
POSITIONS = ("antenna_positions_wavelengths", "rx_antenna_positions_wavelengths")
TX_AXES, RX_AXES = ("symbols", "samples", "antennas"), ("samples", "antennas")


@dataclass(frozen=True, eq=False)
class Capture:
    """`tx` is (antennas, frames, frame_length), and `rx` the same for the receive antennas."""

    config: FrameConfig
    tx: Array
    rx: Array
    look_angle_deg: float
    period_samples: int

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
) -> Capture:
    """Read `tx`, `([frames,] symbols, samples, antennas)` without prefixes, and `rx`, (samples, antennas).

    Args:
        path: An array file; or raw samples of `rx`, in one file or in one for each antenna.
        tx_axes: The stored order of the axes of `tx`, if it is another.
        rx_axes: The same for `rx`.
        overrides: Variables that add to the file's or replace them.
        iq: Where I and Q are in an array that is not complex: "interleaved", "split" or "real".
        rx_antennas: How many antennas are interleaved in a raw file.
        repeat_tx: The frames of `tx` were sent over and over, for as long as `rx` lasts.
        steering_file: The arrays' measured steering vectors.

    Returns:
        The frame configuration, with the sent and the received streams, each (antennas, frames, frame_length).
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    is_raw = len(paths) > 1 or rx_antennas is not None or user_path(paths[0]).suffix.lower() in RAW_SUFFIXES
    if is_raw := is_raw and not any(map(is_array_file, paths)):
        samples = read_raw(paths, checks.whole("rx_antennas", rx_antennas or 1, 1, limits.MAX_ANTENNAS))
        variables: Variables = GivenVariables(paths[0], "rx", {**(overrides or {}), "rx": samples})
    elif len(paths) > 1 or rx_antennas is not None:
        raise InputError("several files, and --rx-antennas, are for raw samples; an array file has its own axes")
    else:
        variables = Variables(paths[0], "rx", overrides)
    variables.refuse_misspelt(["tx", "rx", *SCALARS, *POSITIONS])
    tx, rx = _sent(variables, tx_axes, iq), _received(variables, None if is_raw else rx_axes, iq)
    if not tx.any() or not rx.size:
        raise InputError(f"{paths[0]} has nothing in {'rx' if tx.any() else 'tx'}")
    arrays: dict[str, Any] = {name: variables.vector(name).real for name in POSITIONS if name in variables}
    needless = "spacing_wavelengths" if len(arrays) == len(POSITIONS) or steering_file else ""
    variables.require(name for name in SCALARS[:-1] if name != needless)
    count, symbols, carriers, antennas = tx.shape
    cp_length = variables.scalar("cp_length")
    needed = count * symbols * (carriers + cp_length)
    if len(rx) < (needed / count if repeat_tx else needed) and cp_length <= carriers:
        raise InputError(
            f"rx has shape {variables.raw('rx').shape}; expected ({needed:.0f}, antennas) to match "
            f"tx {variables.raw('tx').shape} with a prefix of {cp_length:g}; "
            "--rx-axes and --tx-axes state another order"
        )
    if is_raw and len(paths) == 1 and rx_antennas is None and len(rx) >= 2 * needed:
        raise InputError(
            f"{paths[0]} has {len(rx)} samples and tx lasts {needed:.0f}; say with --rx-antennas how many antennas "
            "are interleaved in it, be it 1"
        )
    config = FrameConfig(
        num_antennas=antennas,
        num_users=1,
        num_carriers=carriers,
        num_symbols=symbols,
        num_rx_antennas=rx.shape[1],
        **{name: variables.scalar(name) for name in SCALARS[:-1] if name in variables},  # type: ignore[arg-type]
        steering_file=steering_file,
        **arrays,
    )
    if repeat_tx:
        limits.check_size("the repeated frames", len(rx) * antennas)
        tx = tx[np.arange(len(rx) // config.frame_length) % count]
    used = len(tx) * config.frame_length
    if 2 * used <= len(rx):
        warnings.warn(
            f"only the first {used} of the {len(rx)} samples of rx are used, as tx lasts no longer; "
            "if it was sent over and over, add --repeat-tx",
            stacklevel=2,
        )
    echoes = rx[:used].T.reshape(-1, len(tx), config.frame_length)
    angle_deg = float(np.ravel(variables.numbers("target_angle_deg"))[0]) if "target_angle_deg" in variables else 0.0
    return Capture(config, assemble_frames(config, tx), echoes, angle_deg, config.frame_length)


def _sent(variables: Variables, stored: Sequence[str] | None, iq: str | None) -> Array:
    """(frames, symbols, samples, antennas)."""
    raw = variables.raw("tx", "; give the frames that were sent with --tx FILE[:NAME]")
    # Real floats are a waveform in their own right; integers come from a converter.
    layout = "real" if raw.dtype.kind == "f" and iq is None else iq
    tx = _complex_array(variables, "tx", raw, layout, stored)
    many = "frames" in stored if stored else tx.raw("tx").ndim > 3
    sent = finite_numbers("tx", tx.array("tx", ("frames", *TX_AXES) if many else TX_AXES, stored))
    return sent if many else sent[None]


def _received(variables: Variables, stored: Sequence[str] | None, iq: str | None) -> Array:
    """(samples, antennas)."""
    raw = variables.raw("rx", "; name the echoes as FILE:NAME")
    if raw.ndim == 3 and raw.shape[-1] == 2 and raw.dtype.kind in "iuf":
        raw = as_complex("rx", raw, "interleaved")[..., 0]
    raw = raw.reshape(-1) if raw.ndim == 2 and 1 in raw.shape else raw
    stored = None if raw.ndim == 1 else stored
    rx = _complex_array(variables, "rx", raw, iq, stored)
    return finite_numbers("rx", rx.array("rx", RX_AXES, stored))


def _complex_array(
    variables: Variables, name: str, raw: Array, iq: str | None, stored: Sequence[str] | None
) -> Variables:
    """I and Q lie along the antennas' axis, or along the last that there is."""
    axis = list(stored).index("antennas") if stored and "antennas" in stored[: raw.ndim] else -1
    return GivenVariables(variables.path, name, {name: as_complex(name, raw, iq, axis)})
