"""Finding link frames in a continuous stream."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.training import training_sequence

# Both measures are about SNR / (1 + SNR) on a frame, so frames are found down to about 0 dB.
_REPETITION, _COHERENCE = 0.5, 0.4
_FALL = 0.8
_DC_MEMORY_SYMBOLS = 256


@dataclass(frozen=True, eq=False)
class FoundFrame:
    """`samples` start half a prefix before the centre of the channel's response, at stream index `start`."""

    start: int
    samples: Array
    cycles_per_sample: float


class _DcBlocker:
    """Subtracts a running mean: of all samples at first, so that it settles at once, then of the latest."""

    def __init__(self, memory: int) -> None:
        self._memory, self._seen, self._mean = memory, 0, 0j

    def __call__(self, samples: Array) -> Array:
        from scipy.signal import lfilter

        early, late = np.split(samples, [max(self._memory - self._seen, 0)])
        means = (self._mean * self._seen + np.cumsum(early, dtype=complex)) / (self._seen + 1 + np.arange(len(early)))
        self._seen, self._mean = self._seen + len(early), means[-1] if len(early) else self._mean
        if len(late):
            kept = 1 - 1 / self._memory
            means = np.concatenate([means, lfilter([1 - kept], [1, -kept], late, zi=[kept * self._mean])[0]])
            self._mean = means[-1]
        return samples - means


class FrameFinder:
    """Detects the preamble by the Schmidl-Cox metric, then takes timing from the sounding symbols.

    It holds no lock: every frame is found on its own, so a gap costs only the frames that it touches.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._buffer = np.zeros(2 * config.symbol_length, complex)
        self._first = -len(self._buffer)
        self._search_from = config.symbol_length
        self._matched = (fft.fft(training_sequence(config)) * config.active).conj()
        self._dc_blocker = _DcBlocker(_DC_MEMORY_SYMBOLS * config.num_carriers) if config.dc_null else None

    def push(self, samples: Array) -> Iterator[FoundFrame]:
        """Take more of the stream, and yield the frames that are now whole."""
        config, symbol = self._config, self._config.symbol_length
        samples = np.where(np.isfinite(samples), samples, 0)
        self._buffer = np.concatenate([self._buffer, self._dc_blocker(samples) if self._dc_blocker else samples])
        while (room := len(self._buffer) - self._search_from - config.frame_length + 1) > 0:
            # Frames that follow each other are found at once, so a short look comes first.
            found = self._search(min(room, 2 * symbol))
            if found is None and room > 2 * symbol:
                found = self._search(room)
            if found is None:
                self._search_from += room
                continue
            start, cycles_per_sample = found
            if start is None:
                continue
            if start + config.frame_length > len(self._buffer):
                break
            self._search_from = start + config.frame_length - symbol // 2
            yield FoundFrame(self._first + start, self._buffer[start : start + config.frame_length], cycles_per_sample)
        spent = self._search_from - symbol
        self._buffer, self._first, self._search_from = self._buffer[spent:], self._first + spent, symbol

    def _search(self, count: int) -> tuple[int | None, float] | None:
        """Try `count` offsets, and give the start and the CFO. None without a preamble; no start for a false alarm."""
        period, symbol = self._config.num_carriers, self._config.symbol_length
        piece = self._buffer[self._search_from : self._search_from + count + 3 * symbol + period]
        repetition = _running_sum(piece[period:] * piece[:-period].conj(), symbol)
        energy = _running_sum(squared_magnitude(piece), symbol)
        schmidl_cox = np.abs(repetition) / ((energy[period:] + energy[:-period]) / 2 + 1e-12 * energy.max() + 1e-300)
        # A preamble ends, and a tone or a DC offset does not.
        here, later = schmidl_cox[:count], schmidl_cox[2 * symbol :][:count]
        crossings = np.flatnonzero((here > _REPETITION) & (later < _FALL * here))
        if not len(crossings):
            return None
        peak = crossings[0] + int(schmidl_cox[crossings[0] : crossings[0] + 2 * symbol].argmax())
        cycles_per_sample = float(np.angle(repetition[peak])) / (2 * np.pi * period)
        start = self._timing(self._search_from + peak - self._config.cp_length, cycles_per_sample)
        self._search_from += int(crossings[0]) + (symbol // 2 if start is None else 0)
        return start, cycles_per_sample

    def _timing(self, rough_start: int, cycles_per_sample: float) -> int | None:
        config, symbol = self._config, self._config.symbol_length
        sounding = self._buffer[rough_start + 2 * symbol :][: config.num_antennas * symbol]
        if len(sounding) < config.num_antennas * symbol:
            # The stream ends here for now; a start past its end makes the caller wait.
            return len(self._buffer)
        windows = sounding.reshape(-1, symbol)[:, config.cp_length :]
        response = (
            fft.fft(windows * np.exp(-2j * np.pi * cycles_per_sample * np.arange(config.num_carriers))) * self._matched
        )
        # The mean phase step between neighbouring subcarriers gives the centre of the response.
        step = np.vdot(response, np.roll(response, 1, axis=1))
        if not abs(step) > _COHERENCE * np.vdot(response, response).real:
            return None
        start = rough_start + round(float(np.angle(step)) * config.num_carriers / (2 * np.pi) - config.cp_length / 2)
        return start if start >= 0 else None


def _running_sum(values: Array, length: int) -> Array:
    sums = np.zeros(len(values) + 1, values.dtype)
    np.cumsum(values, out=sums[1:])
    return sums[length:] - sums[:-length]
