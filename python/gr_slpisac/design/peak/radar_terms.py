"""What the radar asks of a peak-limited frame: how bright its beams are, and its zone."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.peak.jobs import Beams, ZoneTerms
from gr_slpisac.design.peak.oversampling import Oversampler
from gr_slpisac.design.peak.projection import factorise
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.zone import zone_constraints

# A beam errs by its loading over a user's, of what that user lacks. So it has none that counts, where it can.
_EXACT_LOADING = 1e-13
# The loading of looks whose Gram matrix has an eigenvalue under it: they coincide, or outnumber the antennas.
_DEPENDENT_LOADING = 1e-6
# A direction of which the looks leave less than this, in amplitude, needs no clearing of its own.
_LEAST_DIRECTION = 1e-4
# Keeps the inverse positive definite in single precision, where the rows leave the zone no room.
_GRAM_LOADING = 1e-5


def beams_of(look_rows: Array, aside: Array | None, active: Array) -> Beams:
    """How to light these looks with nothing else.

    Args:
        look_rows: (tones, looks, antennas), of norm 1.
        aside: (tones, directions, antennas), a zone's rows that must get nothing; or None.
        active: (carriers,).
    """
    rows = look_rows if aside is None else np.concatenate([look_rows, aside], axis=1)
    return _beams(rows.tobytes(), rows.shape, look_rows.shape[1], active.tobytes())


@lru_cache(maxsize=64)
def _beams(rows_bytes: bytes, shape: tuple[int, ...], num_looks: int, active_bytes: bytes) -> Beams:
    rows = np.frombuffer(rows_bytes, complex).reshape(shape)
    active = np.frombuffer(active_bytes, bool)
    precoder = factorise(rows, np.zeros((len(rows), 0)), _look_loading(rows))[1][..., :num_looks]

    # A sweep across the band in one OFDM symbol peaks at under 3 dB.
    tones = fft.fftfreq(len(active), 1 / len(active))[active]
    sweep = np.exp(1j * np.pi * (tones - tones.min()) ** 2 / (np.ptp(tones) + 1))
    # Each look takes the phase that a beam toward the first would give it.
    overlaps = rows[:, :num_looks] @ rows[:, 0, :, None].conj()
    chirp = sweep[:, None] * np.exp(1j * np.angle(overlaps.sum(axis=0).T))

    spectrum = precoder @ chirp[..., None]
    power = float(squared_magnitude(spectrum).sum()) / (len(active) * rows.shape[-1])
    peak = Oversampler(active).peak(spectrum)
    loading = _look_loading(rows[:, :num_looks])
    return Beams(np.ascontiguousarray(precoder), np.ascontiguousarray(chirp), power, peak, loading)


def _look_loading(rows: Array) -> float:
    """For (tones, looks, antennas) rows."""
    weakest = np.linalg.eigvalsh(rows @ rows.conj().swapaxes(1, 2)).min()
    return _EXACT_LOADING if weakest > _DEPENDENT_LOADING else _DEPENDENT_LOADING


def brightest_level(beams: Beams, peak_limit: float) -> float:
    """The most power that every look can surely get on every tone, with nothing left for the users."""
    return 1 / max(beams.chirp_power, beams.chirp_peak / peak_limit, 1e-30)


def zone_terms(problem: Problem, zone_db: float, rows: Array, user_loading: Array) -> ZoneTerms:
    """A problem's zone, factorised once for each channel.

    Args:
        problem: With a zone.
        zone_db: The level that decides how many lags and directions count.
        rows: (channels, tones, users + looks, antennas).
        user_loading: (channels, tones, users).
    """
    active = problem.active_mask
    directions, lags, _ = zone_constraints(problem, zone_db)
    lags = lags[active]
    looks = problem.array.steering(np.atleast_1d(problem.target_angle_deg))
    looks = looks / np.maximum(np.linalg.norm(looks, axis=1, keepdims=True), 1e-300)
    aside = problem.through_chains(_outside(directions, looks)).swapaxes(0, 1)[active]

    precoder = factorise(rows, user_loading, _look_loading(rows[0, :, problem.num_users :]))[1]
    toward = aside.conj().swapaxes(1, 2)
    free = toward - precoder @ (rows @ toward)
    num_channels, num_tones, _, num_aside = free.shape
    num_lags = lags.shape[1]
    lag_pairs = (lags[:, :, None] * lags[:, None]).reshape(num_tones, -1)
    gram = lag_pairs.T @ (aside @ free).reshape(num_channels, num_tones, -1)
    size = num_lags * num_aside
    gram = gram.reshape(num_channels, num_lags, num_lags, num_aside, num_aside).swapaxes(2, 3)
    inverse_gram = np.linalg.inv(gram.reshape(num_channels, size, size) + _GRAM_LOADING * np.eye(size))
    return ZoneTerms(lags, np.ascontiguousarray(aside), free, inverse_gram, looks @ looks.conj().T)


def _outside(directions: Array, looks: Array) -> Array:
    """An orthonormal basis of what the (directions, antennas) steering vectors have beyond the looks'."""
    beyond = directions - directions @ np.linalg.pinv(looks, rcond=_LEAST_DIRECTION) @ looks
    _, sizes, basis = np.linalg.svd(beyond, full_matrices=False)
    return basis[sizes > _LEAST_DIRECTION * math.sqrt(directions.shape[1])]
