"""The signal between the sample instants, and ADMM's step that clips it.

The signal at a fraction of a sample is an ordinary inverse DFT of the spectrum, turned by that delay. So no
transform is spent on the zeros of an oversampled one. Spectra are (tones, antennas, OFDM symbols).
"""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.peak.jobs import PeakRule
from gr_slpisac.fourier import PEAK_INTERPOLATION

# Clipping sees every second of the instants at which the peak is judged. Half as many would cost about 0.5 dB.
CLIPPED = slice(None, None, 2)


class Oversampler:
    def __init__(self, active: Array) -> None:
        self._active = active
        delays = np.arange(PEAK_INTERPOLATION) / PEAK_INTERPOLATION
        self._turns = np.exp(2j * np.pi * np.outer(delays, fft.fftfreq(len(active))[active]))[..., None, None]

    def signal(self, spectrum: Array, instants: slice = slice(None)) -> Array:
        """(instants within a sample, samples, antennas, symbols)."""
        turned = self._turns[instants] * spectrum
        grid = np.zeros((len(turned), len(self._active), *spectrum.shape[1:]), complex)
        grid[:, self._active] = turned
        return fft.ifft(grid, axis=1, norm="ortho", overwrite_x=True)

    def spectrum(self, signal: Array, instants: slice) -> Array:
        """The spectrum whose signal is nearest to this one."""
        return (fft.fft(signal, axis=1, norm="ortho")[:, self._active] * self._turns[instants].conj()).mean(axis=0)

    def peak(self, spectrum: Array, instants: slice = slice(None)) -> float:
        return float(squared_magnitude(self.signal(spectrum, instants)).max())

    def shares_under(self, limit: float, step: Array, anchor: Array) -> tuple[Array, Array]:
        """(symbols,) each: from which t to which the peak of anchor + t step is under the limit. It may be empty."""
        step = self.signal(step)
        anchor = self.signal(anchor)
        square = squared_magnitude(step) + 1e-12
        cross = (step * anchor.conj()).real
        discriminant = cross**2 + square * (limit - squared_magnitude(anchor))
        root = np.sqrt(np.maximum(discriminant, 0))
        lowest = np.where(discriminant < 0, np.inf, (-cross - root) / square)
        highest = (root - cross) / square
        return np.maximum(lowest.max(axis=(0, 1, 2)), 0), np.minimum(highest.min(axis=(0, 1, 2)), 1)


class Clipper:
    """The half of over-relaxed ADMM that works on the signal. One array holds its copy and its multipliers."""

    def __init__(self, oversampler: Oversampler, rule: PeakRule) -> None:
        self._oversampler = oversampler
        self._rule = rule
        self._memory: Array | None = None

    def step(self, spectrum: Array) -> Array:
        """The spectrum to project next."""
        relaxation = self._rule.relaxation
        signal = self._oversampler.signal(spectrum, CLIPPED)
        shifted = signal if self._memory is None else relaxation * signal + self._memory
        kept = np.sqrt(self._rule.clip_level / np.maximum(squared_magnitude(shifted), self._rule.clip_level))
        clipped = kept * shifted
        multipliers = shifted - clipped
        self._memory = (1 - relaxation) * clipped + multipliers
        return self._oversampler.spectrum(clipped - multipliers, CLIPPED)
