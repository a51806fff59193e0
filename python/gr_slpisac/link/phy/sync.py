"""Finding link frames in a continuous stream, with their timing and carrier frequency offset (CFO)."""

import cmath
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, mean_power, middle, squared_magnitude
from gr_slpisac.fourier import dft
from gr_slpisac.link.phy.preamble import PreambleDetector
from gr_slpisac.link.phy.sounding import prefix_subspace
from gr_slpisac.link.phy.tones import without_tones
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp
from gr_slpisac.waveform.layout import header_and_trailer
from gr_slpisac.waveform.training import pilot_symbol, sounding_code, training_sequence

LARGEST_OFFSET_CARRIERS = 8
# Of neighbouring subcarriers, and of preamble and sounding. It is about SNR / (1 + SNR) on a frame.
_COHERENCE = 0.33
# Precoded data reaches that now and then, so a frame that starts within another must show more.
_COHERENCE_WITHIN = 0.5
# Every whole number of subcarriers is tried in the first frames at a new offset, and then now and again.
_FIRST_SEARCHES, _FRAMES_PER_SEARCH, _SCORE_MEMORY = 6, 64, 0.75
_SAME_OFFSET_CARRIERS = 0.25
_NEAR_STARTS, _AS_CLEAN = np.array([0, -1, 1, -2, 2, -3, 3]), 1.25
_DC_MEMORY_FRAMES = 16
_LARGEST_PIECE, _LARGEST_SAMPLE = 1 << 15, 1e15
_SILENT = 0.1


@dataclass(frozen=True, eq=False)
class FoundFrame:
    """`samples` start at stream index `start`, with every path inside the prefix, and have no steady tones."""

    start: int
    samples: Array
    cycles_per_sample: float


class FrameFinder:
    """Detects the preamble, then takes the whole CFO and the timing from the sounding symbols.

    Every frame is found on its own, so a gap costs only the frames that it touches.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config, self._detector = config, PreambleDetector(config)
        # Samples kept before a frame's rough start, and after its rough end.
        self._before, self._after = config.symbol_length + len(_NEAR_STARTS), config.cp_length
        self._buffer = np.zeros(2 * config.frame_length, np.complex64)
        self._first = -len(self._buffer)
        self._rough_starts: deque[int] = deque()
        self._last_start = self._first
        carriers, index = config.num_carriers, config.carrier_indices
        training = fft.fft(training_sequence(config), norm="ortho")
        self._equaliser = np.where(config.active, 1 / np.where(config.active, training, 1), 0)
        # The pilot that a user hears is this mixture of the sounding symbols that it hears.
        self._pilot_mixture = sounding_code(config.num_antennas).conj() @ fft.fft(pilot_symbol(config), axis=0).T
        self._taper = np.cos(np.pi * (index - index[config.active].mean()) / (np.ptp(index[config.active]) + 2)) ** 2
        self._subspace = np.zeros((carriers, prefix_subspace(config).shape[1]), complex)
        self._subspace[config.active] = (
            prefix_subspace(config) * delay_ramp(carriers, config.cp_length / 2)[config.active, None]
        )
        self._within, self._neighbours = np.arange(carriers), np.arange(-1, carriers - 1)
        self._firsts = (1 + np.arange(config.num_antennas + 1)) * config.symbol_length + config.cp_length
        # What a path costs at each delay: it should lie inside the prefix, and if possible in the middle.
        half = (config.cp_length - config.edge_samples) / 2
        aside = np.abs((np.arange(carriers) - half + carriers / 2) % carriers - carriers / 2)
        self._cost_spectrum = fft.fft(np.clip(aside - half, 0, half) + 1e-3 * np.minimum(aside / half, 2) ** 2).conj()
        self._offset_carriers, self._scores = 0.0, dict[int, float]()
        self._searches = self._frames = self._dc_frames = 0
        self._dc, self._sounding_power = 0j, 0.0

    def push(self, samples: Array) -> Iterator[FoundFrame]:
        """Take more of the stream, and yield the frames that are now whole."""
        config = self._config
        for first in range(0, len(samples), _LARGEST_PIECE):
            piece = np.ascontiguousarray(samples[first : first + _LARGEST_PIECE], np.complex64)
            if not mean_power(piece) * len(piece) < _LARGEST_SAMPLE**2:
                piece = np.where(np.abs(piece) < _LARGEST_SAMPLE, piece, 0).astype(np.complex64)
            self._rough_starts += self._detector.push(piece)
            self._buffer = np.concatenate([self._buffer, piece])
            end = self._first + len(self._buffer)
            while self._rough_starts and self._rough_starts[0] + config.frame_length + self._after <= end:
                # A frame that was cut short must not hide the next, so only its preamble is passed over.
                rough = self._rough_starts.popleft()
                if rough >= self._last_start + 2 * config.symbol_length and (found := self._examine(rough)):
                    self._last_start = found.start
                    yield found
            self._buffer = self._buffer[-2 * config.frame_length :]
            self._first = end - len(self._buffer)

    def _examine(self, rough: int) -> FoundFrame | None:
        config, origin = self._config, rough - self._before
        raw = self._buffer[origin - self._first :][: self._before + config.frame_length + self._after].astype(complex)
        power = mean_power(raw[self._before : self._before + config.payload_offset])
        # The end of a burst may pass for a preamble, but silence follows it.
        if (
            rough < self._last_start + config.frame_length + config.symbol_length
            and power < _SILENT * self._sounding_power
        ):
            return None
        mean, dc = complex(raw.sum()) / len(raw), self._known_dc(raw)
        piece = np.concatenate([without_tones(raw - dc)[0], np.zeros(self._before)])
        fraction = self._fraction(piece, self._before)
        whole = round(self._offset_carriers - fraction)
        is_known = self._searches and abs(whole + fraction - self._offset_carriers) < _SAME_OFFSET_CARRIERS
        is_settled = is_known and self._searches >= _FIRST_SEARCHES and self._frames % _FRAMES_PER_SEARCH
        is_within = rough < self._last_start + config.frame_length - config.symbol_length // 2
        least = _COHERENCE_WITHIN if is_within else _COHERENCE
        start = self._timing(piece, whole + fraction, least) if is_settled else None
        if start is None:
            # Within a frame, the edges of its own symbols may pass for a preamble.
            if self._searches >= _FIRST_SEARCHES and is_within:
                return None
            if not (best := self._search(piece, fraction, whole if is_known else None, least)):
                return None
            whole, start = best
        start = self._cleanest(piece, start, whole + fraction)
        self._offset_carriers = (
            whole + fraction + (self._fraction(piece, start + config.cp_length // 2) - fraction + 0.5) % 1 - 0.5
        )
        self._frames, self._dc_frames = self._frames + 1, min(self._dc_frames + 1, _DC_MEMORY_FRAMES)
        self._dc, self._sounding_power = self._dc + (mean - self._dc) / self._dc_frames, power
        return FoundFrame(
            origin + start, piece[start:][: config.frame_length], self._offset_carriers / config.num_carriers
        )

    def _known_dc(self, raw: Array) -> complex:
        """One frame alone would take a DC offset's estimate out of the subcarrier on which the CFO puts it."""
        if not (self._config.dc_null and self._dc_frames):
            return 0j
        variance = mean_power(raw - self._dc) / len(raw) / self._dc_frames
        return self._dc if abs(self._dc) ** 2 > 4 * variance else 0j

    def _fraction(self, piece: Array, start: int) -> float:
        """The CFO in subcarriers, but for a whole number."""
        config = self._config
        preamble = piece[start + config.cp_length // 2 :][: 2 * config.symbol_length - config.cp_length]
        return cmath.phase(np.vdot(preamble[: -config.num_carriers], preamble[config.num_carriers :])) / (2 * np.pi)

    def _spectra(self, piece: Array, firsts: Array, offset_carriers: float) -> Array:
        """(..., carriers): the windows that begin at these samples, each but for a phase of its own."""
        turns = np.exp(-2j * np.pi * offset_carriers / self._config.num_carriers * self._within)
        return dft(piece.take(firsts[..., None] + self._within) * turns)

    def _sounding(self, piece: Array, start: int, offset_carriers: float) -> Array:
        """(the preamble's second symbol and the sounding's, carriers)."""
        firsts = start + self._firsts
        turns = np.exp(-2j * np.pi * offset_carriers / self._config.num_carriers * firsts)
        return self._spectra(piece, firsts, offset_carriers) * turns[:, None]

    def _timing(self, piece: Array, offset_carriers: float, least_coherence: float) -> int | None:
        """The start that suits the power delay profile; None if this is no sounding."""
        config, early = self._config, self._before - self._config.cp_length // 2
        heard = self._sounding(piece, early, offset_carriers)
        response, preamble = heard[1:] * self._equaliser, heard[0] * config.active
        expected = (response * self._pilot_mixture).sum(axis=0)
        is_smooth = _coherence(response, response.take(self._neighbours, axis=1)) > _COHERENCE
        if not (is_smooth and _coherence(preamble, expected) > least_coherence):
            return None
        if config.dc_null:
            response[:, 0] = (response[:, 1] + response[:, -1]) / 2
        profile = squared_magnitude(dft(response * self._taper, inverse=True)).sum(axis=0)
        profile = np.maximum(profile - 3 * middle(profile), 0)
        shift = int(dft(dft(profile) * self._cost_spectrum, inverse=True).real.argmin())
        return early + int(config.carrier_indices[shift])

    def _cleanest(self, piece: Array, start: int, offset_carriers: float) -> int:
        """A profile is too blurred to place paths at both ends of the prefix, but their interference shows."""
        heard = self._spectra(piece, np.add.outer(start + _NEAR_STARTS, self._firsts[1:]), offset_carriers)
        heard = heard.reshape(-1, heard.shape[-1])
        parts = (heard * self._config.active - heard @ self._subspace.conj() @ self._subspace.T).view(float)
        left = (parts * parts).reshape(len(_NEAR_STARTS), -1).sum(axis=1)
        return start + int(_NEAR_STARTS[(left <= _AS_CLEAN * left.min()).argmax()])

    def _search(
        self, piece: Array, fraction: float, known: int | None, least_coherence: float
    ) -> tuple[int, int] | None:
        """The whole subcarriers of the CFO, and the start. Scores add up over frames at the `known` offset."""
        reach = min(LARGEST_OFFSET_CARRIERS, self._config.num_carriers // 4)
        starts = {whole: self._timing(piece, whole + fraction, least_coherence) for whole in range(-reach, reach + 1)}
        fits = {
            whole: (self._misfit(piece, start, whole + fraction), start)
            for whole, start in starts.items()
            if start is not None
        }
        if not fits:
            return None
        if known is None:
            self._scores, self._searches = {}, 0
        least = min(misfit for misfit, _ in fits.values())
        scores = {
            whole: _SCORE_MEMORY * self._scores.get(whole - (known or 0), 0)
            + min(fits.get(whole, (np.inf,))[0] / least, 2)
            - 2
            for whole in starts
        }
        best = min(fits, key=scores.__getitem__)
        self._scores, self._searches = {whole - best: score for whole, score in scores.items()}, self._searches + 1
        return best, fits[best][1]

    def _misfit(self, piece: Array, start: int, offset_carriers: float) -> float:
        """What the preamble and the sounding leave unexplained, sample by sample.

        The training is a chirp, so a wrong CFO looks much like a delay. But then the symbols' edges do not match.
        """
        config, carriers = self._config, self._config.num_carriers
        length = (2 + config.num_antennas) * config.symbol_length
        turned = piece[: 2 * self._before + length]
        turned = turned * np.exp(-2j * np.pi * offset_carriers / carriers * np.arange(len(turned)))
        channel = sounding_code(config.num_antennas).conj().T @ self._sounding(turned, start, 0)[1:] * self._equaliser
        lead = (carriers - config.cp_length) // 2
        taps = np.roll(fft.ifft(channel), lead, axis=1) / (
            config.num_antennas * np.sqrt(carriers) * config.dac_amplitude
        )
        size = fft.next_fast_len(length + 4 * self._before)
        header = header_and_trailer(config)[0][:, :length]
        model = np.roll(fft.ifft((fft.fft(header, size) * fft.fft(taps, size)).sum(axis=0)), start - lead)
        span = slice(self._before - config.cp_length, self._before + length - config.cp_length)
        return float(squared_magnitude(turned[span] - model[span]).sum()) + 1e-300


def _coherence(first: Array, second: Array) -> float:
    return float(abs(np.vdot(first, second))) / (
        math.sqrt(np.vdot(first, first).real * np.vdot(second, second).real) + 1e-300
    )
