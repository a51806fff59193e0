"""What the preamble and the sounding say of a frame's timing and carrier frequency offset (CFO).

A CFO is in subcarriers here. The preamble gives its fraction, and the whole part is tried out against the sounding.
"""

import cmath
import math

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, middle, squared_magnitude
from gr_slpisac.fourier import dft
from gr_slpisac.link.phy.sounding import prefix_subspace
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp
from gr_slpisac.waveform.layout import header_and_trailer
from gr_slpisac.waveform.training import pilot_symbol, sounding_code, training_sequence

# Of neighbouring subcarriers, and of preamble and sounding. It is about SNR / (1 + SNR) on a frame, so this is -3 dB:
# under what the preamble's detector needs.
LEAST_COHERENCE = 0.33
# The starts that are compared with the one that the delay profile gives, the nearest first.
_NEAR_STARTS = np.array([0, -1, 1, -2, 2, -3, 3])
# A nearer start wins if it leaves no more than this, 1 dB, over the least interference. Less than that is noise.
_AS_CLEAN = 1.25
# Most delays hold only noise. This many times their median is taken off the profile, which leaves the paths.
_NOISE_FLOOR_MEDIANS = 3
# Among starts that put all paths inside the prefix, this small cost picks the one that centres them.
_CENTRING_WEIGHT = 1e-3


class Acquisition:
    """Measures pieces of a stream. A `piece` holds a frame whose rough start is at index `lead`.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        # The true start may be up to a symbol earlier, and the starts near that are tried too.
        self.lead = config.symbol_length + len(_NEAR_STARTS)
        self._in_window = np.arange(config.num_carriers)
        self._lower_neighbours = self._in_window - 1
        # The FFT windows of the preamble's second symbol and of the sounding symbols, from the frame's start.
        self._window_starts = (1 + np.arange(config.num_antennas + 1)) * config.symbol_length + config.cp_length

        training = fft.fft(training_sequence(config), norm="ortho")
        self._equaliser = np.zeros(config.num_carriers, complex)
        self._equaliser[config.active] = 1 / training[config.active]
        # The pilot that a user hears is this mixture of the sounding symbols that it hears.
        self._pilot_mixture = sounding_code(config.num_antennas).conj() @ fft.fft(pilot_symbol(config), axis=0).T
        self._taper = _hann_over_band(config)
        self._delay_cost_spectrum = fft.fft(_delay_costs(config)).conj()

        # (carriers, rank): the soundings of paths inside the prefix.
        centred = prefix_subspace(config)
        half_prefix_delay = delay_ramp(config.num_carriers, config.cp_length / 2)
        self._subspace = np.zeros((config.num_carriers, centred.shape[1]), complex)
        self._subspace[config.active] = centred * half_prefix_delay[config.active, None]

    def fractional_cfo(self, piece: Array, start: int) -> float:
        """The CFO but for a whole number: the phase by which the preamble turns in one FFT length."""
        config = self._config
        first = start + config.cp_length // 2
        preamble = piece[first : first + 2 * config.symbol_length - config.cp_length]
        correlation = np.vdot(preamble[: -config.num_carriers], preamble[config.num_carriers :])
        return cmath.phase(correlation) / (2 * np.pi)

    def coarse_start(self, piece: Array, cfo: float, least_coherence: float) -> int | Rejection:
        """The start that suits the power delay profile; or why this is no frame at that CFO.

        Args:
            piece: (samples,).
            cfo: In subcarriers.
            least_coherence: How like the preamble must be to what the sounding makes of it.
        """
        early = self.lead - self._config.cp_length // 2
        heard = self._training_spectra(piece, early, cfo)
        # A channel is smooth across the subcarriers. Anything else, divided by the training, is not.
        response = heard[1:] * self._equaliser
        if not _coherence(response, response.take(self._lower_neighbours, axis=1)) > LEAST_COHERENCE:
            return Rejection.NO_SOUNDING
        preamble = heard[0] * self._config.active
        expected_preamble = (response * self._pilot_mixture).sum(axis=0)
        if not _coherence(preamble, expected_preamble) > least_coherence:
            return Rejection.PREAMBLE_MISMATCH
        return early + self._best_shift(response)

    def _best_shift(self, response: Array) -> int:
        """The shift, in samples, at which the paths of a (sounding symbols, carriers) response cost least."""
        if self._config.dc_null:
            # A hole at DC would spread over all delays.
            response[:, 0] = (response[:, 1] + response[:, -1]) / 2
        profile = squared_magnitude(dft(response * self._taper, inverse=True)).sum(axis=0)
        paths = np.maximum(profile - _NOISE_FLOOR_MEDIANS * middle(profile), 0)
        cost_by_shift = dft(dft(paths) * self._delay_cost_spectrum, inverse=True).real
        return int(self._config.carrier_indices[cost_by_shift.argmin()])

    def fine_start(self, piece: Array, start: int, cfo: float) -> int:
        """A profile is too blurred to place paths at both ends of the prefix, but their interference shows."""
        sounding_windows = np.add.outer(start + _NEAR_STARTS, self._window_starts[1:])
        heard = self._spectra(piece, sounding_windows, cfo).reshape(-1, self._config.num_carriers)
        explained = heard @ self._subspace.conj() @ self._subspace.T
        residual = (heard * self._config.active - explained).view(float)
        interference = (residual * residual).reshape(len(_NEAR_STARTS), -1).sum(axis=1)
        is_clean = interference <= _AS_CLEAN * interference.min()
        return start + int(_NEAR_STARTS[is_clean.argmax()])

    def misfit(self, piece: Array, start: int, cfo: float) -> float:
        """The energy that the preamble and the sounding leave unexplained, sample by sample.

        The training is a chirp, so a wrong CFO looks much like a delay. But then the symbols' edges do not match.
        """
        config = self._config
        length = (2 + config.num_antennas) * config.symbol_length
        heard = piece[: 2 * self.lead + length]
        heard = heard * np.exp(-2j * np.pi * cfo / config.num_carriers * np.arange(len(heard)))

        sounding = self._training_spectra(heard, start, 0)[1:]
        channel = sounding_code(config.num_antennas).conj().T @ sounding * self._equaliser
        # The paths go to the middle of the taps, so that their precursors do not wrap around.
        precursors = (config.num_carriers - config.cp_length) // 2
        scale = config.num_antennas * np.sqrt(config.num_carriers) * config.dac_amplitude
        taps = np.roll(fft.ifft(channel), precursors, axis=1) / scale

        sent = header_and_trailer(config)[0][:, :length]
        size = fft.next_fast_len(length + 4 * self.lead)
        convolved = fft.ifft((fft.fft(sent, size) * fft.fft(taps, size)).sum(axis=0))
        model = np.roll(convolved, start - precursors)
        first = self.lead - config.cp_length
        compared = slice(first, first + length)
        return float(squared_magnitude(heard[compared] - model[compared]).sum()) + 1e-300

    def _spectra(self, piece: Array, window_starts: Array, cfo: float) -> Array:
        """(..., carriers): the windows that begin at these samples, each but for a phase of its own."""
        derotation = np.exp(-2j * np.pi * cfo / self._config.num_carriers * self._in_window)
        return dft(piece.take(window_starts[..., None] + self._in_window) * derotation)

    def _training_spectra(self, piece: Array, start: int, cfo: float) -> Array:
        """(1 + antennas, carriers): the preamble's second symbol and the sounding, at one phase."""
        window_starts = start + self._window_starts
        derotation = np.exp(-2j * np.pi * cfo / self._config.num_carriers * window_starts)
        return self._spectra(piece, window_starts, cfo) * derotation[:, None]


def _hann_over_band(config: FrameConfig) -> Array:
    """(carriers,). It keeps a strong path's sidelobes from passing for other paths."""
    active = config.carrier_indices[config.active]
    return np.cos(np.pi * (config.carrier_indices - active.mean()) / (np.ptp(active) + 2)) ** 2


def _delay_costs(config: FrameConfig) -> Array:
    """(carriers,): what a path costs at each delay. It should lie inside the prefix, and if possible in the middle."""
    count = config.num_carriers
    half_prefix = (config.cp_length - config.edge_samples) / 2
    from_middle = np.abs((np.arange(count) - half_prefix + count / 2) % count - count / 2)
    beyond_prefix = np.clip(from_middle - half_prefix, 0, half_prefix)
    return beyond_prefix + _CENTRING_WEIGHT * np.minimum(from_middle / half_prefix, 2) ** 2


def _coherence(first: Array, second: Array) -> float:
    """The magnitude of the correlation coefficient, from 0 to 1."""
    energies = np.vdot(first, first).real * np.vdot(second, second).real
    return float(abs(np.vdot(first, second))) / (math.sqrt(energies) + 1e-300)
