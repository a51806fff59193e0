"""Least-squares cancellation of strong echoes, sidelobes and all, within one frame.

On subcarrier n of OFDM symbol m, all the echoes with one Doppler shift f sum to

    exp(2j pi f m) * sum over antennas t of h[n, t] X[m, n, t]

whatever their ranges and angles, and whatever the antennas' errors. The receiver knows the sent spectra X. So it fits h
at zero Doppler and at the strongest movers' shifts, and subtracts the fit. Shifts are in cycles per OFDM symbol here.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac import checks, limits
from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

# A precoder for fewer users than antennas leaves directions empty. One that is 100 dB down holds only rounding errors.
_EMPTY_DIRECTION = 1e-10
# The search for a mover is this much finer than a Doppler bin, which starts its refinement well within the main lobe.
_OVERSAMPLING = 4
# A fit takes some energy out of mere noise. A shift is worth its symbols if it takes out this many times as much.
_OVER_CHANCE = 2.0
# A shift that is wrong by d bins leaves (pi d)^2 / 3 of its echo. This leaves -75 dB, before the map's own gain.
_SETTLED_BINS = 1e-4
# Gauss-Newton steps settle within a few, unless movers are too close to tell apart. This bounds the work then.
_MOST_STEPS = 6
# No step is longer than this share of a Doppler bin, within which the linear model of a shift's error holds.
_LONGEST_STEP_BINS = 0.25
# Diagonal loading of the normal equations, whose diagonal is 1: for empty directions, and for shifts that nearly agree.
_DIAGONAL_LOADING = 1e-9
# A fit holds two arrays of this many values, of 256 MB each.
_MOST_REGRESSOR_VALUES = 1 << 24


@dataclass(frozen=True, eq=False)
class Cancelled:
    """What cancellation makes of one frame's echo.

    Attributes:
        residual: (symbols, carriers), the echo without the strong ones.
        shifts: (shifts,), the Doppler shifts that were cancelled, in cycles per OFDM symbol. The first is 0.
        gains: (shifts, carriers), what was cancelled at each, as a multiple of the reference.
    """

    residual: Array
    shifts: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class _Fit:
    """A least-squares fit.

    Attributes:
        shifts: (shifts,): zero Doppler, and then the movers'.
        echoes: (carriers, symbols, shifts), what is fitted at each.
        residual: (carriers, symbols), what they leave.
        steps: (movers,), the change of each mover's shift that would leave less.
    """

    shifts: Array
    echoes: Array
    residual: Array
    steps: Array


def most_cancel_dopplers(config: FrameConfig) -> int:
    """The most Doppler shifts that can be cancelled in such frames."""
    values_for_each = config.num_antennas * config.num_symbols * config.num_carriers
    return min((config.num_symbols - 1) // config.num_antennas, _MOST_REGRESSOR_VALUES // values_for_each)


def check_cancel_dopplers(config: FrameConfig, cancel_dopplers: int) -> int:
    """Refuse more Doppler shifts than these frames have symbols for. Each takes one for each transmit antenna."""
    count = checks.whole("cancel_dopplers", cancel_dopplers)
    spent = count * config.num_antennas
    if spent >= config.num_symbols:
        raise InputError(
            f"cancel_dopplers of {count} needs frames of more than {spent} OFDM symbols, {config.num_antennas} for "
            f"each Doppler shift; these have {config.num_symbols}, which allows at most {most_cancel_dopplers(config)}"
        )
    num_values = spent * config.num_symbols * config.num_carriers
    limits.check_size(f"the fit for cancel_dopplers of {count}", num_values, _MOST_REGRESSOR_VALUES)
    return count


def cancel_strong_echoes(sent: Array, reference: Array, echo: Array, most_dopplers: int) -> Cancelled:
    """Cancel the static echoes, and then the movers from the strongest down, for as long as any stands out.

    Args:
        sent: (antennas, symbols, carriers), each transmit antenna's spectra.
        reference: (symbols, carriers), the spectra sent toward the look.
        echo: (symbols, carriers), the spectra heard.
        most_dopplers: The most Doppler shifts to cancel, zero Doppler among them.
    """
    basis = _orthonormal_basis(sent.T.astype(complex))
    heard = echo.T.astype(complex)
    fit = _fit(basis, heard, np.zeros(1))
    while len(fit.shifts) < most_dopplers:
        shift = _strongest_mover(basis, fit)
        if shift is None:
            break
        fit = _refined_fit(basis, heard, np.append(fit.shifts, shift))
    return Cancelled(fit.residual.T, fit.shifts, _gains_on_reference(fit, reference.T).T)


def _orthonormal_basis(sent: Array) -> Array:
    """(carriers, symbols, directions), spanning each subcarrier's (symbols, antennas). An empty direction is all 0."""
    energies, directions = np.linalg.eigh(_adjoint(sent) @ sent)
    is_used = energies > _EMPTY_DIRECTION * energies.max()
    scales = np.zeros(energies.shape)
    scales[is_used] = energies[is_used] ** -0.5
    basis = sent @ (directions * scales[:, None])
    return basis[..., is_used.any(axis=0)]


def _doppler_phasors(shifts: Array, num_symbols: int) -> Array:
    """(symbols, shifts)."""
    return np.exp(2j * np.pi * np.outer(np.arange(num_symbols), shifts))


def _fit(basis: Array, heard: Array, shifts: Array) -> _Fit:
    """The fit of the (carriers, symbols) `heard` at these shifts."""
    num_carriers, num_symbols, num_directions = basis.shape
    phasors = _doppler_phasors(shifts, num_symbols)
    regressors = (phasors[:, :, None] * basis[:, :, None]).reshape(num_carriers, num_symbols, -1)
    adjoint = _adjoint(regressors)
    gram = adjoint @ regressors + _DIAGONAL_LOADING * np.eye(regressors.shape[2])

    coefficients = np.linalg.solve(gram, adjoint @ heard[..., None])
    by_shift = coefficients.reshape(num_carriers, len(shifts), num_directions)
    echoes = (basis @ by_shift.swapaxes(1, 2)) * phasors
    residual = heard - echoes.sum(axis=2)

    # Gauss-Newton: how each mover's echo changes with its shift, less what the coefficients can follow by themselves.
    slopes = 2j * np.pi * np.arange(num_symbols)[:, None] * echoes[..., 1:]
    slopes -= regressors @ np.linalg.solve(gram, adjoint @ slopes)
    slopes = slopes.reshape(heard.size, len(shifts) - 1)
    curvature = (_adjoint(slopes) @ slopes).real
    steps = np.linalg.pinv(curvature) @ (_adjoint(slopes) @ residual.ravel()).real
    return _Fit(shifts, echoes, residual, steps)


def _refined_fit(basis: Array, heard: Array, shifts: Array) -> _Fit:
    """All the movers' shifts are refined together, since each biases its neighbours'. Zero Doppler stays."""
    bin_width = 1 / heard.shape[1]
    longest_step = _LONGEST_STEP_BINS * bin_width
    fit = _fit(basis, heard, shifts)
    for _ in range(_MOST_STEPS):
        if np.abs(fit.steps).max() < _SETTLED_BINS * bin_width:
            break
        shifts = fit.shifts.copy()
        shifts[1:] += np.clip(fit.steps, -longest_step, longest_step)
        fit = _fit(basis, heard, shifts)
    return fit


def _strongest_mover(basis: Array, fit: _Fit) -> float | None:
    """The shift at which a fit would take the most out of the residual; None if that is little more than chance."""
    _, num_symbols, num_directions = basis.shape
    size = _OVERSAMPLING * num_symbols
    correlations = fft.fft(basis.conj() * fit.residual[..., None], size, axis=1)
    taken = squared_magnitude(correlations).sum(axis=(0, 2))
    by_chance = squared_magnitude(fit.residual).sum() * num_directions / num_symbols
    if taken.max() <= _OVER_CHANCE * by_chance:
        return None
    return float(fft.fftfreq(size)[taken.argmax()])


def _gains_on_reference(fit: _Fit, reference: Array) -> Array:
    """(carriers, shifts): the multiple of the (carriers, symbols) reference that is nearest to each fitted echo."""
    phasors = _doppler_phasors(fit.shifts, reference.shape[1])
    correlations = np.einsum("nmk,nm,mk->nk", fit.echoes, reference.conj(), phasors.conj())
    energies = squared_magnitude(reference.astype(complex)).sum(axis=1, keepdims=True)
    return np.divide(correlations, energies, out=np.zeros_like(correlations), where=energies > 0)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)
