"""A clean zone: no sidelobes within some range bins of an echo, from whichever angle it comes.

An echo with steering vector e shows in a look's map through the products (e^H X) conj(a^H X), which are linear
in e. So it is enough that they be constant for each vector of a basis of the sector, and only as far as the
zone's lags can tell: within the span of a few Slepian sequences. This is an extension, not the paper's.
"""

from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.problem import Problem

_ANGLES, _LAGS_PER_BIN = 181, 4
# Of the allowed level, the sequences and the directions that are left out may each take this much.
_NEGLECTED_SHARE = 0.04
# The mean square of a product that nothing constrains, over the squared power of the look.
_FREE_PRODUCT = 1.5


@lru_cache(maxsize=16)
def _slepian_sequences(active_bytes: bytes, zone_bins: float) -> tuple[Array, Array]:
    """(active carriers, sequences), and each one's share in the mean power of the lags, strongest first."""
    active = np.frombuffer(active_bytes, bool)
    lags = np.linspace(-zone_bins, zone_bins, max(int(2 * _LAGS_PER_BIN * zone_bins) + 1, 2))
    phases = 2 * np.pi * np.outer(np.fft.fftfreq(len(active), 1)[active], lags)
    # Lags come in pairs of opposite sign, so their span has a real basis.
    sequences, sizes, _ = np.linalg.svd(np.cos(phases) + np.sin(phases), full_matrices=False)
    return sequences, sizes**2 / len(lags)


def _sector(problem: Problem) -> Array:
    """(angles, antennas)."""
    array = problem.array
    lowest, highest = np.clip(problem.sector_deg or (-90, 90), *array.sector_deg)
    return array.steering(np.linspace(lowest, highest, _ANGLES))


def zone_constraints(problem: Problem, zone_db: float) -> tuple[Array, Array, Array]:
    """What the solver must hold for this level.

    Returns:
        (looks x directions, antennas) steering vectors, each look's own and then those that complete its sector;
        the (carriers, lags) sequences; and the weights with which the squared ripple along them gives the level.
    """
    active, cells = problem.active_mask, problem.frame_shape[0] * int(problem.active_mask.sum())
    allowed = _NEGLECTED_SHARE * 10 ** (zone_db / 10) * cells / _FREE_PRODUCT
    sequences, strengths = _slepian_sequences(active.tobytes(), problem.zone_bins)
    count = max(int((np.cumsum(strengths[::-1]) / active.sum() > allowed).sum()), 1)
    lags = np.zeros((len(active), count))
    lags[active] = sequences[:, :count]

    sector, looks = _sector(problem), problem.array.steering(np.atleast_1d(problem.target_angle_deg))
    bases, needed = [], 0
    for look in looks:
        power = squared_magnitude(look).sum() + 1e-300
        aside = sector - np.outer(sector @ look.conj(), look) / power
        directions = np.linalg.svd(aside, full_matrices=False)[2][: problem.num_antennas - 1]
        # What the worst angle has left outside the first so many directions.
        left = np.cumsum(squared_magnitude(aside @ directions.conj().T)[:, ::-1], axis=1).max(axis=0) / power
        needed = max(needed, int((left > allowed).sum()))
        bases.append(np.vstack([look, np.sqrt(power) * directions]))
    return np.vstack([basis[: needed + 1] for basis in bases]), lags, strengths[:count] / (cells * active.sum())


def zone_levels(problem: Problem, spectrum: Array) -> Array:
    """(frames,): the mean sidelobe power in a cell of the zone over the look's own peak, for the worst look and angle.

    `spectrum` is (frames, symbols, carriers, antennas).
    """
    active, sector = problem.active_mask, _sector(problem)
    sequences, strengths = _slepian_sequences(active.tobytes(), problem.zone_bins)
    weighted = (sequences * np.sqrt(strengths))[:, strengths > 1e-12 * strengths[0]].T
    radiated = (spectrum if problem.tx_response is None else spectrum * problem.tx_response)[:, :, active]
    levels = []
    for look in problem.array.steering(np.atleast_1d(problem.target_angle_deg)):
        reference = radiated @ look.conj()
        products = np.ascontiguousarray(radiated * reference.conj()[..., None], complex)
        products -= products.mean(axis=(1, 2), keepdims=True)
        ripple = (weighted @ products.view(float)).view(complex).reshape(len(spectrum), -1, problem.num_antennas)
        worst = ((sector.conj() @ (ripple.swapaxes(1, 2) @ ripple.conj())) * sector).real.sum(axis=2).max(axis=1)
        peak = squared_magnitude(reference).sum(axis=(1, 2))
        levels.append(np.divide(worst, peak**2, out=np.ones_like(worst), where=peak**2 > 0))
    return np.max(levels, axis=0)
