"""What a radio's own chains do to the signal, and the file that records it."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path, from_table, read_json
from gr_slpisac.waveform.config import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp, filter_burst, margin_ramp

FORMAT, VERSION = "slpisac-calibration", 2
MAX_LOOP_DELAY_SAMPLES = 100_000
NO_CALIBRATION = "none, so ranges, angles and sidelobes are wrong, and most targets false"
Table = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Chains:
    """The gain, phase and delay of each antenna's chain, and what else it does across the band.

    Attributes:
        gain_db: (antennas,) gains.
        phase_deg: (antennas,) phases.
        delay_samples: (antennas,) delays, which may be fractional.
        band: The responses' (lowest, highest) frequency, in sample rates from the carrier. Beyond it the edge's value
            holds.
        response_db: (antennas, points) gains, evenly spaced across `band`. Without responses the chains are flat.
        response_deg: (antennas, points) phases at the same frequencies.
    """

    gain_db: tuple[float, ...]
    phase_deg: tuple[float, ...]
    delay_samples: tuple[float, ...]
    band: tuple[float, float] = (-0.5, 0.5)
    response_db: Table = ()
    response_deg: Table = ()

    def __post_init__(self) -> None:
        if not len(self.gain_db) == len(self.phase_deg) == len(self.delay_samples) > 0:
            raise InputError("gain_db, phase_deg and delay_samples must have one entry for each antenna")
        for name, bound in (("gain_db", 100), ("phase_deg", math.inf), ("delay_samples", DELAY_MARGIN / 2)):
            checks.store(self, **{name: tuple(checks.real(name, v, -bound, bound) for v in getattr(self, name))})
        checks.store(self, band=tuple(checks.real("band", edge, -0.5, 0.5) for edge in self.band))
        rows = [*self.response_db, *self.response_deg]
        is_table = len(self.response_db) == len(self.response_deg) == len(self.gain_db) and _is_table(rows, 2)
        if rows and not (is_table and self.band[0] < self.band[1]):
            raise InputError("response_db and response_deg must have 2 or more points across the band for each antenna")
        for name, bound in (("response_db", 60), ("response_deg", 3600)):
            table = tuple(tuple(checks.real(name, v, -bound, bound) for v in row) for row in getattr(self, name))
            checks.store(self, **{name: table})

    @classmethod
    def ideal(cls, count: int) -> "Chains":
        """Chains that change nothing.

        Args:
            count: The number of antennas.
        """
        return cls((0.0,) * count, (0.0,) * count, (0.0,) * count)

    @property
    def gains(self) -> Array:
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))

    def response(self, num_carriers: int) -> Array:
        """The complex frequency response, (carriers, antennas) in FFT order.

        Args:
            num_carriers: The FFT size.
        """
        return self.shape(num_carriers).T * self.gains

    def shape(self, size: int) -> Array:
        """(antennas, size), in FFT order and read-only: the response without `gains`.

        Args:
            size: The FFT size.
        """
        return _shape(size, self.delay_samples, self.band, self.response_db, self.response_deg)

    def shaped(self, bursts: Array) -> Array:
        """Filter bursts by `shape`. The result is `DELAY_MARGIN` samples longer at each end.

        Args:
            bursts: (antennas, length) samples.
        """
        return filter_burst(bursts, lambda size: self.shape(size) * margin_ramp(size))

    def turned(self, phases_deg: Array) -> "Chains":
        """A copy with phases added.

        Args:
            phases_deg: (antennas,) phases.
        """
        return dataclasses.replace(self, phase_deg=tuple((self.phase_deg + phases_deg + 180) % 360 - 180))


def _is_table(rows: Sequence[Sequence[float]], least: int) -> bool:
    return len(set(map(len, rows))) == 1 and len(rows[0]) >= least


@lru_cache(maxsize=32)
def _shape(size: int, delays: tuple[float, ...], band: tuple[float, float], gain_db: Table, phase_deg: Table) -> Array:
    shape = delay_ramp(size, delays)
    if gain_db:
        logarithm = np.array(gain_db) * math.log(10) / 20 + 1j * np.radians(phase_deg)
        shape *= np.exp(_resampled(np.linspace(*band, logarithm.shape[1]), logarithm, size))
    shape.flags.writeable = False
    return shape


def _resampled(frequencies: Array, values: Array, size: int) -> Array:
    """(..., size) in FFT order, from (..., points) at rising frequencies."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(frequencies, values, axis=-1)(np.clip(fft.fftfreq(size), frequencies[0], frequencies[-1]))


@dataclass(frozen=True)
class Quality:
    """How well the reference fitted, in dB relative to its echo.

    `misfit_db` is what a single reflector does not explain. `repeat_db` is the difference between the chains of
    two separate measurements, and `error_db` the error of the chains that follows from both.
    """

    error_db: float
    misfit_db: float
    repeat_db: float
    room_subtracted: bool


@dataclass(frozen=True)
class StaticRoom:
    """Leakage and clutter, as the calibrated radio saw them.

    `real` and `imag` are (rx antennas x antennas, points), at `frequencies` in sample rates from the carrier.
    """

    frequencies: tuple[float, ...]
    real: Table
    imag: Table

    def __post_init__(self) -> None:
        is_table = len(self.real) == len(self.imag) and _is_table([self.frequencies, *self.real, *self.imag], 2)
        if not (is_table and (np.diff(self.frequencies) > 0).all() and np.any([self.real, self.imag])):
            raise InputError("the room must have rising frequencies, and a value at each for every pair of antennas")

    def response(self, config: FrameConfig) -> Array:
        """(carriers, rx antennas, antennas), in FFT order."""
        values = np.array(self.real) + 1j * np.array(self.imag)
        resampled = _resampled(np.array(self.frequencies), values, config.num_carriers)
        return resampled.T.reshape(-1, config.num_rx_antennas, config.num_antennas)


@dataclass(frozen=True)
class Calibration:
    """A radio's loop delay and chains. It holds for one rate, one frequency and one channel map.

    Attributes:
        sample_rate_hz: The sample rate that it holds for.
        carrier_hz: The carrier frequency that it holds for.
        tx_channels: (antennas,), the radio's channel for each transmit antenna.
        rx_channels: (rx antennas,), the same for each receive antenna.
        loop_delay_samples: The radio's own delay from transmitter to receiver.
        tx: The transmit chains.
        rx: The receive chains.
        quality: How good the measurement was, if known.
        room: The static echoes. With them, the chains' phases can be restored and followed.
        phase_error_deg: The phases' rms error, if they were measured since the radio was last tuned. It is never saved.
    """

    sample_rate_hz: float
    carrier_hz: float
    tx_channels: tuple[int, ...]
    rx_channels: tuple[int, ...]
    loop_delay_samples: float
    tx: Chains
    rx: Chains
    quality: Quality | None = None
    room: StaticRoom | None = None
    phase_error_deg: float | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        checks.real("loop_delay_samples", self.loop_delay_samples, -MAX_LOOP_DELAY_SAMPLES, MAX_LOOP_DELAY_SAMPLES)
        if (len(self.tx.gain_db), len(self.rx.gain_db)) != (len(self.tx_channels), len(self.rx_channels)):
            raise InputError("the calibration must have one chain for each of its channels")
        if self.room and len(self.room.real) != len(self.tx_channels) * len(self.rx_channels):
            raise InputError("the calibration's room must have a row for each pair of antennas")

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse a calibration that was made for another rate, frequency or array.

        Args:
            config: The frame configuration.
        """
        for what, own, wanted in (
            ("a sample rate of {:.10g} Hz", self.sample_rate_hz, config.sample_rate_hz),
            ("a frequency of {:.12g} Hz", self.carrier_hz, config.carrier_hz),
            ("{} transmit antennas", len(self.tx_channels), config.num_antennas),
            ("{} receive antennas", len(self.rx_channels), config.num_rx_antennas),
        ):
            if not math.isclose(own, wanted, rel_tol=1e-9):
                raise InputError(
                    f"the calibration is for {what.format(own)}, not {what.format(wanted)}; calibrate again"
                )

    def check_channels(self, tx_channels: tuple[int, ...], rx_channels: tuple[int, ...]) -> None:
        """Refuse a calibration that was made for another channel map.

        Args:
            tx_channels: The radio's channel for each transmit antenna.
            rx_channels: The same for each receive antenna.
        """
        if (self.tx_channels, self.rx_channels) != (tx_channels, rx_channels):
            raise InputError(
                f"the calibration is for the channel map TX {list(self.tx_channels)}, RX {list(self.rx_channels)}, "
                f"not TX {list(tx_channels)}, RX {list(rx_channels)}; calibrate again"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration as JSON.

        Args:
            path: The file.
        """
        content = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(self)}
        del content["phase_error_deg"]
        # A row of numbers on each line.
        text = re.sub(
            r"\[\s+([^][{}]*?)\s+]", lambda row: f"[{' '.join(row[1].split())}]", json.dumps(content, indent=2)
        )
        with atomic_path(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read a calibration that `save` wrote.

        Args:
            path: The JSON file.
        """
        content = read_json(path)
        if content.pop("format", None) != FORMAT:
            raise InputError(f"{path} is not a calibration file; `slpisac calibrate` makes one")
        if (version := content.pop("version", None)) not in (1, VERSION):
            raise InputError(f"{path} has format version {version!r}, and this release reads 1 and {VERSION}")
        try:
            # Version 1 is version 2 without responses, quality and room.
            return from_table(cls, {**content, "phase_error_deg": None})
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def calibration_for(config: FrameConfig, given: "Calibration | str | os.PathLike[str] | None") -> Calibration | None:
    """The calibration that is given or named, checked against the frame; None for an empty name."""
    if not given:
        return None
    calibration = given if isinstance(given, Calibration) else Calibration.load(given)
    calibration.check_frame(config)
    return calibration
