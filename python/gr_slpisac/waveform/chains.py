"""What a radio's own transmit or receive chains do to the signal."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp, filter_burst, margin_ramp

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
        is_whole = len(self.response_db) == len(self.response_deg) == len(self.gain_db) and is_table(rows, 2)
        if rows and not (is_whole and self.band[0] < self.band[1]):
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


def is_table(rows: Sequence[Sequence[float]], least: int) -> bool:
    """Whether all rows have one length, of at least this."""
    return len(set(map(len, rows))) == 1 and len(rows[0]) >= least


@lru_cache(maxsize=32)
def _shape(size: int, delays: tuple[float, ...], band: tuple[float, float], gain_db: Table, phase_deg: Table) -> Array:
    shape = delay_ramp(size, delays)
    if gain_db:
        logarithm = np.array(gain_db) * math.log(10) / 20 + 1j * np.radians(phase_deg)
        shape *= np.exp(resampled(np.linspace(*band, logarithm.shape[1]), logarithm, size))
    shape.flags.writeable = False
    return shape


def resampled(frequencies: Array, values: Array, size: int) -> Array:
    """(..., size) in FFT order, from (..., points) at rising frequencies."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(frequencies, values, axis=-1)(np.clip(fft.fftfreq(size), frequencies[0], frequencies[-1]))
