"""Where a stream may hold a preamble: the Schmidl-Cox metric, on a stream without its DC and its tones.

The preamble repeats after one FFT length. Over a window of one OFDM symbol, the repetition is the magnitude of the
stream's correlation at that lag, and the metric is the repetition over the energy.

To be cheap, products are summed in steps of an eighth of an FFT, and tones are projected out of blocks of 16 steps.
Which tones there are is found in a survey now and then.
"""

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.kernel import kernel
from gr_slpisac.link.phy.tones import without_tones
from gr_slpisac.waveform import FrameConfig

# The metric is about SNR / (1 + SNR) on a frame, so frames are found down to about 0 dB.
_LEAST_METRIC = 0.45
# A preamble begins and ends, and a tone does not. So it must repeat this much more than the stream beside it.
_RISE = 1.6
# Beside something stronger that repeats as much, its metric must be this much higher.
_CLEARER = 1.2
# What is left of a tone repeats too, so this share of it counts as noise.
_TONE_RESIDUE = 1e-4

# The start need only be good to a part of the prefix: the sounding gives the exact one.
_STEPS_PER_FFT = 8
# A block is two FFTs long, so taking a tone out of it takes little of any subcarrier.
_STEPS_PER_BLOCK = 16
# A survey takes FFTs, so it covers only the first blocks of each period.
_SURVEY_PERIOD_BLOCKS = 256
_SURVEYED_BLOCKS = 16
# While frames are being found, no tone can be much in the way. Each one puts the next survey off for this long,
_CALM_BLOCKS = 4 * _SURVEY_PERIOD_BLOCKS
# but not for ever, since a tone may itself be what is found.
_MOST_BLOCKS_BETWEEN_SURVEYS = 16 * _SURVEY_PERIOD_BLOCKS

_RESIDUE_PER_STEP = _TONE_RESIDUE / _STEPS_PER_BLOCK
_KERNEL_LEVELS = (_LEAST_METRIC, _RISE, _CLEARER, _RESIDUE_PER_STEP)


class PreambleDetector:
    """Works in blocks at fixed places in the stream, so that how the stream is cut changes nothing.

    Args:
        config: The frame configuration.
    """

    def __init__(self, config: FrameConfig) -> None:
        self._config = config
        self._kernel = kernel()
        self._step_samples = max(config.num_carriers // _STEPS_PER_FFT, 2)
        self._block_samples = _STEPS_PER_BLOCK * self._step_samples
        self._window_steps = config.symbol_length // self._step_samples
        self._lag_steps = config.num_carriers // self._step_samples
        # This far to each side of a preamble, a window holds none of it.
        self._side_steps = 2 * self._window_steps + 1

        self._blocks_done = 0
        # The samples that do not fill a block yet.
        self._leftover = np.zeros(0, np.complex64)
        # The last samples without their tones, for the products with the next ones.
        self._cleaned = np.zeros(config.num_carriers, np.complex64)
        # For each of the last steps: the products of samples one FFT length apart, and the energy.
        kept_steps = 2 * self._side_steps + self._window_steps + self._lag_steps - 1
        self._sums = np.zeros((2, kept_steps), complex)

        self._tones = self._tone_basis([])
        self._surveyed: list[Array] = []
        self._is_survey_due = True
        self._next_survey_block = 0
        self._last_survey_block = 0

    def _tone_basis(self, cycles_per_sample: list[float]) -> Array:
        """(block samples, 1 + tones), orthonormal: DC and these tones."""
        columns = np.exp(2j * np.pi * np.outer(np.arange(self._block_samples), [0, *cycles_per_sample]))
        return np.linalg.qr(columns)[0].astype(np.complex64, "C")

    def push(self, samples: Array) -> list[int]:
        """Take more finite complex64 samples, and return the stream index at which each frame seems to start."""
        blocks = self._whole_blocks(samples)
        starts = []
        while len(blocks):
            place_in_period = self._blocks_done % _SURVEY_PERIOD_BLOCKS
            if place_in_period == 0:
                self._is_survey_due = self._blocks_done >= self._next_survey_block
            is_surveying = self._is_survey_due and place_in_period < _SURVEYED_BLOCKS
            # A run ends where the tones may change.
            run_end = _SURVEYED_BLOCKS if is_surveying else _SURVEY_PERIOD_BLOCKS
            run = blocks[: run_end - place_in_period]
            blocks = blocks[len(run) :]
            starts += self._find_starts(run)
            if is_surveying:
                self._survey(run, is_complete=place_in_period + len(run) == _SURVEYED_BLOCKS)
        return starts

    def _whole_blocks(self, samples: Array) -> Array:
        """(blocks, block samples). The rest is kept for the next call."""
        if len(self._leftover):
            samples = np.concatenate([self._leftover, samples])
        end = len(samples) - len(samples) % self._block_samples
        self._leftover = samples[end:].copy()
        return samples[:end].reshape(-1, self._block_samples)

    def _survey(self, blocks: Array, is_complete: bool) -> None:
        self._surveyed.append(blocks.flatten())
        if is_complete:
            _, cycles_per_sample = without_tones(np.concatenate(self._surveyed))
            self._tones = self._tone_basis(cycles_per_sample)
            self._surveyed = []
            self._last_survey_block = self._blocks_done

    def _find_starts(self, blocks: Array) -> list[int]:
        config = self._config
        if self._kernel:
            peak_ages = self._kernel.find_preambles(
                blocks, self._tones, self._cleaned, self._sums, self._step_samples, self._window_steps, _KERNEL_LEVELS
            )
        else:
            peak_ages = self._scan(blocks)
        self._blocks_done += len(blocks)
        if peak_ages:
            newest_peak_block = self._blocks_done - 1 - peak_ages[-1] // _STEPS_PER_BLOCK
            latest_survey_block = self._last_survey_block + _MOST_BLOCKS_BETWEEN_SURVEYS
            self._next_survey_block = min(newest_peak_block + _CALM_BLOCKS, latest_survey_block)
        # The metric has a plateau, whose middle is this far past the frame's start.
        plateau_middle = (config.num_carriers + self._window_steps * self._step_samples) // 2 + config.symbol_length
        end = self._blocks_done * self._block_samples
        return [end - age * self._step_samples - plateau_middle for age in peak_ages]

    def _scan(self, blocks: Array) -> list[int]:
        """The kernel's twin. Gives each peak's age: its distance, in steps, from the end of these blocks."""
        products, energies = self._step_sums(blocks)
        window = np.ones(self._window_steps)
        repetition = np.abs(np.convolve(products[self._lag_steps :], window, "valid"))
        energy = np.convolve(energies.real, window, "valid")
        metric = 2 * repetition / (energy[self._lag_steps :] + energy[: -self._lag_steps] + 1e-300)
        strong = np.where(metric > _LEAST_METRIC, repetition, 0.0)

        candidates = np.flatnonzero(self._stands_out(repetition, metric, strong)) + self._side_steps
        reach = self._window_steps // 2 + 1
        peaks = [step for step in candidates.tolist() if strong[step - reach : step + reach + 1].argmax() == reach]
        return [len(strong) - 1 - peak for peak in peaks]

    def _step_sums(self, blocks: Array) -> Array:
        """(2, steps): the products and the energy of the steps that were kept, and of these blocks' steps."""
        lag = self._config.num_carriers
        tone_gains = blocks @ self._tones.conj()
        cleaned: Array = (blocks - tone_gains @ self._tones.T).ravel()
        stream = np.concatenate([self._cleaned, cleaned])
        late = stream[lag:]
        early = stream[:-lag]
        products = (late * early.conj()).reshape(-1, self._step_samples) @ np.ones(self._step_samples, np.complex64)
        parts = late.view(np.float32).reshape(-1, 2 * self._step_samples)
        residues = _RESIDUE_PER_STEP * squared_magnitude(tone_gains).sum(axis=1)
        energies = np.einsum("ij,ij->i", parts, parts) + np.repeat(residues, _STEPS_PER_BLOCK)

        sums = np.concatenate([self._sums, [products, energies]], axis=1)
        self._cleaned = stream[-lag:]
        self._sums = sums[:, -self._sums.shape[1] :]
        return sums

    def _stands_out(self, repetition: Array, metric: Array, strong: Array) -> Array:
        """For each step that has both its sides: whether it repeats clearly more than they do."""
        here = slice(self._side_steps, -self._side_steps)
        before = slice(None, -2 * self._side_steps)
        after = slice(2 * self._side_steps, None)
        rises = strong[here] > _RISE * np.minimum(repetition[before], repetition[after])
        # Interference or beamformed data to one side may correlate as much, but only by being stronger.
        for side in (before, after):
            rises &= (strong[here] > _RISE * strong[side]) | (metric[here] > _CLEARER * metric[side])
        metric_beside = np.maximum(metric[before], metric[after]).clip(_LEAST_METRIC)
        return rises | (metric[here] > _RISE * metric_beside)
