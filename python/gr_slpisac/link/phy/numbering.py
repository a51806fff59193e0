"""Reading a frame's number from its pilots, and knowing when that is only a guess.

The number has two digits, which are the cyclic shifts of the second and the third pilot against the first. With r a
shift's correlation coefficient over n subcarriers, its evidence is the log-likelihood ratio -(n - 1) ln(1 - r^2).
Noise exceeds an evidence of x with a probability of exp(-x), whatever n is.
"""

import numpy as np

from gr_slpisac.arrays import Array, middle
from gr_slpisac.fourier import dft
from gr_slpisac.waveform import FrameConfig

# Noise gives this much to a given shift, or this lead over all others, about once in 160,000 pilots.
_SURE_EVIDENCE = 12.0
# So many numbers after the last are expected. Each is another chance for noise, so they are few.
_EXPECTED_NUMBERS = 4
# What each frame that would have been missed counts against a guess: about one frame in seven is, near 0 dB.
_MISSED_FRAME_EVIDENCE = 2.0
# Limited at this many times the median, a few subcarriers under a tone cannot outvote the rest.
_LARGEST_TO_MEDIAN = 2.0
# Without noise, rounding could leave nothing unexplained.
_LEAST_UNEXPLAINED = 1e-9


class NumberReader:
    """`number` is the newest frame's likeliest, and None before the first. Only one that `is_sure` may be acknowledged.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._active_carriers = np.flatnonzero(config.active)
        self.base = config.num_carriers // 2
        self.number: int | None = None
        self.is_sure = False
        self._last_sure_number: int | None = None

    def read(self, pilots: Array) -> int:
        """The next frame's number.

        Args:
            pilots: (3, carriers).
        """
        evidence = self._evidence(pilots)
        low_digit, high_digit = evidence.argmax(axis=1).tolist()
        number = high_digit * self.base + low_digit
        runner_up, best = np.sort(evidence, axis=1)[:, -2:].T
        is_clear = (best - runner_up).min() > _SURE_EVIDENCE
        # A number that was expected has few rivals, and they differ from it in the low digit.
        self.is_sure = bool(is_clear or (self._is_expected(number) and best[0] > _SURE_EVIDENCE))
        if self.is_sure:
            self._last_sure_number = number
        elif self.number is not None:
            number = self._guess(evidence, number, self.number)
        self.number = number
        return number

    def _evidence(self, pilots: Array) -> Array:
        """(2, shifts): for each value of the low digit, and of the high one."""
        magnitudes = np.abs(pilots) + 1e-150
        limits = [[_LARGEST_TO_MEDIAN * middle(row)] for row in magnitudes.take(self._active_carriers, axis=1)]
        limited_magnitudes = np.minimum(magnitudes, limits) * self._config.active
        norms = np.sqrt((limited_magnitudes**2).sum(axis=1, keepdims=True))
        units = pilots * (limited_magnitudes / (magnitudes * norms))
        correlations = np.abs(dft(units[1:] * units[0].conj(), inverse=True)[:, : self.base])
        unexplained = np.maximum(1 - correlations**2, _LEAST_UNEXPLAINED)
        return (1 - self._config.num_active) * np.log(unexplained)

    def _is_expected(self, number: int) -> bool:
        if self._last_sure_number is None:
            return False
        return 0 < (number - self._last_sure_number) % self._config.frame_numbers <= _EXPECTED_NUMBERS

    def _guess(self, evidence: Array, measured: int, last: int) -> int:
        """The next number if interference has wiped out a pilot, and otherwise what the pilots say."""
        costs = {measured: _EXPECTED_NUMBERS * _MISSED_FRAME_EVIDENCE}
        for missed in range(_EXPECTED_NUMBERS):
            costs[(last + 1 + missed) % self._config.frame_numbers] = missed * _MISSED_FRAME_EVIDENCE

        def score(number: int) -> float:
            high_digit, low_digit = divmod(number, self.base)
            return evidence[0, low_digit] + evidence[1, high_digit] - costs[number]

        return max(costs, key=score)
