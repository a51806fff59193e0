"""Each burst beside the static echoes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.radar.estimation.algebra import TINY, gram_roots
from gr_slpisac.radar.moving.clutter import static_channel
from gr_slpisac.radar.moving.drift import chain_patterns, with_delay_pattern
from gr_slpisac.waveform.delay_fit import fit_delays, ramps

# The first round has one burst as its reference, and the second the aligned mean of all.
_ROUNDS = 2
# Diagonal loading, as a burst's own data are divided out. More would leave strong movers looking like noise.
_LOADING = 0.005
# The static echoes are a reference if they have this share of the energy of all else, noise included.
_LEAST_STATIC_SHARE = 0.1
# Beyond that, this many times what noise alone seems to have, which is one over the number of bursts.
_OVER_FITTED_NOISE = 8.0
# And if the bursts' gains are within this share of their median. What seems static may be a walker, who flutters.
_STEADY_GAIN = 0.15


class Bursts(NamedTuple):
    """Some bursts' sums, on subcarriers that are all in use.

    Attributes:
        tones_rad: (carriers,), how far each turns in a sample.
        cross: (bursts, carriers, rx antennas, antennas).
        gram: (bursts, carriers, antennas, antennas).
    """

    tones_rad: Array
    cross: Array
    gram: Array


class Match(NamedTuple):
    """Each burst's delay and complex gain against a static channel, and that channel's energy in it."""

    delays_samples: Array
    gains: Array
    energies: Array


class _Division(NamedTuple):
    """The (bursts, carriers, antennas, antennas) that divide each burst's data out; the rest is as in `Comparison`."""

    matrices: Array
    noise_gains: Array
    lost_shares: Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """How the bursts differ from the static echoes. Vectors are channels, scaled so that their noise is about white.

    Attributes:
        static: (carriers, rx antennas, antennas), or None if nothing static can serve as a reference.
        delays_samples: (bursts,), against that.
        gains: (bursts,), complex, against that.
        residues: (bursts, values), what is left of each without its own delay and gain.
        noise_gains: (bursts,), the energy that noise of power 1 has in each residue.
        lost_shares: (bursts,), the share of a channel that each did not sound, though others did.
        num_dimensions: Of the values, so many were sounded.
        patterns: (patterns, values): how the static echoes change with the common gain, with each further chain's,
            and last with the delay.
    """

    static: Array | None
    delays_samples: Array
    gains: Array
    residues: Array
    noise_gains: Array
    lost_shares: Array
    num_dimensions: int
    patterns: Array


def match(bursts: Bursts, static: Array) -> Match:
    """Fit a (carriers, rx antennas, antennas) channel to each burst."""
    products = np.einsum("bnrt,nrt->bn", bursts.cross, static.conj())
    square = static.swapaxes(1, 2) @ static.conj()
    energies = (bursts.gram.reshape(len(products), -1) @ square.ravel()).real
    fit = fit_delays(bursts.tones_rad, products)
    return Match(fit.delays_samples, fit.sums / (energies + TINY), energies)


def compare(bursts: Bursts) -> Comparison:
    """Find the static echoes, though some bursts are spoilt, and what each burst has beside them."""
    tones_rad, cross, gram = bursts
    count = len(cross)
    num_receivers = cross.shape[2]
    root, inverse_root, rank = gram_roots(gram.mean(axis=0))
    division = _division(inverse_root @ gram @ inverse_root, rank)

    # Interference adds energy, and a burst that never left has none.
    typical = np.argsort(_energies(cross))[[count // 4]]
    static = static_channel(cross[typical], gram[typical])
    for round_ in range(_ROUNDS):
        fit = match(bursts, static)
        undoing = ramps(tones_rad, -fit.delays_samples) * np.exp(-1j * np.angle(fit.gains))[:, None]
        aligned = cross * undoing[..., None, None]
        left = (aligned - np.abs(fit.gains)[:, None, None, None] * (static @ gram)) @ inverse_root
        if round_ < _ROUNDS - 1:
            static = _robust_static(aligned, gram, _energies(left))

    is_reference = _is_reference(fit, _energies(left), 1 - division.lost_shares)
    if not is_reference:
        fit = Match(np.zeros(count), np.ones(count, complex), fit.energies)
        static = _robust_static(cross, gram, _energies(cross))
        left = (cross - static @ gram) @ inverse_root

    patterns = with_delay_pattern(chain_patterns(static), tones_rad) @ root
    return Comparison(
        static=static if is_reference else None,
        delays_samples=fit.delays_samples,
        gains=fit.gains,
        residues=(left @ division.matrices).reshape(count, -1),
        noise_gains=num_receivers * division.noise_gains,
        lost_shares=division.lost_shares,
        num_dimensions=num_receivers * rank,
        patterns=patterns.reshape(len(patterns), -1),
    )


def _division(relative_gram: Array, rank: int) -> _Division:
    """From each burst's `gram` over their mean, which has this rank over all subcarriers."""
    loaded_inverse = np.linalg.inv(relative_gram + _LOADING * np.eye(relative_gram.shape[-1]))
    # A second pass squares the loading's bias, which would make noise of a large step in strong leakage.
    matrices = loaded_inverse + _LOADING * loaded_inverse @ loaded_inverse
    # What is kept of a channel: the identity, if all of it was sounded.
    kept = matrices @ relative_gram
    noise_gains = np.einsum("bnts,bnts->b", kept, matrices.conj()).real
    lost = rank - 2 * np.einsum("bntt->b", kept).real + _energies(kept)
    return _Division(matrices, noise_gains, np.maximum(lost / rank, 0))


def _energies(sums: Array) -> Array:
    return squared_magnitude(sums.reshape(len(sums), -1)).sum(axis=1)


def _robust_static(cross: Array, gram: Array, misfits: Array) -> Array:
    """The fit in which a burst that fits worse than the good ones counts so much less."""
    usual = np.quantile(misfits, 0.25) + TINY
    weights = (usual / np.maximum(misfits, usual))[:, None, None, None]
    return static_channel(weights * cross, weights * gram)


def _is_reference(fit: Match, misfits: Array, sounded_shares: Array) -> bool:
    sizes = np.abs(fit.gains)
    # From one burst to the next, so that a step in the gain does not count.
    is_steady = np.quantile(np.abs(np.diff(sizes)), 0.25) < _STEADY_GAIN * middle(sizes) / 2
    least_share = _LEAST_STATIC_SHARE + _OVER_FITTED_NOISE / sounded_shares.sum()
    is_strong = middle(sizes**2 * fit.energies) > least_share * np.quantile(misfits, 0.25)
    return bool(is_steady and is_strong)
