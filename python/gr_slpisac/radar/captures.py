"""Captures in NumPy and MATLAB files."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gr_slpisac.arrays import Array, finite_numbers
from gr_slpisac.errors import InputError
from gr_slpisac.files import Variables
from gr_slpisac.waveform import FrameConfig, assemble_frames

SCALARS = ("cp_length", "sample_rate_hz", "carrier_hz", "spacing_wavelengths", "target_angle_deg")
_TX_AXES = ("symbols", "samples", "antennas")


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
    path: str | os.PathLike[str],
    *,
    tx_axes: Sequence[str] | None = None,
    rx_axes: Sequence[str] | None = None,
    overrides: Mapping[str, Array | float] | None = None,
) -> Capture:
    """Read `tx`, ([frames,] symbols, samples, antennas) without prefixes, and `rx`, (samples, antennas)."""
    variables = Variables(path, "rx", overrides)
    variables.refuse_misspelt(["tx", "rx", *SCALARS])
    many = "frames" in tx_axes if tx_axes else variables.raw("tx").ndim > 3
    tx = finite_numbers("tx", variables.array("tx", ("frames", *_TX_AXES) if many else _TX_AXES, tx_axes))
    rx = finite_numbers("rx", variables.array("rx", ("samples", "antennas"), rx_axes))
    rx = rx.T if len(rx) == 1 else rx
    if not tx.any() or not rx.size:
        raise InputError(f"{path} has nothing in {'rx' if tx.any() else 'tx'}")
    tx = tx if many else tx[None]
    count, symbols, carriers, antennas = tx.shape
    cp_length = variables.scalar("cp_length")
    needed = count * symbols * (carriers + cp_length)
    if len(rx) < needed and cp_length <= carriers:
        raise InputError(
            f"rx has shape {variables.raw('rx').shape}; expected ({needed:.0f}, antennas) to match "
            f"tx {variables.raw('tx').shape} with a prefix of {cp_length:g}"
        )
    config = FrameConfig(
        num_antennas=antennas,
        num_users=1,
        num_carriers=carriers,
        num_symbols=symbols,
        num_rx_antennas=rx.shape[1],
        **{name: variables.scalar(name) for name in SCALARS[:-1]},  # type: ignore[arg-type]
    )
    echoes = rx[: count * config.frame_length].T.reshape(-1, count, config.frame_length)
    angle_deg = variables.scalar("target_angle_deg") if "target_angle_deg" in variables else 0.0
    return Capture(config, assemble_frames(config, tx), echoes, angle_deg, config.frame_length)
