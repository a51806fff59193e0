"""Fitting echoes that leave in one direction and return from another, at one range and velocity.

By reciprocity such paths come in pairs: out by way of a wall and straight back, and the other way round. The two are
equally strong. Their phases differ only as far as the two arrays stand apart.
"""

from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY, gram_inverse, gram_roots, orthonormal
from gr_slpisac.radar.estimation.grid import DELAY, DOPPLER
from gr_slpisac.radar.moving.spectrum import MoverSpectrum

# The phase between the two paths is tried in so many steps, which lose at most 2% of the fit.
_PHASE_STEPS = 12
# Straight echoes could make a pattern with less than this share of the strongest one's energy only by cancelling.
_FAINT_PATTERN = 4e-4
# What the other bodies leave of a pair counts as at least this share of it, since dividing by less amplifies errors.
_LEAST_LEFT = 0.1


class PairFit(NamedTuple):
    """(directions, directions) each: the energy that each pair of paths explains, and that of a unit pair."""

    energies: Array
    unit_energies: Array


class RangeCell:
    """What all the antenna pairs heard at one range and velocity, beside some other bodies.

    Args:
        spectrum: The interval's.
        frequencies: (3,), of which the direction is not used.
        others: (others, values), the unit vectors to fit alongside.

    Attributes:
        others_energy: What those explain.
        energy: All that is left.
        rank_one_energy: What one echo could explain, if the arrays were uncalibrated.
    """

    def __init__(self, spectrum: MoverSpectrum, frequencies: Array, others: Array) -> None:
        space = spectrum.space
        self._array = spectrum.aperture.array
        self._gram = space.total_gram
        basis = orthonormal(np.concatenate([others, space.distrusted]))
        snapshot = spectrum.snapshot_at(frequencies[DOPPLER])
        along_others = basis.conj() @ snapshot
        snapshot = snapshot - along_others @ basis
        self.others_energy = float(squared_magnitude(along_others).sum())
        # (rx antennas, antennas), and the same for each of the others.
        sums = space.at_delay(np.concatenate([snapshot[None], basis]), frequencies[DELAY])
        self._heard = sums[0]
        self._others = sums[1:]
        singular_values = np.linalg.svd(self._heard @ gram_roots(self._gram[None]).inverse_root[0], compute_uv=False)
        self.energy = float(singular_values @ singular_values)
        self.rank_one_energy = float(singular_values[0] ** 2)

    def straight_energy(self, directions: Array) -> float:
        """What any number of straight echoes explain, from among these (directions,)."""
        tx, rx = self._array.steering(directions)
        matched = np.einsum("dr,rt,dt->d", rx, self._heard, tx)
        along_others = np.einsum("dr,krt,dt->dk", rx, self._others, tx)
        overlaps = (rx @ rx.conj().T) * (tx.conj() @ self._gram @ tx.T).T - along_others @ along_others.conj().T
        return float((matched.conj() @ gram_inverse(overlaps, _FAINT_PATTERN) @ matched).real)

    def pairs(self, directions: Array) -> PairFit:
        """The fit of each pair among these (directions,). On the diagonal is one straight echo."""
        tx, rx = self._array.steering(directions)
        # [back, out]
        matched = rx @ self._heard @ tx.T
        along_others = rx @ self._others @ tx.T
        rx_overlaps = rx @ rx.conj().T
        tx_overlaps = tx.conj() @ self._gram @ tx.T
        one_way = np.outer(np.diag(rx_overlaps), np.diag(tx_overlaps)).real
        unit_energies = one_way + one_way.T
        left = one_way - squared_magnitude(along_others).sum(axis=0)
        between = rx_overlaps * tx_overlaps - (along_others * along_others.swapaxes(1, 2).conj()).sum(axis=0)

        phasors = np.exp(2j * np.pi * np.arange(_PHASE_STEPS) / _PHASE_STEPS)[:, None, None]
        norms = np.maximum(left + left.T + 2 * (phasors * between).real, _LEAST_LEFT * unit_energies)
        energies = squared_magnitude(matched + phasors.conj() * matched.T) / (norms + TINY)
        return PairFit(energies.max(axis=0), unit_energies)
