"""Bringing a run of bursts onto the timing, the chains' gains and the static echoes of another."""

from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.bursts.comparison import Bursts
from gr_slpisac.radar.estimation.algebra import TINY
from gr_slpisac.radar.moving.clutter import static_channel
from gr_slpisac.waveform.delay_fit import fit_delays, ramps

# The receive and the transmit chains are fitted by turns, so many times.
_ROUNDS = 3
# A delay within this of a whole number of samples is taken for that, since walkers bias its estimate.
_WHOLE_WITHIN_SAMPLES = 0.05
# A chain whose gain seems to have changed by more than this factor is not divided by it.
_LARGEST_STEP = 100.0


class ChainChanges(NamedTuple):
    """(carriers, rx antennas) and (carriers, antennas): the factor by which each chain's response changed."""

    rx: Array
    tx: Array


def static_of_run(run: Bursts, turns: Array) -> Array:
    """(carriers, rx antennas, antennas), under a taper that keeps movers out of it.

    Args:
        run: The bursts.
        turns: (bursts,), each one's common phase against the run's mean, as a unit phasor.
    """
    taper = np.hanning(len(turns) + 2)[1:-1]
    return static_channel(
        run.cross * (taper * turns.conj())[:, None, None, None], run.gram * taper[:, None, None, None]
    )


def without_slip(run: Bursts, delay_samples: float) -> Bursts:
    """The bursts as if they had come so much earlier."""
    whole = round(delay_samples)
    if whole and abs(delay_samples - whole) < _WHOLE_WITHIN_SAMPLES:
        delay_samples = whole
    return run._replace(cross=run.cross * ramps(run.tones_rad, np.array(-delay_samples))[:, None, None])


def onto_static(run: Bursts, turns: Array, static: Array) -> Bursts:
    """The bursts as if the radio and the room had stayed as they were.

    Undoing each chain's change keeps a mover's echo whole. What that leaves of the static echoes is then subtracted.

    Args:
        run: Enough bursts to tell their static echoes from their movers.
        turns: As for `static_of_run`.
        static: (carriers, rx antennas, antennas), the echoes to bring them onto.
    """
    changes = _chain_changes(run.tones_rad, static, static_of_run(run, turns))
    # A transmit chain's change is a change in what was sent.
    cross = run.cross / changes.rx[:, :, None] * changes.tx.conj()[:, None]
    gram = run.gram * changes.tx[:, :, None] * changes.tx.conj()[:, None]
    excess = static_of_run(Bursts(run.tones_rad, cross, gram), turns) - static
    return Bursts(run.tones_rad, cross - turns[:, None, None, None] * (excess @ gram), gram)


def _chain_changes(tones_rad: Array, before: Array, after: Array) -> ChainChanges:
    """The gain and the delay of each chain that turn one static channel into another."""
    num_carriers, _, num_antennas = before.shape
    tx = np.ones((num_carriers, num_antennas), complex)
    for _ in range(_ROUNDS):
        rx = _row_changes(tones_rad, before * tx[:, None], after)
        tx = _row_changes(tones_rad, (before * rx[:, :, None]).swapaxes(1, 2), after.swapaxes(1, 2))
    return ChainChanges(rx, tx)


def _row_changes(tones_rad: Array, before: Array, after: Array) -> Array:
    """(carriers, rows), for two (carriers, rows, columns) channels."""
    fit = fit_delays(tones_rad, np.einsum("nrc,nrc->rn", after, before.conj()))
    gains = fit.sums / (squared_magnitude(before).sum(axis=(0, 2)) + TINY)
    is_plausible = (np.abs(gains) > 1 / _LARGEST_STEP) & (np.abs(gains) < _LARGEST_STEP)
    return np.where(is_plausible, gains * ramps(tones_rad, fit.delays_samples).T, 1)
