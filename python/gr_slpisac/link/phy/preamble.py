"""Where a stream may hold a preamble: the Schmidl-Cox metric, on a stream without its DC and its tones."""

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.kernel import kernel
from gr_slpisac.link.phy.tones import without_tones
from gr_slpisac.waveform import FrameConfig

# The metric is about SNR / (1 + SNR) on a frame, so frames are found down to about 0 dB.
_REPETITION = 0.45
# A preamble begins and ends, and a tone does not.
_RISE, _CLEARER = 1.6, 1.2
# What is left of a tone repeats too, so this share of it counts as noise.
_TONE_RESIDUE = 1e-4
_STEPS_PER_BLOCK, _BLOCKS_PER_SURVEY, _SURVEYED_BLOCKS = 16, 256, 16
_CALM_BLOCKS, _MOST_BLOCKS_PER_SURVEY = 4 * _BLOCKS_PER_SURVEY, 16 * _BLOCKS_PER_SURVEY
_LEVELS = (_REPETITION, _RISE, _CLEARER, _TONE_RESIDUE / _STEPS_PER_BLOCK)


class PreambleDetector:
    """Works in blocks at fixed places in the stream, so that how the stream is cut changes nothing."""

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._step = max(config.num_carriers // 8, 2)
        self._block, self._window = _STEPS_PER_BLOCK * self._step, config.symbol_length // self._step
        self._lag_steps = config.num_carriers // self._step
        self._reach = 2 * self._window + 1
        self._unused = np.zeros(0, np.complex64)
        self._surveyed: list[Array] = []
        self._cleaned = np.zeros(config.num_carriers, np.complex64)
        # For each step: the products of samples one period apart, and the energy.
        self._sums = np.zeros((2, 2 * self._reach + self._window + self._lag_steps - 1), complex)
        self._blocks = self._survey_at = self._surveyed_at = 0
        self._is_surveying, self._kernel = True, kernel()
        self._set_tones([])

    def _set_tones(self, cycles_per_sample: list[float]) -> None:
        columns = np.exp(2j * np.pi * np.outer(np.arange(self._block), [0, *cycles_per_sample]))
        self._tones = np.linalg.qr(columns)[0].astype(np.complex64, "C")

    def push(self, samples: Array) -> list[int]:
        """Take more finite complex64 samples, and return the stream index at which each frame seems to start."""
        samples = np.concatenate([self._unused, samples]) if len(self._unused) else samples
        whole, starts = len(samples) // self._block, []
        blocks, self._unused = (
            samples[: whole * self._block].reshape(whole, self._block),
            samples[whole * self._block :].copy(),
        )
        while len(blocks):
            phase = self._blocks % _BLOCKS_PER_SURVEY
            if not phase:
                self._is_surveying = self._blocks >= self._survey_at
            is_surveying = self._is_surveying and phase < _SURVEYED_BLOCKS
            count = (_SURVEYED_BLOCKS if is_surveying else _BLOCKS_PER_SURVEY) - phase
            now, blocks = blocks[:count], blocks[count:]
            starts += self._starts(now)
            if is_surveying:
                self._surveyed.append(now.flatten())
                if phase + len(now) == _SURVEYED_BLOCKS:
                    self._set_tones(without_tones(np.concatenate(self._surveyed))[1])
                    self._surveyed, self._surveyed_at = [], self._blocks
        return starts

    def _starts(self, blocks: Array) -> list[int]:
        if self._kernel:
            state = (self._tones, self._cleaned, self._sums)
            peaks = self._kernel.find_preambles(blocks, *state, self._step, self._window, _LEVELS)
        else:
            peaks = self._scan(blocks)
        self._blocks += len(blocks)
        if peaks:
            # While frames are being found, no tone can be much in the way.
            calm_until = self._blocks - 1 - peaks[-1] // _STEPS_PER_BLOCK + _CALM_BLOCKS
            self._survey_at = min(calm_until, self._surveyed_at + _MOST_BLOCKS_PER_SURVEY)
        # The metric has a plateau, whose middle is this far past the frame's start.
        behind = (self._config.num_carriers + self._window * self._step) // 2 + self._config.symbol_length
        return [self._blocks * self._block - peak * self._step - behind for peak in peaks]

    def _scan(self, blocks: Array) -> list[int]:
        """The kernel's twin. Gives each peak's distance, in steps, from the end of what can be judged so far."""
        config, step, reach = self._config, self._step, self._reach
        tones = blocks @ self._tones.conj()
        stream = np.concatenate([self._cleaned, (blocks - tones @ self._tones.T).ravel()])
        late, early = stream[config.num_carriers :], stream[: -config.num_carriers]
        parts = late.view(np.float32).reshape(-1, 2 * step)
        residue = _TONE_RESIDUE / _STEPS_PER_BLOCK * squared_magnitude(tones).sum(axis=1)
        news = [
            (late * early.conj()).reshape(-1, step) @ np.ones(step, np.complex64),
            np.einsum("ij,ij->i", parts, parts) + np.repeat(residue, _STEPS_PER_BLOCK),
        ]
        sums = np.concatenate([self._sums, news], axis=1)
        self._cleaned, self._sums = stream[-config.num_carriers :], sums[:, -self._sums.shape[1] :]

        repetition = np.abs(np.convolve(sums[0, self._lag_steps :], np.ones(self._window), "valid"))
        energy = np.convolve(sums[1].real, np.ones(self._window), "valid")
        metric = 2 * repetition / (energy[self._lag_steps :] + energy[: -self._lag_steps] + 1e-300)
        strong = repetition * (metric > _REPETITION)
        rises = strong[reach:-reach] > _RISE * np.minimum(repetition[: -2 * reach], repetition[2 * reach :])
        # Interference or beamformed data to one side may correlate as much, but only by being stronger.
        for side in (slice(None, -2 * reach), slice(2 * reach, None)):
            rises &= (strong[reach:-reach] > _RISE * strong[side]) | (metric[reach:-reach] > _CLEARER * metric[side])
        rises |= metric[reach:-reach] > _RISE * np.maximum(metric[: -2 * reach], metric[2 * reach :]).clip(_REPETITION)
        half = self._window // 2 + 1
        peaks = [
            at for at in (np.flatnonzero(rises) + reach).tolist() if strong[at - half : at + half + 1].argmax() == half
        ]
        return [len(strong) - 1 - peak for peak in peaks]
