"""What a frame achieves, measured on its samples."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.design.problem import Problem

_INTERPOLATION = 8


@dataclass(frozen=True, eq=False)
class Measurements:
    """One row for each frame.

    `power` (frames, symbols, carriers) is |a^H X|^2 in units of isotropic radiation, zero on unused
    subcarriers. `margin` is the worst margin ratio of the served users, `leakage` the share of the power on
    unused subcarriers, and `modulus_error` the largest relative error of a sample's modulus.
    """

    power: Array
    margin: Array
    leakage: Array
    modulus_error: Array


def _spectrum(samples: Array) -> Array:
    return fft.fft(samples.astype(complex, copy=False), axis=-2, norm="ortho")


def beam_power(problem: Problem, samples: Array) -> Array:
    """(..., symbols, carriers): p = |a^H X|^2 on the active subcarriers, in watts."""
    return squared_magnitude(np.einsum("nt,...nt->...n", problem.look_row, _spectrum(samples))) * problem.active_mask


def received_symbols(problem: Problem, samples: Array) -> Array:
    """(frames, symbols, carriers, users): what the users receive, before noise."""
    spectrum = _spectrum(samples.reshape(-1, *problem.frame_shape))
    return np.moveaxis(problem.channels @ np.moveaxis(spectrum, 1, -1), -1, 1)


def user_margins(problem: Problem, samples: Array) -> Array:
    """(frames, users): each user's worst distance from a decision boundary, over the required one."""
    half_angle = np.pi / problem.psk_order
    rotated = (received_symbols(problem, samples) * problem.frames.conj())[:, :, problem.active_mask]
    margins = rotated.real * np.sin(half_angle) - np.abs(rotated.imag) * np.cos(half_angle)
    return margins.min(axis=(1, 2)) / problem.required_margin


def measure(problem: Problem, samples: Array) -> Measurements:
    """Measure (frames, symbols, carriers, antennas) samples, in the problem's scale, in double precision."""
    energy = squared_magnitude(_spectrum(samples)).sum(axis=(1, 3))
    return Measurements(
        power=beam_power(problem, samples) / (problem.amplitude**2 * problem.num_antennas),
        margin=np.where(problem.served_mask, user_margins(problem, samples), np.inf).min(axis=1),
        leakage=energy[:, ~problem.active_mask].sum(axis=1) / np.maximum(energy.sum(axis=1), 1e-300),
        modulus_error=np.abs(np.abs(samples.astype(complex)) / problem.amplitude - 1).max(axis=(1, 2, 3)),
    )


def ambiguity(power: Array) -> Array:
    """chi[doppler, delay] / chi[0, 0] of a (symbols, carriers) power, over one period in FFT order."""
    chi = fft.ifft(fft.fft(power, axis=-1), axis=-2)
    return chi / chi[..., :1, :1]


def normalised_isl(power: Array, active: Array) -> Array:
    """ISL / |chi(0, 0)|^2 of (..., symbols, carriers) power: var(p) / mean(p)^2 on the active subcarriers."""
    return (_ripple(power, active) ** 2).mean(axis=(-2, -1), dtype=float) / active.mean()


def peak_sidelobe(power: Array, active: Array) -> Array:
    """The largest |chi|^2 / |chi(0, 0)|^2 off the origin, beyond what the unused subcarriers cause."""
    ripple = _ripple(power, active)
    peak = squared_magnitude(fft.rfft2(ripple)).max(axis=(-2, -1))
    return peak * active.mean() / (active.sum() * ripple.shape[-2]) ** 2


def _ripple(power: Array, active: Array) -> Array:
    mean = power.mean(axis=(-2, -1), keepdims=True, dtype=float) / active.mean()
    # With nothing sent toward the target the ripple is -1, so the ISL reads 0 dB.
    return power * (1 / np.maximum(mean, 1e-30)).astype(power.dtype) - active.astype(power.dtype)


def peak_to_mean_db(samples: Array) -> float:
    """The PAPR that an amplifier sees: the median, over OFDM symbols and antennas, after interpolation."""
    carriers = samples.shape[-2]
    ratios = []
    for symbol in samples.reshape(-1, *samples.shape[-2:]):
        centred = fft.fftshift(fft.fft(symbol, axis=0), axes=0)
        power = squared_magnitude(fft.ifft(centred, _INTERPOLATION * carriers, axis=0))
        ratios.append(power.max(axis=0) / np.maximum(power.mean(axis=0), 1e-300))
    return float(to_db(np.median(ratios)))
