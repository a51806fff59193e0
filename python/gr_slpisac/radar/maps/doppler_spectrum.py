"""The Doppler spectrum of estimates at any times, without what stands still.

Uneven times give each echo sidelobes, and bursts give it copies that are almost as strong as itself. So, as in
Hogbom's CLEAN, the strongest echoes are fitted one by one, and are drawn as even times would show them.
"""

from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.maps.packet_times import DopplerGrid

# A few people, each with a torso and limbs.
_MOST_ECHOES = 16
# The highest of a thousand cells of noise is about 10 times their median.
_ECHO_OVER_MEDIAN = 12.0
# Under this share of the strongest echo, nothing shows in a picture.
_LEAST_ECHO_SHARE = 1e-5
# Shifts are first tried this many times in each Doppler bin, which puts each peak inside its parabola.
_OVERSAMPLING = 4
# Each step fits a parabola that is this many times narrower than the last.
_NARROWING = 8
# Two bring a peak's height to within a millionth, and copies may differ by only a thousandth.
_REFINING_STEPS = 2
# Two shifts look alike if their echoes share this much of their power, at the times of the estimates.
_ALIKE_SHARE = 0.5
# The log-likelihood by which a faster copy must fit better. Noise does that less than once in a thousand times.
_TELLING_LIKELIHOOD = 5.0
# An echo with less of its power apart from the static paths' is lost in rounding.
_LEAST_VISIBLE_SHARE = 1e-6


class Spectrum(NamedTuple):
    """What moves.

    Attributes:
        power: (Doppler shifts, delays), the mean over the paths.
        alias_step_hz: The least difference of two shifts that look alike. NaN if the grid has no such two.
        aliases_hz: The other shifts that fit the strongest echo as well as its own does.
    """

    power: Array
    alias_step_hz: float = np.nan
    aliases_hz: tuple[float, ...] = ()


def doppler_spectrum(profiles: Array, times_s: Array, grid: DopplerGrid) -> Spectrum:
    """The power at each shift and delay. An echo of amplitude 1 on a row has a power of 1.

    Args:
        profiles: (snapshots, delays, paths).
        times_s: (snapshots,), in order.
        grid: The shifts.
    """
    true = _Sampling(times_s, grid)
    moving = true.without_static(profiles)
    residue = true.transform(moving)
    if grid.is_even(times_s):
        return Spectrum(_power(residue))

    even = _Sampling(grid.step_s * np.arange(grid.rows), grid)
    echoes = np.zeros_like(residue)
    aliases_hz: tuple[float, ...] = ()
    least_power = _LEAST_ECHO_SHARE * _power(residue).max()
    for index in range(_MOST_ECHOES):
        power = _power(residue)
        if index and power.max() <= max(_ECHO_OVER_MEDIAN * middle(power), least_power):
            break
        doppler_hz, *others_hz = true.likeliest_shifts_hz(moving[:, power.max(axis=0).argmax()])
        if not index:
            aliases_hz = tuple(sorted(others_hz))
        echo = true.unit_echo(doppler_hz)
        amplitudes = np.tensordot(true.weights * echo.conj(), moving, 1)
        moving -= np.multiply.outer(echo, amplitudes)
        residue -= np.multiply.outer(true.transform(echo), amplitudes)
        echoes += np.multiply.outer(even.transform(even.unit_echo(doppler_hz)), amplitudes)
    return Spectrum(_power(echoes + residue), true.alias_step_hz(), aliases_hz)


def _power(spectrum: Array) -> Array:
    return squared_magnitude(spectrum).mean(axis=2)


def _peaks(values: Array) -> Array:
    """The indices of the local maxima, of which an end may be one."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    return np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))


class _Sampling:
    """Fourier sums over (snapshots,) times, under a Hann window."""

    def __init__(self, times_s: Array, grid: DopplerGrid) -> None:
        count = len(times_s)
        # By number and not by time, or a gap in the middle would leave hardly any estimate its weight.
        window = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
        self.weights = window / window.sum()
        self._times_s = times_s - self.weights @ times_s
        self._filters = self._filters_for(grid.dopplers_hz)
        steps_per_row = _OVERSAMPLING * int(np.ceil(np.ptp(times_s) / grid.duration_s))
        self._fine_step_hz = grid.step_hz / steps_per_row
        self._offsets_hz = self._fine_step_hz * (np.arange(steps_per_row) - steps_per_row // 2)
        self._fine_hz = np.add.outer(grid.dopplers_hz, self._offsets_hz).ravel()

    def without_static(self, values: Array) -> Array:
        return values - np.tensordot(self.weights, values, 1)

    def transform(self, values: Array) -> Array:
        """From (snapshots, ...) to (Doppler shifts, ...)."""
        return np.tensordot(self._filters, values, 1)

    def unit_echo(self, doppler_hz: float) -> Array:
        """(snapshots,): the part of an echo that does not stand still, at a power of 1."""
        echo = self.without_static(np.exp(2j * np.pi * doppler_hz * self._times_s))
        return echo / np.sqrt(max(self.weights @ squared_magnitude(echo), _LEAST_VISIBLE_SHARE))

    def alias_step_hz(self) -> float:
        # An echo on the lowest shift has the whole grid above it.
        lowest_hz = self._fine_hz[0]
        echo = np.exp(2j * np.pi * lowest_hz * self._times_s)
        likeness = squared_magnitude(self._fine_transform(echo[:, None]))[:, 0]
        # The first peak is the echo itself. At the far end, even times repeat it too.
        copies = [peak for peak in _peaks(likeness)[1:] if peak < len(likeness) - len(self._offsets_hz)]
        alike = [peak for peak in copies if likeness[peak] > _ALIKE_SHARE]
        return float(self._fine_hz[alike[0]] - lowest_hz) if alike else np.nan

    def likeliest_shifts_hz(self, moving: Array) -> list[float]:
        """The shift of the strongest echo in (snapshots, paths) values, and those that fit as well; slowest first."""
        with_static = np.column_stack([moving, np.ones(len(moving))])
        coarse = _explained_power(self._fine_transform(with_static))
        peaks = _peaks(coarse)
        shifts_hz = self._refined_hz(self._fine_hz[peaks[coarse[peaks] >= _ALIKE_SHARE * coarse.max()]], with_static)
        explained = _explained_power(self._filters_for(shifts_hz) @ with_static)
        best = explained.argmax()

        unexplained = self.weights @ squared_magnitude(moving).sum(axis=1) - explained[best]
        noise_power = max(unexplained, 0) / moving.shape[1] * (self.weights @ self.weights)
        fits_as_well = explained[best] - explained <= _TELLING_LIKELIHOOD * noise_power
        is_alike = squared_magnitude(self._filters_for(shifts_hz - shifts_hz[best]).sum(axis=1)) > _ALIKE_SHARE
        return sorted(shifts_hz[fits_as_well & is_alike].tolist(), key=abs)

    def _filters_for(self, dopplers_hz: Array) -> Array:
        """(Doppler shifts, snapshots)."""
        return np.exp(-2j * np.pi * np.outer(dopplers_hz, self._times_s)) * self.weights

    def _fine_transform(self, values: Array) -> Array:
        """From (snapshots, columns) to (fine shifts, columns). Shifting the values saves a larger set of filters."""
        shifted = np.exp(-2j * np.pi * np.outer(self._times_s, self._offsets_hz))[..., None] * values[:, None]
        return self.transform(shifted).reshape(-1, values.shape[1])

    def _refined_hz(self, shifts_hz: Array, with_static: Array) -> Array:
        width_hz = self._fine_step_hz
        for _ in range(_REFINING_STEPS):
            below, centre, above = (
                _explained_power(self._filters_for(shifts_hz + side * width_hz) @ with_static) for side in (-1, 0, 1)
            )
            bend = np.maximum(2 * centre - below - above, TINY)
            shifts_hz = shifts_hz + width_hz * np.clip(above - below, -bend, bend) / (2 * bend)
            width_hz /= _NARROWING
        return shifts_hz


def _explained_power(sums: Array) -> Array:
    """(shifts,): what a least-squares echo explains, from the Fourier sums of each path and last of a constant."""
    visible_shares = np.maximum(1 - squared_magnitude(sums[:, -1]), _LEAST_VISIBLE_SHARE)
    return squared_magnitude(sums[:, :-1]).sum(axis=1) / visible_shares
