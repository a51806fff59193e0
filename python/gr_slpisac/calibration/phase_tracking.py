"""Restoring and following a calibration's phases, from the leakage and clutter that were stored with it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, mean_power, middle, squared_magnitude
from gr_slpisac.calibration.burst_check import BurstCheck, Verdict
from gr_slpisac.calibration.model import Calibration
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import dft
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

# With this rms phase error, a flat beam's ISL is still under -30 dB.
TRUSTED_ERROR_DEG = 0.7
# Two stages of this memory take a walker's Doppler shift out of the static channel.
_MEMORY_BURSTS = 12
# Fits closer together would share most of that memory, and each costs an inverse on every tone.
_UPDATE_BURSTS = 8
# By then the memory has long been full, so phases that are still not trusted are lost.
_RESTORING_BURSTS = 8 * _MEMORY_BURSTS
# While the room says nothing, the phases are taken to drift this fast.
_FASTEST_DRIFT_DEG_PER_S = 0.1
# Each change means new filters and a message to the precoder, so smaller ones wait.
_LEAST_CHANGE_DEG = 0.15
# A channel that differs by more than this share of its power is another room.
_UNRECOGNISED_MISFIT = 0.25
# Frames must send at least this share of their strongest direction's power in every direction of antenna space.
_LEAST_EXCITATION = 0.003
# That is looked at on so many tones, since each takes an eigendecomposition.
_SAMPLED_TONES = 7
# A burst with a NaN, or with this much power, would spoil the memory for good.
_GARBAGE_POWER = 1e30
# A link frame's sounding follows so many symbols of preamble.
_PREAMBLE_SYMBOLS = 2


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
    rx_turns = np.exp(1j * np.angle(left[:, 0]))
    tx_turns = np.exp(1j * np.angle(right[0]))
    pair_powers = squared_magnitude(expected).sum(axis=0) + 1e-300
    gain = abs(rx_turns.conj() @ matched @ tx_turns.conj()) / pair_powers.sum()
    explained = max(gain**2 * pair_powers.sum(), 1e-300)
    misfit = max(float(squared_magnitude(channel).sum() / explained) - 1, 0)
    is_recognised = gain > 0 and misfit < _UNRECOGNISED_MISFIT
    error_deg = _phase_error_deg(misfit, pair_powers) if is_recognised else math.inf
    return PhaseFit(_about_their_mean_deg(rx_turns), _about_their_mean_deg(tx_turns), gain, misfit, error_deg)


def _phase_error_deg(misfit: float, pair_powers: Array) -> float:
    """What disturbs a room is alike on all tones, so only antennas average it."""
    fitted_phases = sum(pair_powers.shape) - 1
    disturbance = misfit * pair_powers.sum() / (2 * pair_powers.size - fitted_phases)
    chain_powers = np.concatenate([pair_powers.sum(axis=0), pair_powers.sum(axis=1)])
    return math.degrees(math.sqrt(disturbance * (1 / chain_powers).mean()))


def _about_their_mean_deg(turns: Array) -> Array:
    return np.angle(turns * turns.sum().conj(), deg=True)


def early_samples(config: FrameConfig) -> int:
    """How far into its prefix each symbol's window starts, since a chain may be early as well as late."""
    return min(config.cp_length // 4, DELAY_MARGIN)


def expected_channel(config: FrameConfig, calibration: Calibration) -> Array:
    """(carriers, rx antennas, antennas): the stored room, from `early_samples` before the rounded loop delay."""
    if not calibration.room:
        raise InputError("the calibration holds no room to follow its phases by")
    carriers = config.num_carriers
    delay = calibration.loop_delay_samples - round(calibration.loop_delay_samples) + early_samples(config)
    hearing = calibration.rx.response(carriers) * delay_ramp(carriers, delay)[:, None]
    return hearing[:, :, None] * calibration.room.response(config) * calibration.tx.response(carriers)[:, None]


class _StaticChannel:
    """The least-squares channel of recent bursts, through a memory of two stages."""

    def __init__(self, config: FrameConfig, tones: Array) -> None:
        self._tones = tones
        self._receivers = config.num_rx_antennas
        streams = config.num_rx_antennas + config.num_antennas
        # (stages, tones, streams, antennas): what was heard and then what was sent, each times what was sent.
        self._sums = np.zeros((2, len(tones), streams, config.num_antennas), complex)
        self._waiting: list[Array] = []

    def add(self, spectra: Array) -> None:
        """Take one burst's (rx antennas and then antennas, symbols, carriers)."""
        self._waiting.append(spectra)

    def estimate(self) -> Array | None:
        """(tones, rx antennas, antennas), or None if the bursts did not excite all antennas."""
        self._sum_up()
        cross, gram = np.split(self._sums[1], [self._receivers], axis=1)
        strengths = np.linalg.eigvalsh(gram[:: math.ceil(len(gram) / _SAMPLED_TONES)])
        if not middle(strengths[:, 0] - _LEAST_EXCITATION * strengths[:, -1]) > 0:
            return None
        loading = 1e-8 * strengths.max() * np.eye(gram.shape[-1])
        return cross @ np.linalg.inv(gram + loading)

    def _sum_up(self) -> None:
        """Put the waiting bursts through both stages, in one product for each tone and stage."""
        bursts = len(self._waiting)
        if not bursts:
            return
        symbols_per_burst = self._waiting[0].shape[1]
        by_tone = np.concatenate(self._waiting, axis=1).transpose(2, 0, 1)[self._tones]
        self._waiting = []
        kept = 1 - 1 / _MEMORY_BURSTS
        ages = np.arange(bursts)[::-1].repeat(symbols_per_burst)
        weights = np.array([kept**ages, (ages + 1) * kept**ages], by_tone.dtype)
        sent = by_tone[:, self._receivers :].conj() * weights[:, None, None]
        self._sums *= kept**bursts
        self._sums[1] += bursts * self._sums[0]
        self._sums += by_tone @ sent.swapaxes(2, 3)


class PhaseTracker:
    """Takes each burst with its echo. `calibration` is the newest, and `error_deg` its rms phase error.

    `chain_drift_deg` is the change of each receive and then each transmit phase since they were first trusted, and
    `drift_deg` its rms.
    """

    def __init__(self, config: FrameConfig, calibration: Calibration) -> None:
        self._config = config
        self.calibration = calibration
        # The carrier's leakage lies on DC.
        self._tones = np.flatnonzero(config.active & (config.carrier_indices != 0))
        self._expected = expected_channel(config, calibration)[self._tones]
        self._channel = _StaticChannel(config, self._tones)
        self._symbols = range(config.frame_length // config.symbol_length)
        if config.layout == "link":
            # A link's sounding is the same in each burst, and excites all antennas alike.
            self._symbols = range(_PREAMBLE_SYMBOLS, _PREAMBLE_SYMBOLS + config.num_antennas)
        self._unapplied_deg = np.zeros(config.num_rx_antennas + config.num_antennas)
        self.chain_drift_deg = np.zeros_like(self._unapplied_deg)
        self.error_deg = math.inf if calibration.phase_error_deg is None else calibration.phase_error_deg
        self.fit: PhaseFit | None = None
        self._was_trusted = self.is_trusted
        self._bursts = 0
        self._check = BurstCheck(2 * np.pi * config.carrier_indices[self._tones] / config.num_carriers)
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
    def slip_samples(self) -> float:
        """How much later the echoes have come, for good, since the start."""
        return self._check.slip_samples

    @property
    def bursts_to_update(self) -> int:
        """How many bursts `add` may take at once: `calibration` changes only after the last of them."""
        return -self._bursts % _UPDATE_BURSTS + 1

    def add(self, tx: Array, rx: Array, times_s: Sequence[float], rx_fraction: float = 0.0) -> list[bool]:
        """Take some bursts, and return whether each went on the air whole.

        Args:
            tx: (bursts, antennas, samples), whole frames as they went to the DACs.
            rx: (bursts, rx antennas, samples), uncorrected, from `early_samples` before the rounded loop delay.
            times_s: When each was sent.
            rx_fraction: How far after whole samples of device time `rx` was sampled, in samples.
        """
        spectra = self._spectra(tx, rx, rx_fraction - self.slip_samples)
        sounding = spectra[:, :, :-2]
        verdicts = self._verdicts(spectra[:, :, -2:])
        for burst, time_s in enumerate(times_s):
            if verdicts[burst] is not Verdict.SOUND:
                continue
            if mean_power(spectra[burst]) < _GARBAGE_POWER:
                self._channel.add(sounding[burst])
            if self._bursts % _UPDATE_BURSTS == 0:
                self._update(time_s)
            self._bursts += 1
        return [verdict is not Verdict.CUT for verdict in verdicts]

    def _spectra(self, tx: Array, rx: Array, rx_fraction: float) -> Array:
        """(bursts, rx antennas and then antennas, symbols, carriers): the sounding, and the first and last symbol."""
        config = self._config
        length = tx.shape[2]
        count = length // config.symbol_length
        symbols = [*self._symbols, 0, count - 1]
        windows = [each[..., :length].reshape(*each.shape[:2], count, -1)[:, :, symbols] for each in (rx, tx)]
        spectra = dft(np.concatenate(windows, axis=1)[..., config.cp_length :])
        if rx_fraction:
            spectra[:, : config.num_rx_antennas] *= delay_ramp(config.num_carriers, rx_fraction).astype(spectra.dtype)
        return spectra

    def _verdicts(self, ends: Array) -> list[Verdict]:
        """From (bursts, rx antennas and then antennas, 2, carriers). Only a room that is known can tell anything."""
        if not self._was_trusted:
            return [Verdict.SOUND] * len(ends)
        gain = self.fit.gain if self.fit and self.fit.error_deg < math.inf and self.is_trusted else 0.0
        # As (tones, streams, bursts x 2), so that each tone is one product.
        by_tone = ends.transpose(3, 1, 0, 2)[self._tones].reshape(len(self._tones), ends.shape[1], -1)
        heard, sent = np.split(by_tone, [self._config.num_rx_antennas], axis=1)
        return self._check.judge(heard, self._expected.astype(sent.dtype) @ sent, gain)

    def _update(self, time_s: float) -> None:
        if self._updated_s is not None:
            self.error_deg += _FASTEST_DRIFT_DEG_PER_S * abs(time_s - self._updated_s)
        self._updated_s = time_s
        channel = self._channel.estimate()
        if channel is None:
            return
        self.fit = fit_phases(channel, self._expected)
        if math.isinf(self.fit.error_deg):
            self.error_deg = math.inf
            return
        self._weigh_in(self.fit)
        if _rms(self._unapplied_deg) > _LEAST_CHANGE_DEG:
            self._apply()
        self._was_trusted |= self.is_trusted

    def _weigh_in(self, fit: PhaseFit) -> None:
        """A Kalman step, between how well the phases were known and the fit's own error."""
        change_deg = np.concatenate([fit.rx_deg, fit.tx_deg]) - self._unapplied_deg
        # A change beyond twice the fit's own error is real, however well the phases seemed to be known.
        surprise_deg = math.sqrt(max(_rms(change_deg) ** 2 - (2 * fit.error_deg) ** 2, 0))
        prior = max(min(self.error_deg, TRUSTED_ERROR_DEG), surprise_deg) ** 2 + 1e-12
        is_useful = fit.error_deg < max(2 * TRUSTED_ERROR_DEG, surprise_deg)
        if is_useful:
            self._unapplied_deg += prior / (prior + fit.error_deg**2) * change_deg
        self.error_deg = min(max(self.error_deg, surprise_deg), fit.error_deg)

    def _apply(self) -> None:
        rx_deg, tx_deg = np.split(self._unapplied_deg, [self._config.num_rx_antennas])
        old = self.calibration
        self.calibration = dataclasses.replace(old, tx=old.tx.turned(tx_deg), rx=old.rx.turned(rx_deg))
        self._expected = self._expected * np.exp(1j * np.radians(np.add.outer(rx_deg, tx_deg)))
        if self._was_trusted:
            self.chain_drift_deg = self.chain_drift_deg + self._unapplied_deg
        self._unapplied_deg = np.zeros_like(self._unapplied_deg)


def _rms(values: Array) -> float:
    return math.sqrt(float(values @ values) / len(values))
