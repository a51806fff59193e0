"""Restoring and following a calibration's phases, from the leakage and clutter that were stored with it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, mean_power, middle, squared_magnitude
from gr_slpisac.calibration.model import Calibration
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import dft
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

# With this rms phase error, a flat beam's ISL is still under -30 dB.
TRUSTED_ERROR_DEG = 0.7
_UPDATE_BURSTS, _RESTORING_BURSTS = 8, 96
# Two stages of this memory take a walker's Doppler shift out of the static channel.
_MEMORY_BURSTS = 12
# While the room says nothing, the phases are taken to drift this fast.
_FASTEST_DRIFT_DEG_PER_S = 0.1
# Each change means new filters and a message to the precoder, so smaller ones wait.
_LEAST_CHANGE_DEG = 0.15
_UNRECOGNISED_MISFIT, _LEAST_EXCITATION = 0.25, 0.003
_MOST_MISSING_BURSTS, _SAMPLED_TONES = 8, 7
# A burst with a NaN, or with this much power, would spoil the memory for good.
_GARBAGE_POWER = 1e30


@dataclass(frozen=True, eq=False)
class PhaseFit:
    """How each chain has turned. `misfit` is the power that this does not explain, over the room's own."""

    rx_deg: Array
    tx_deg: Array
    gain: float
    misfit: float
    error_deg: float


def fit_phases(channel: Array, expected: Array) -> PhaseFit:
    """For (tones, rx antennas, antennas) channels. Each side's phases are relative to their mean."""
    # Turned chains leave this a positive matrix between two diagonals, which its singular vectors show.
    matched = (channel * expected.conj()).sum(axis=0)
    left, _, right = np.linalg.svd(matched)
    rx, tx = (np.exp(1j * np.angle(each)) for each in (left[:, 0], right[0]))
    powers = squared_magnitude(expected).sum(axis=0) + 1e-300
    gain = abs(rx.conj() @ matched @ tx.conj()) / powers.sum()
    misfit = max(float(squared_magnitude(channel).sum() / max(gain**2 * powers.sum(), 1e-300)) - 1, 0)
    # What disturbs a room is alike on all tones, so only antennas average it.
    disturbance = misfit * powers.sum() / (2 * powers.size - len(rx) - len(tx) + 1)
    variance = disturbance * np.concatenate([1 / powers.sum(axis=0), 1 / powers.sum(axis=1)]).mean()
    error_deg = math.degrees(math.sqrt(variance)) if gain and misfit < _UNRECOGNISED_MISFIT else math.inf
    rx_deg, tx_deg = (np.angle(each * each.sum().conj(), deg=True) for each in (rx, tx))
    return PhaseFit(rx_deg, tx_deg, gain, misfit, error_deg)


def early_samples(config: FrameConfig) -> int:
    """How far into its prefix each symbol's window starts, since a chain may be early as well as late."""
    return min(config.cp_length // 4, DELAY_MARGIN)


class PhaseTracker:
    """Takes each burst with its echo. `calibration` is the newest, and `error_deg` its rms phase error.

    `chain_drift_deg` is the change of each receive and then each transmit phase since they were first trusted, and
    `drift_deg` its rms.
    """

    def __init__(self, config: FrameConfig, calibration: Calibration) -> None:
        if not calibration.room:
            raise InputError("the calibration holds no room to follow its phases by")
        self._config, self.calibration, carriers = config, calibration, config.num_carriers
        delay = calibration.loop_delay_samples - round(calibration.loop_delay_samples) + early_samples(config)
        hearing = calibration.rx.response(carriers) * delay_ramp(carriers, delay)[:, None]
        expected = hearing[:, :, None] * calibration.room.response(config) * calibration.tx.response(carriers)[:, None]
        # The carrier's leakage lies on DC.
        self._tones = np.flatnonzero(config.active & (config.carrier_indices != 0))
        self._expected = expected[self._tones]
        # A link's sounding is the same in each burst, and excites all antennas alike.
        is_link, count = config.layout == "link", config.frame_length // config.symbol_length
        self._symbols = range(2, 2 + config.num_antennas) if is_link else range(count)
        self._sums = np.zeros((2, len(self._expected), sum(self._expected.shape[1:]), config.num_antennas), complex)
        self._unsummed: list[Array] = []
        self._unapplied_deg = np.zeros(config.num_rx_antennas + config.num_antennas)
        self.chain_drift_deg = np.zeros_like(self._unapplied_deg)
        self.error_deg = math.inf if calibration.phase_error_deg is None else calibration.phase_error_deg
        self.fit: PhaseFit | None = None
        self._was_trusted = self.is_trusted
        self._bursts = self._missing = 0
        self._updated_s: float | None = None

    @property
    def is_trusted(self) -> bool:
        return self.error_deg <= TRUSTED_ERROR_DEG

    @property
    def is_restoring(self) -> bool:
        return not self._was_trusted and self._bursts < _RESTORING_BURSTS

    @property
    def drift_deg(self) -> float:
        return _rms(self.chain_drift_deg)

    @property
    def bursts_to_update(self) -> int:
        """How many bursts `add` may take at once: `calibration` changes only after the last of them."""
        return -self._bursts % _UPDATE_BURSTS + 1

    def add(self, tx: Array, rx: Array, times_s: Sequence[float]) -> list[bool]:
        """Take some bursts, and return whether each went on the air whole.

        Args:
            tx: (bursts, antennas, samples), whole frames as they went to the DACs.
            rx: (bursts, rx antennas, samples), uncorrected, from `early_samples` before the rounded loop delay.
            times_s: When each was sent.
        """
        config, count = self._config, tx.shape[2] // self._config.symbol_length
        symbols = [*self._symbols, 0, count - 1]
        windows = [each[..., : tx.shape[2]].reshape(*each.shape[:2], count, -1)[:, :, symbols] for each in (rx, tx)]
        # (bursts, rx antennas and then antennas, symbols, carriers)
        spectra = dft(np.concatenate(windows, axis=1)[..., config.cp_length :])
        lacking, are_whole = self._lack_an_end(spectra[:, :, -2:]), []
        for own, is_lacking, time_s in zip(spectra, lacking, times_s, strict=True):
            # Bursts that stay away mean that something else has changed, which the fit must see.
            self._missing = self._missing + 1 if is_lacking else 0
            are_whole.append(not 0 < self._missing <= _MOST_MISSING_BURSTS)
            if are_whole[-1]:
                if mean_power(own) < _GARBAGE_POWER:
                    self._unsummed.append(own[:, :-2])
                if self._bursts % _UPDATE_BURSTS == 0:
                    self._update(time_s)
                self._bursts += 1
        return are_whole

    def _lack_an_end(self, ends: Array) -> list[bool]:
        """A late burst lacks its head, and one with an underflow its tail."""
        if not (self.fit and self.fit.error_deg < math.inf and self.is_trusted):
            return [False] * len(ends)
        # As (tones, channels, bursts x 2), so that each tone is one product.
        by_tone = ends.transpose(3, 1, 0, 2)[self._tones].reshape(len(self._tones), ends.shape[1], -1)
        heard, sent = by_tone[:, : self._config.num_rx_antennas], by_tone[:, self._config.num_rx_antennas :]
        expected = self._expected.astype(sent.dtype) @ sent
        matched, powers = (np.einsum("nre,nre->e", expected.conj(), each) for each in (heard, expected))
        return (np.abs(matched) < 0.5 * self.fit.gain * powers.real).reshape(-1, 2).any(axis=1).tolist()

    def _sum_up(self) -> None:
        """Put the waiting bursts through both stages of the memory, in one product for each tone and stage."""
        if not (count := len(self._unsummed)):
            return
        spectra, self._unsummed = np.concatenate(self._unsummed, axis=1), []
        by_tone = spectra.transpose(2, 0, 1)[self._tones]
        ages, kept = np.arange(count)[::-1].repeat(len(self._symbols)), 1 - 1 / _MEMORY_BURSTS
        weights = np.array([kept**ages, (ages + 1) * kept**ages], by_tone.dtype)
        sent = by_tone[:, self._config.num_rx_antennas :].conj() * weights[:, None, None]
        self._sums *= kept**count
        self._sums[1] += count * self._sums[0]
        self._sums += by_tone @ sent.swapaxes(2, 3)

    def _update(self, time_s: float) -> None:
        self._sum_up()
        elapsed_s, self._updated_s = 0 if self._updated_s is None else time_s - self._updated_s, time_s
        self.error_deg += _FASTEST_DRIFT_DEG_PER_S * abs(elapsed_s)
        cross, gram = np.split(self._sums[1], [self._config.num_rx_antennas], axis=1)
        strengths = np.linalg.eigvalsh(gram[:: -(-len(gram) // _SAMPLED_TONES)])
        if not middle(strengths[:, 0] - _LEAST_EXCITATION * strengths[:, -1]) > 0:
            return
        loading = 1e-8 * strengths.max() * np.eye(gram.shape[-1])
        fit = self.fit = fit_phases(cross @ np.linalg.inv(gram + loading), self._expected)
        if math.isinf(fit.error_deg):
            self.error_deg = math.inf
            return
        change_deg = np.concatenate([fit.rx_deg, fit.tx_deg]) - self._unapplied_deg
        # A change that the fit's own error cannot explain is real, however well the phases seemed to be known.
        surprise_deg = math.sqrt(max(_rms(change_deg) ** 2 - 4 * fit.error_deg**2, 0))
        prior = max(min(self.error_deg, TRUSTED_ERROR_DEG), surprise_deg) ** 2 + 1e-12
        is_useful = fit.error_deg < max(2 * TRUSTED_ERROR_DEG, surprise_deg)
        self._unapplied_deg += is_useful * prior / (prior + fit.error_deg**2) * change_deg
        self.error_deg = min(max(self.error_deg, surprise_deg), fit.error_deg)
        if _rms(self._unapplied_deg) > _LEAST_CHANGE_DEG:
            self._apply()
        self._was_trusted |= self.is_trusted

    def _apply(self) -> None:
        rx_deg, tx_deg = np.split(self._unapplied_deg, [self._config.num_rx_antennas])
        old = self.calibration
        self.calibration = dataclasses.replace(old, tx=old.tx.turned(tx_deg), rx=old.rx.turned(rx_deg))
        self._expected = self._expected * np.exp(1j * np.radians(np.add.outer(rx_deg, tx_deg)))
        self.chain_drift_deg = self.chain_drift_deg + self._was_trusted * self._unapplied_deg
        self._unapplied_deg = np.zeros_like(self._unapplied_deg)


def _rms(values: Array) -> float:
    return math.sqrt(float(values @ values) / len(values))
