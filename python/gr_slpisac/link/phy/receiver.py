"""A user's receiver: from a stream of samples to symbols and channel reports."""

import cmath
import itertools
import math
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, mean_power, middle, squared_magnitude
from gr_slpisac.fourier import dft
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.phy.header import header_places, read_header
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.sounding import ChannelTracker, phase_line
from gr_slpisac.link.phy.sync import FoundFrame, FrameFinder
from gr_slpisac.link.settings import check_link_frame
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

_FREQUENCY_MEMORY_FRAMES, _CLOCK_MEMORY_FRAMES, _NOISE_MEMORY_FRAMES = 8, 64, 16
# Noise counts as a subcarrier's or a symbol's own from this much over the usual.
_NOISY = 2.5
# A pilot's shift is sure if its peak is this share of a perfect one.
_SURE_SHIFT = 0.45
# A header that agrees less than this was not meant for this user.
_HEADER_AGREEMENT = 0.6


@dataclass(frozen=True, eq=False)
class ReceivedFrame:
    """One frame as a user received it.

    Attributes:
        start: Its first sample's place in the stream.
        symbols: (symbols, active subcarriers), at a gain of 1: for PSK, that is their mean modulus.
        snr_db: The payload's mean power on a subcarrier, over the noise.
        evm_percent: The EVM against the nearest points. It counts the precoder's constructive interference, which moves
            a point away from the decision boundaries.
        frequency_offset_hz: The estimated CFO.
        clock_offset_ppm: The estimated sample clock offset.
        report: The CSI to feed back.
        weights: Like `symbols`: under 1 where a subcarrier or a symbol has more noise than the rest.
        estimate: This frame's own (active subcarriers, antennas) channel; None if interference hit its sounding.
        is_disturbed: Interference hit some part of the frame.
        number: In version 2, the frame's number.
        scheme: In version 2, the modulation and code rate that its header seems to say.
        header_agreement: How well the header fits, up to 1.
    """

    start: int
    symbols: Array
    snr_db: float
    evm_percent: float
    frequency_offset_hz: float
    clock_offset_ppm: float
    report: ChannelReport
    weights: Array | None = None
    estimate: Array | None = None
    is_disturbed: bool = False
    number: int | None = None
    scheme: Scheme | None = None
    header_agreement: float = 0.0


class Receiver:
    """Corrects carrier frequency offset (CFO) and timing from the pilots, and phase from the sounding.

    Args:
        config: The frame configuration, with the "link" layout.
        user: The user's index, from 0.
    """

    def __init__(self, config: FrameConfig, user: int) -> None:
        check_link_frame(config)
        self._config, self._user = config, checks.whole("user", user, 0, config.num_users - 1)
        self.constellation = config.constellations[self._user]
        self._finder, self._tracker = FrameFinder(config), ChannelTracker(config)
        self._tones = config.carrier_indices[config.active]
        self._centring = delay_ramp(config.num_carriers, -config.cp_length / 2) / math.sqrt(config.num_carriers)
        self._within, self._roots = np.arange(config.num_carriers), delay_ramp(config.num_carriers, -1)
        self._used, self._unused = np.flatnonzero(config.active), np.flatnonzero(~config.active)
        self._symbols = np.arange(config.frame_length // config.symbol_length)
        self._pilots = np.array([1, config.num_antennas + 2, self._symbols[-1]])
        self._cycles_per_sample = self._slope_per_symbol = self._usual_noise = 0.0
        self._tone_noise = np.zeros(config.num_active)
        self._frames = self._steady_frames = self._clock_frames = self._noise_frames = 0
        self._number: int | None = None
        self._had_agreed = False

    def push(self, samples: Array) -> list[ReceivedFrame]:
        """Take more of the stream, and return the frames that it completes.

        Args:
            samples: (samples,) complex baseband, of any length.
        """
        return [self._demodulate(found) for found in self._finder.push(samples)]

    def _spectra(self, samples: Array, cycles_per_sample: float, symbols: Array) -> Array:
        config = self._config
        turn = -2j * np.pi * cycles_per_sample
        windows = samples.reshape(-1, config.symbol_length).take(symbols, axis=0)[:, config.cp_length :]
        spectra = dft(windows * np.exp(turn * self._within)) * self._centring
        spectra *= np.exp(turn * config.symbol_length * symbols)[:, None]
        return spectra

    def _read_number(self, pilots: Array) -> Array:
        """Take the number from (3, carriers) pilots, and return what undoes their shifts."""
        config, base = self._config, self._config.num_carriers // 2
        if not config.is_numbered:
            return np.ones((3, 1))
        used = pilots * config.active
        peaks, shifts = np.abs(dft(used * used[0].conj(), inverse=True)[:, :base]), []
        energies, is_sure = [np.vdot(each, each).real for each in used], True
        for own, energy in zip(peaks, energies, strict=True):
            shifts.append(int(own.argmax()))
            is_sure &= own[shifts[-1]] > _SURE_SHIFT * math.sqrt(energy * energies[0])
        if is_sure or self._number is None:
            self._number = shifts[2] * base + shifts[1]
        else:
            self._number = (self._number + 1) % config.frame_numbers
            shifts[2], shifts[1] = divmod(self._number, base)
        return self._roots.take(np.multiply.outer(shifts, self._within) % config.num_carriers)

    def _frequency(self, found: FoundFrame, pilots: Array) -> float:
        """The preamble's estimate is refined over the sounding, then averaged while it agrees."""
        span = int(self._pilots[1] - self._pilots[0]) * self._config.symbol_length
        estimate = found.cycles_per_sample + cmath.phase(np.vdot(pilots[0], pilots[1])) / (2 * np.pi * span)
        agrees = self._steady_frames > 0 and abs(estimate - self._cycles_per_sample) * span < 0.05
        # One frame that disagrees may have been hit, and does not wipe the memory.
        is_outlier, self._had_agreed = self._had_agreed and not agrees, agrees
        if is_outlier:
            return estimate
        self._steady_frames = min(self._steady_frames + 1, _FREQUENCY_MEMORY_FRAMES) if agrees else 1
        self._cycles_per_sample += (estimate - self._cycles_per_sample) / self._steady_frames
        return self._cycles_per_sample

    def _follow_pilots(self, spectra: Array) -> tuple[float, Array]:
        """Take out the clock's and the oscillator's drift, in place. Return the phase's growth, and the noise."""
        pilots, heard = self._pilots, spectra.take(self._pilots, axis=0)
        if abs(np.vdot(heard[0], heard[2])) > abs(np.vdot(heard[0], heard[1])) / 2:
            slope = phase_line(self._tones, heard[2] * heard[0].conj())[1] / int(pilots[2] - pilots[0])
            self._clock_frames = min(self._clock_frames + 1, _CLOCK_MEMORY_FRAMES)
            self._slope_per_symbol += (slope - self._slope_per_symbol) / self._clock_frames
        drift = np.exp(-1j * self._slope_per_symbol * self._tones)[None].repeat(len(spectra) - 1, axis=0)
        spectra[1:] *= drift.cumprod(axis=0)
        # Lines between the pilots take out the rest of the frequency offset, and slow phase noise.
        first, second = (cmath.phase(np.vdot(spectra[a], spectra[b])) for a, b in itertools.pairwise(pilots.tolist()))
        spectra *= np.exp(-1j * np.interp(self._symbols, pilots, [0, first, first + second]))[:, None]
        heard = spectra.take(pilots, axis=0)
        return first + second, squared_magnitude(heard - heard.sum(axis=0) / 3).sum(axis=0) / 2

    def _tone_excess(self, pilot_noise: Array, middle_noise: float) -> Array:
        """(active subcarriers,): the noise that each has beyond the usual, such as what a tone leaves."""
        # Interference on all subcarriers at once says nothing of any.
        if self._noise_frames < _NOISE_MEMORY_FRAMES // 4 or middle_noise < _NOISY * self._usual_noise:
            self._noise_frames = min(self._noise_frames + 1, _NOISE_MEMORY_FRAMES)
            self._tone_noise += (pilot_noise - self._tone_noise) / self._noise_frames
        else:
            self._tone_noise *= 1 + 1 / _NOISE_MEMORY_FRAMES
        usual = self._usual_noise = middle(self._tone_noise)
        return (self._tone_noise > _NOISY * (1 + 4 / self._noise_frames) * usual) * (self._tone_noise - usual)

    def _symbol_excess(self, spectra: Array) -> Array:
        """(symbols,): wideband interference, which shows on the unused subcarriers beyond the precoder's leakage."""
        payload = spectra[self._pilots[1] + 1 : self._pilots[2]]
        if len(self._unused) < 4:
            return np.zeros(len(payload))
        unused = squared_magnitude(payload.take(self._unused, axis=1)).sum(axis=1) / len(self._unused)
        usual = max(np.sort(unused)[len(unused) // 8], self._tracker.noise_power)
        leakage = 0.05 * mean_power(payload)
        return unused * (unused > max(2 * _NOISY * usual, leakage))

    def _demodulate(self, found: FoundFrame) -> ReceivedFrame:
        config, pilots, tracker = self._config, self._pilots, self._tracker
        self._frames += 1
        rough = self._spectra(found.samples, found.cycles_per_sample, pilots)
        unshift = self._read_number(rough)
        cycles_per_sample = self._frequency(found, rough * unshift * config.active)
        whole = self._spectra(found.samples, cycles_per_sample, self._symbols)
        whole[pilots] *= unshift
        spectra = whole.take(self._used, axis=1)
        grown_rad, pilot_noise = self._follow_pilots(spectra)
        tone_excess = self._tone_excess(pilot_noise, middle_noise := middle(pilot_noise))
        usual, has_tones = self._usual_noise + 1e-300, np.count_nonzero(tone_excess)
        correction = tracker.update(
            spectra[2 : pilots[1]], 1 / (1 + np.minimum(tone_excess / usual, 1e4)) if has_tones else None
        )
        data, report = spectra[pilots[1] + 1 : pilots[2]] * correction, self._report()
        symbol_excess = self._symbol_excess(whole)
        excess, power = np.add.outer(symbol_excess, tone_excess), mean_power(data)

        kind, scheme, agreement, counted = self.constellation, None, 0.0, data.ravel()
        if config.is_numbered:
            header, rest = header_places(config)
            scheme, agreement = read_header(
                counted.take(header), 1 / (1 + excess.take(header) * (10 / (power + 1e-300))), self._user
            )
            scheme, counted = scheme if agreement > _HEADER_AGREEMENT else None, counted.take(rest)
            kind = scheme.constellation if scheme else kind
        gain = kind.estimate_gain(counted) + 1e-300
        symbols = data * (1 / gain)
        # An old channel adds an error that cannot be measured here. Noise well under the margin is harmless anyway.
        harmless = max(report.noise_power, (gain * kind.unit_distance) ** 2 / 8)
        left_over = grown_rad / (2 * np.pi * int(pilots[2] - pilots[0]) * config.symbol_length)
        return ReceivedFrame(
            start=found.start,
            symbols=symbols,
            snr_db=10 * math.log10(max(power / report.noise_power - 1, 1e-40)),
            evm_percent=100 * math.sqrt(mean_power(symbols - kind.nearest_points(symbols))),
            frequency_offset_hz=float(cycles_per_sample + left_over) * config.sample_rate_hz,
            clock_offset_ppm=float(
                -self._slope_per_symbol * config.num_carriers / (2e-6 * np.pi * config.symbol_length)
            ),
            report=report,
            weights=harmless / (harmless + excess),
            estimate=None if tracker.is_hit else tracker.estimate,
            is_disturbed=bool(tracker.is_hit or np.count_nonzero(symbol_excess) or middle_noise > _NOISY**2 * usual),
            number=self._number,
            scheme=scheme,
            header_agreement=agreement,
        )

    def _report(self) -> ChannelReport:
        """Version 1 reports the average. Version 2 reports each frame's own, since the base station predicts."""
        config, tracker = self._config, self._tracker
        channel = np.zeros((config.num_carriers, config.num_antennas), complex)
        channel[self._used] = tracker.estimate if config.is_numbered else tracker.channel
        # A simulation without noise would otherwise report none, and no margin could be set against that.
        noise_power = max(tracker.noise_power, 1e-9 * mean_power(tracker.channel), 1e-36)
        if self._number is None:
            return ChannelReport(self._user, self._frames % 2**32, channel, noise_power, tracker.error_power)
        return ChannelReport(
            self._user, self._number, channel, noise_power, tracker.estimate_error_power, not tracker.is_hit
        )
