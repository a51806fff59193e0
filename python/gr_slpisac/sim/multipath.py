"""Standard multipath channels, as rays: exponential profiles, and the TDL and CDL models of 3GPP TR 38.901.

Elements are isotropic and of one polarisation, and the array is a horizontal line.
"""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.files import read_toml
from gr_slpisac.waveform import AntennaArray

MODELS = ("equal", "exponential", *(f"{kind}-{letter}" for kind in ("tdl", "cdl") for letter in "abcde"))
# A path between two samples is interpolated from this many on each side, so every path is that much later.
INTERPOLATION_TAPS = 3
_SINUSOIDS = 16
# TR 38.901, table 7.5-3: the rays of a cluster, in units of its angle spread.
_RAY_OFFSETS = np.outer([0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1])
# Where TR 38.901 puts the Doppler shift of a TDL's line of sight, relative to the highest.
_DIRECT_DOPPLER = 0.7
_EXPONENTIAL_DELAYS = np.arange(0, 10, 0.25)


@functools.cache
def _tables() -> dict[str, Any]:
    return read_toml(Path(__file__).with_name("tr38901.toml"))


@dataclass(frozen=True, eq=False)
class Profile:
    """Each path's delay and mean power, which sum to 1. With `has_direct`, path 0 is the line of sight."""

    delays_samples: Array
    powers: Array
    has_direct: bool
    angles: dict[str, Any] | None

    @classmethod
    def of(cls, model: str, num_taps: int, spread_samples: float, rice_db: float | None) -> "Profile":
        """`rice_db` adds a line of sight with this K-factor, or replaces that of the model's own."""
        table = _tables().get(model)
        if table:
            delays, powers = np.array(table["delays"]) * spread_samples, 10 ** (np.array(table["powers_db"]) / 10)
        elif model == "exponential":
            delays, powers = _EXPONENTIAL_DELAYS * spread_samples, np.exp(-_EXPONENTIAL_DELAYS)
        else:
            delays, powers = np.arange(float(num_taps)), np.ones(num_taps)
        has_direct = bool(table and table["line_of_sight"])
        if rice_db is not None:
            if not has_direct:
                delays, powers, has_direct = np.append(0, delays), np.append(0, powers), True
            powers[0] = 10 ** (rice_db / 10) * powers[1:].sum()
        return cls(delays, powers / powers.sum(), has_direct, table if model.startswith("cdl") else None)

    @functools.cached_property
    def filters(self) -> Array:
        """(taps, paths): each path as taps one sample apart."""
        delays = self.delays_samples
        if not (delays % 1).any():
            return np.equal.outer(np.arange(delays.max() + 1), delays) * 1.0
        offsets = np.subtract.outer(np.arange(delays.max() + 2 * INTERPOLATION_TAPS) - INTERPOLATION_TAPS, delays)
        return np.sinc(offsets) * np.cos(np.pi / 2 * np.clip(offsets / (INTERPOLATION_TAPS + 1), -1, 1))

    def draw(self, rng: np.random.Generator, array: AntennaArray, angles_deg: Array) -> tuple[Array, Array]:
        """Gains and Doppler shifts, as shares of the highest, of (rays, paths, users, antennas or 1)."""
        scattered = len(self.powers) - self.has_direct
        if self.angles:
            gains, shifts = self._clusters(rng, array, angles_deg, scattered)
        else:
            shape = (_SINUSOIDS, scattered, len(angles_deg), array.size)
            gains = rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2 * _SINUSOIDS)
            shifts = np.cos(rng.uniform(0, np.pi, shape))
        if self.has_direct:
            gains, shifts = (np.pad(each, ((0, 0), (1, 0), (0, 0), (0, 0))) for each in (gains, shifts))
            gains[0, 0] = array.steering(angles_deg).conj() * np.exp(2j * np.pi * rng.random((len(angles_deg), 1)))
            shifts[0, 0] = _DIRECT_DOPPLER
        return gains * np.sqrt(self.powers)[:, None, None], shifts

    def _clusters(
        self, rng: np.random.Generator, array: AntennaArray, angles_deg: Array, count: int
    ) -> tuple[Array, Array]:
        """The table's azimuths are turned to each user's angle, and each user has a heading of its own."""
        table = self.angles or {}
        offsets = np.broadcast_to(_RAY_OFFSETS.reshape(-1, 1, 1), (_RAY_OFFSETS.size, count, len(angles_deg)))
        leaving, leaving_zenith, arriving, arriving_zenith = (
            np.radians(np.array(table[f"{name}_deg"][-count:])[:, None] + spread_deg * rng.permuted(offsets, axis=0))
            for name, spread_deg in zip(("aod", "zod", "aoa", "zoa"), table["spreads_deg"], strict=True)
        )
        across = np.sin(leaving_zenith) * np.sin(leaving + np.radians(angles_deg))
        turns = np.exp(2j * np.pi * rng.random(across.shape)) / np.sqrt(len(offsets))
        shifts = np.sin(arriving_zenith) * np.cos(arriving - rng.uniform(0, 2 * np.pi, len(angles_deg)))
        return array.steering(np.degrees(np.arcsin(across))).conj() * turns[..., None], shifts[..., None]
