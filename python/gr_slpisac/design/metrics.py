"""What a frame achieves, measured on its samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from gr_slpisac.arrays import Array, share_of, squared_magnitude, to_db
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import Constraints, in_nulls, needed_amplitudes
from gr_slpisac.design.zone import zone_levels
from gr_slpisac.fourier import interpolated_peaks, interpolated_power, map_power
from gr_slpisac.waveform.constellation import edge_distances


@dataclass(frozen=True, eq=False)
class Measurements:
    """One row for each frame.

    Attributes:
        power: (frames, looks, symbols, carriers), |a^H X|^2 in units of isotropic radiation; 0 where unused.
        user_margins: (frames, users), each one's worst margin ratio.
        log_error_rates: (frames, users), the natural logarithm of each one's expected symbol error rate.
        gains: (frames, users), in square-root watts for a QAM user, and NaN for PSK.
        leakage: The share of the power on unused subcarriers.
        modulus_error: The largest relative error of a sample's modulus.
        zone: The level of the sidelobes in the zone, as a power ratio; NaN without one.
        peak: The highest power on any antenna after interpolation, over the nominal sample power.
    """

    power: Array
    user_margins: Array
    log_error_rates: Array
    gains: Array
    leakage: Array
    modulus_error: Array
    zone: Array
    peak: Array

    def update(self, frames: Array, other: "Measurements") -> None:
        """Replace these frames' rows."""
        for name, values in vars(self).items():
            values[frames] = getattr(other, name)


def _spectrum(samples: Array) -> Array:
    return fft.fft(samples.astype(complex, copy=False), axis=-2, norm="ortho")


def beam_power(problem: Problem, samples: Array, look: int = 0) -> Array:
    """The power p = |a^H X|^2 toward one look.

    Args:
        problem: Gives the array, the looks and the active subcarriers.
        samples: (..., symbols, carriers, antennas) time samples, in square-root watts.
        look: The index of the look.

    Returns:
        Watts, (..., symbols, carriers); 0 on unused subcarriers.
    """
    beam = np.einsum("nt,...nt->...n", problem.look_rows[look], _spectrum(samples))
    return squared_magnitude(beam) * problem.active_mask


def received_symbols(problem: Problem, samples: Array) -> Array:
    """What the users receive, before noise.

    Args:
        problem: Gives the channel.
        samples: `([frames,] symbols, carriers, antennas)` time samples, in square-root watts.

    Returns:
        Complex (frames, symbols, carriers, users), in square-root watts.
    """
    return _received(problem, _spectrum(samples.reshape(-1, *problem.frame_shape)))


def _received(problem: Problem, spectrum: Array) -> Array:
    return np.moveaxis(problem.channels @ np.moveaxis(spectrum, 1, -1), -1, 1)


def _boundary_distances(problem: Problem, spectrum: Array) -> tuple[Array, Array]:
    """(boundaries, frames, symbols, active carriers, users), infinite where there is none; and the gains."""
    modulations, active = problem.modulations, problem.active_mask
    directions, cells = modulations.directions_and_cells(problem.frames[:, :, active])
    rotated = _received(problem, spectrum)[:, :, active] * directions.conj()
    distances = edge_distances(rotated, modulations.sine[:, None, None], modulations.cosine[:, None, None])
    gains = np.full((len(rotated), problem.num_users), np.nan)
    distances[1] = np.where(modulations.mean_boundaries[:, None, None] > 1, distances[1], np.inf)
    if cells is None:
        return distances, gains
    cells, sound = np.stack([cells.real, cells.imag]), ~in_nulls(needed_amplitudes(problem)[1], active)[:, active]
    widths = np.zeros(gains.shape)
    for kind, frames, users in modulations.groups(len(rotated)):
        for frame, user in zip(frames, users, strict=True) if kind.qam_order else ():
            own = (distances[:, frame, ..., user], cells[:, frame, ..., user])
            widths[frame, user] = _best_width(*own, kind.outer_cell, sound[frame % len(sound), :, user])
            gains[frame, user] = widths[frame, user] / (2 * kind.unit_distance)
    inside = distances - cells * widths[:, None, None]
    outside = np.where(cells < modulations.outer_cell[:, None, None], widths[:, None, None] - inside, np.inf)
    return np.concatenate([inside, outside]), gains


def _best_width(distances: Array, cells: Array, outer_cell: int, sound: Array) -> float:
    """The width of one user's QAM cells that gives the largest worst margin.

    If none keeps every point in its cell, the points are fitted instead, leaving out those in nulls.
    """
    index = np.arange(outer_cell + 1)
    lowest = np.array([distances.min(where=cells == cell, initial=np.inf) for cell in index])
    highest = np.array([distances.max(where=cells == cell, initial=-np.inf) for cell in index[:-1]])
    # Margins to the inner ends fall with the width, and those to the outer ends rise. The best is a crossing.
    with np.errstate(invalid="ignore"):
        crossings = np.add.outer(lowest[1:], highest) / np.add.outer(index[1:], index[1:])
    widths = crossings[np.isfinite(crossings) & (crossings > 0)][:, None]
    worst = np.minimum((lowest - index * widths)[:, 1:].min(axis=1), (index[1:] * widths - highest).min(axis=1))
    if len(worst) and worst.max() > 0:
        return float(widths[worst.argmax(), 0])
    fitted = sound & ((cells < outer_cell) | (cells == outer_cell).all())
    centres = (cells + 0.5) * fitted
    return max(float((distances * centres).sum() / max((centres**2).sum(), 1e-300)), 0.0)


def user_margins(problem: Problem, samples: Array) -> Array:
    """(frames, users): each user's worst distance from a decision boundary, over the required one."""
    spectrum = _spectrum(samples.reshape(-1, *problem.frame_shape))
    return _boundary_distances(problem, spectrum)[0].min(axis=(0, 2, 3)) / problem.required_margin


def _log_error_rates(problem: Problem, distances: Array, sent_power: Array) -> Array:
    """The union bound over each symbol's boundaries. The channel's error adds noise with the power sent."""
    noise = (
        np.atleast_2d(problem.noise_power_w)[:, None, None] + problem.error_gains[:, None, None] * sent_power[..., None]
    )
    deviations = distances / np.sqrt(noise / 2)
    rates = np.minimum(special.ndtr(-deviations).sum(axis=0), 1).mean(axis=(1, 2))
    # Below the range of doubles, the worst symbol alone counts.
    worst = special.log_ndtr(-deviations.min(axis=(0, 2, 3))) - math.log(deviations[0, 0, ..., 0].size)
    return np.where(rates > 1e-300, np.log(np.maximum(rates, 1e-300)), worst)


def effective_snr_db(problem: Problem, log_error_rates: Array) -> Array:
    """(frames, users): the SNR at which each user's plain constellation would make as many errors."""
    modulations = problem.modulations
    tails = np.minimum(log_error_rates - np.log(modulations.mean_boundaries), 0)
    return to_db(np.minimum(special.ndtri_exp(tails), 0) ** 2 / (2 * modulations.unit_distance**2))


def measure(problem: Problem, samples: Array) -> Measurements:
    """Measure (frames, symbols, carriers, antennas) samples, in the problem's scale, in double precision."""
    spectrum, active = _spectrum(samples), problem.active_mask
    sent_power = squared_magnitude(spectrum) @ np.ones(problem.num_antennas)
    energy, (distances, gains) = sent_power.sum(axis=1), _boundary_distances(problem, spectrum)
    power = squared_magnitude(np.einsum("lnt,fmnt->flmn", problem.look_rows, spectrum)) * active
    return Measurements(
        power=power / (problem.amplitude**2 * problem.num_antennas),
        user_margins=distances.min(axis=(0, 2, 3)) / problem.required_margin,
        log_error_rates=_log_error_rates(problem, distances, sent_power[:, :, active]),
        gains=gains,
        leakage=energy[:, ~active].sum(axis=1) / np.maximum(energy.sum(axis=1), 1e-300),
        modulus_error=np.abs(np.abs(samples.astype(complex)) / problem.amplitude - 1).max(axis=(1, 2, 3)),
        zone=np.full(len(samples), np.nan) if problem.zone_bins is None else zone_levels(problem, spectrum),
        peak=interpolated_peaks(samples / problem.amplitude),
    )


def complete_users(problem: Problem, constraints: Constraints, measured: Measurements) -> Array:
    """Fill in the users without a channel, whom the kernel does not see.

    Returns:
        (frames,) bool: those in which it missed a part of some other user, and which must be measured again.
    """
    unmeasured = np.zeros(problem.num_frames, bool)
    num_active = np.count_nonzero(constraints.active)
    if np.count_nonzero(constraints.required) == constraints.shares.size * num_active:
        return unmeasured
    is_deaf = ~problem.channels.any(axis=(1, 3))
    guessing_rates = np.minimum(problem.modulations.mean_boundaries / 2, 1)
    np.copyto(measured.user_margins, 0, where=is_deaf)
    np.copyto(measured.log_error_rates, np.log(guessing_rates), where=is_deaf)
    is_partly_seen = (constraints.required > 0).sum(axis=1) < num_active
    return unmeasured | (is_partly_seen & ~is_deaf).any(axis=1)


def ambiguity(power: Array) -> Array:
    """The ambiguity function `chi[doppler, delay] / chi[0, 0]`, over one period in FFT order.

    Args:
        power: (..., symbols, carriers), as from `beam_power`.

    Returns:
        Complex (..., Doppler bins, delay bins), of the same shape.
    """
    chi = fft.ifft(fft.fft(power, axis=-1), axis=-2)
    return chi / chi[..., :1, :1]


def normalised_isl(power: Array, active: Array) -> Array:
    """The integrated sidelobe level ISL / |chi(0, 0)|^2: var(p) / mean(p)^2 on the active subcarriers.

    Args:
        power: (..., symbols, carriers), as from `beam_power`.
        active: (carriers,) bool, the subcarriers in use.

    Returns:
        A power ratio, not in dB, for each index of the leading axes.
    """
    return _integrated(_ripple(power, active)[0], active)


def peak_sidelobe(power: Array, active: Array) -> Array:
    """The largest |chi|^2 / |chi(0, 0)|^2 off the origin, beyond what the unused subcarriers cause."""
    return _highest(_ripple(power, active)[0], active)


def beam_quality(power: Array, active: Array) -> tuple[Array, Array, Array]:
    """Both of those, and the mean power over all subcarriers, in one pass."""
    ripple, mean = _ripple(power, active)
    return _integrated(ripple, active), _highest(ripple, active), mean[..., 0, 0] * share_of(active)


def _ripple(power: Array, active: Array) -> tuple[Array, Array]:
    mean = power.sum(axis=(-2, -1), keepdims=True, dtype=float) / (power.shape[-2] * np.count_nonzero(active))
    # With nothing sent toward the target the ripple is -1, so the ISL reads 0 dB.
    return power * (1 / np.maximum(mean, 1e-30)).astype(power.dtype) - active, mean


def _integrated(ripple: Array, active: Array) -> Array:
    return (ripple * ripple).sum(axis=(-2, -1), dtype=float) / (ripple.shape[-2] * np.count_nonzero(active))


def _highest(ripple: Array, active: Array) -> Array:
    peak = map_power(
        ripple.astype(np.result_type(ripple, np.complex64), "C"), np.ones(ripple.shape[-2:], np.complex64)
    ).max(axis=(-2, -1))
    return peak / (ripple.shape[-2] ** 2 * ripple.shape[-1] * np.count_nonzero(active))


def peak_to_mean_db(samples: Array) -> float:
    """The PAPR that an amplifier sees: the median, over OFDM symbols and antennas, after interpolation."""
    powers = map(interpolated_power, samples.reshape(-1, *samples.shape[-2:]))
    ratios = [power.max(axis=0) / np.maximum(power.mean(axis=0), 1e-300) for power in powers]
    return float(to_db(np.median(ratios)))


def peak_power(samples: Array) -> float:
    """The highest power of (..., carriers, antennas) samples on any antenna, after interpolation."""
    return float(interpolated_peaks(samples.reshape(1, -1, *samples.shape[-2:]))[0])
