"""Regularised zero forcing, clipped and filtered: the usual way to bring OFDM under a peak. It has no radar."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, optimize, special

from gr_slpisac.arrays import Array, mean_power, squared_magnitude, to_db
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.metrics import measure
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import Constraints, scale_problem
from gr_slpisac.design.sharing import share_out
from gr_slpisac.fourier import interpolated_peaks

# Multiples of the MMSE regulariser. Clipping costs power and adds distortion, which both call for a larger one.
_LOADINGS = (1.0, 3.0)
# Regularising shrinks a user's own gain on weak subcarriers. QAM needs all of it back; PSK does better with less.
_RESTORING_EXPONENTS = (1.0, 0.5, 0.0)
# A subcarrier on which a user keeps less of its own gain is not worth the power that would restore it.
_LEAST_OWN_GAIN = 0.05
# Keeps the inverse finite for users who share a channel, or have none.
_LEAST_LOADING = 1e-9
# Twice as fine a grid gains the users 0.02 dB.
_OVERSAMPLING = 4
# Filtering lets peaks grow back, so clipping is repeated. Choosing from 1 to 64 rounds gained 0.01 dB over these.
_ROUNDS = 12
# Levels are searched from the frame's own peak down to this far under the limit.
_DEEPEST_DB = 4.0
# The error rate is flat around the best level, so a finer search gains nothing.
_LEVEL_STEP_DB = 0.1
# Keeps a frame under its limits after rounding to single precision.
_ROUNDING_GUARD = 1 - 1e-5


def solve(task: FrameTask) -> FrameSolution:
    """Each frame takes the precoder and the clipping level that give its users the fewest errors."""
    # The search judges the users alone, and a zone takes long to measure.
    problem = task.problem.unchecked(zone_bins=None)
    constraints, shares = _users_margins(problem, task)
    frames = []
    for frame in range(problem.num_frames):
        one = problem.select(slice(frame, frame + 1))
        spectra = _regularised_spectra(one, constraints.only(constraints.channel_of(frame)))
        frames.append(_Search(task, one).best_samples(list(spectra)))
    return FrameSolution(np.array(frames), np.zeros(len(frames)), shares=shares * np.ones((len(frames), 1)))


def _users_margins(problem: Problem, task: FrameTask) -> tuple[Constraints, Array]:
    """The users' margins in the proportion that the objective asks for, and (channels, users) who gave way."""
    if task.options.objective == "margin":
        return task.constraints, 1.0 - task.constraints.hopeless
    # No antenna is spent on a look or on the modulus.
    constraints = dataclasses.replace(scale_problem(problem, task.options), num_looks=0, is_peak_limited=True)
    shared, _, shares = share_out(constraints)
    return shared, shares


def _regularised_spectra(problem: Problem, constraints: Constraints) -> Iterator[Array]:
    """One frame's (symbols, carriers, antennas) spectrum from each precoder that is tried, at a mean power of 1."""
    rows = constraints.rows[0, :, : problem.num_users]
    required = constraints.required[0]
    adjoint = rows.conj().swapaxes(1, 2)
    noise = 2 * (required / np.maximum(constraints.noise_ratio, 1e-300)) ** 2
    tone_power = problem.num_antennas * constraints.isotropic_level
    mmse_loading = noise * np.count_nonzero(required.any(axis=0)) / tone_power
    wanted = problem.frames[0] * (required / constraints.unit_distance)
    is_qam = constraints.outer_cell > 0
    exponents = _RESTORING_EXPONENTS[:1] if is_qam.all() else _RESTORING_EXPONENTS
    for factor, exponent in itertools.product(_LOADINGS, exponents):
        loading = np.maximum(factor * mmse_loading, _LEAST_LOADING)[..., None] * np.eye(problem.num_users)
        inverse = adjoint @ np.linalg.inv(rows @ adjoint + loading)
        own_gains = np.maximum(np.einsum("nkt,ntk->nk", rows, inverse).real, _LEAST_OWN_GAIN)
        spectrum = np.einsum("ntk,mnk->mnt", inverse, wanted / own_gains ** np.where(is_qam, 1, exponent))
        yield (spectrum / math.sqrt(max(mean_power(spectrum), 1e-300))).astype(np.complex64)


class _Search:
    """Keeps the best frame that it has tried. A score is the logarithm of the served users' summed error rates."""

    def __init__(self, task: FrameTask, problem: Problem) -> None:
        self._cancellation = task.cancellation
        self._papr_db = task.options.papr_db
        # With the samples' scale in the channel, single precision holds any power.
        self._problem = problem.unchecked(
            channel=problem.channel.astype(complex) * problem.amplitude,
            tx_power_w=float(problem.num_carriers * problem.num_antennas),
        )
        self._best: Array = np.zeros(problem.frame_shape, np.complex64)
        self._best_score = math.inf

    def best_samples(self, spectra: list[Array]) -> Array:
        """(symbols, carriers, antennas) samples from one of these spectra; silence if nobody can be served."""
        self._cancellation.check()
        if not spectra[0].any():
            return self._best
        spectrum = min(spectra, key=lambda each: self._try_level(self._papr_db, each))
        self._try_frame(_samples(spectrum))
        peak_db = float(to_db(interpolated_peaks(_samples(spectrum)[None])[0]))
        if peak_db > self._papr_db:
            optimize.minimize_scalar(
                self._try_level,
                bounds=(self._papr_db - _DEEPEST_DB, peak_db),
                args=(spectrum,),
                method="bounded",
                options={"xatol": _LEVEL_STEP_DB},
            )
        return self._best

    def _try_level(self, level_db: float, spectrum: Array) -> float:
        """The score at this clipping level, which is over the mean power before clipping."""
        if level_db == math.inf:
            return self._try_frame(_samples(spectrum))
        level = 10 ** (float(level_db) / 10)
        for _ in range(_ROUNDS):
            self._cancellation.check()
            spectrum = _clipped_and_filtered(spectrum, level, self._problem.active_mask)
        return self._try_frame(_levelled(_samples(spectrum), level))

    def _try_frame(self, samples: Array) -> float:
        """The score at the most power that both limits allow."""
        peak_share = interpolated_peaks(samples[None])[0] / 10 ** (self._papr_db / 10)
        samples = samples * math.sqrt(_ROUNDING_GUARD / max(peak_share, mean_power(samples.astype(complex))))
        measured = measure(self._problem, samples[None])
        score = float(special.logsumexp(measured.log_error_rates[self._problem.served_mask]))
        if score < self._best_score:
            self._best = samples
            self._best_score = score
        return score


def _samples(spectrum: Array) -> Array:
    return fft.ifft(spectrum, axis=1, norm="ortho")


def _levelled(samples: Array, ceiling: float) -> Array:
    """Turn down each antenna's OFDM symbols that still pass the ceiling, so that the whole frame need not be."""
    num_symbols, num_carriers, num_antennas = samples.shape
    peaks = interpolated_peaks(samples.swapaxes(1, 2).reshape(-1, 1, num_carriers, 1))
    gains = np.sqrt(ceiling / np.maximum(peaks, ceiling)).astype(np.float32)
    return samples * gains.reshape(num_symbols, 1, num_antennas)


def _clipped_and_filtered(spectrum: Array, level: float, active: Array) -> Array:
    """The active subcarriers of the oversampled signal, after it is clipped at this power."""
    num_symbols, num_carriers, num_antennas = spectrum.shape
    tones = np.rint(fft.fftfreq(num_carriers) * num_carriers).astype(int)
    fine = np.zeros((num_symbols, _OVERSAMPLING * num_carriers, num_antennas), spectrum.dtype)
    fine[:, tones] = spectrum
    signal = fft.ifft(fine, axis=1, norm="ortho", overwrite_x=True)
    # The finer grid spreads the same energy over more instants.
    fine_level = level / _OVERSAMPLING
    signal *= np.sqrt(fine_level / np.maximum(squared_magnitude(signal), fine_level))
    return fft.fft(signal, axis=1, norm="ortho", overwrite_x=True)[:, tones] * active[:, None]
