"""A user's receiver: from a stream of samples to symbols and channel reports."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array, squared_magnitude, to_db
from gr_slpisac.link.csi import ChannelReport
from gr_slpisac.link.settings import check_link_frame
from gr_slpisac.link.sounding import ChannelTracker, phase_line
from gr_slpisac.link.sync import FoundFrame, FrameFinder
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

_FREQUENCY_MEMORY_FRAMES, _CLOCK_MEMORY_FRAMES = 8, 64


@dataclass(frozen=True, eq=False)
class ReceivedFrame:
    """`symbols` is (symbols, active subcarriers), at a gain of 1: for PSK, that is their mean modulus.

    `evm_percent` is against the nearest points. It counts the precoder's constructive interference,
    which moves a point away from the decision boundaries.
    """

    start: int
    symbols: Array
    snr_db: float
    evm_percent: float
    frequency_offset_hz: float
    clock_offset_ppm: float
    report: ChannelReport


class Receiver:
    """Corrects carrier frequency offset (CFO) and timing from the pilots, and phase from the sounding."""

    def __init__(self, config: FrameConfig, user: int) -> None:
        check_link_frame(config)
        self._config, self._user = config, checks.whole("user", user, 0, config.num_users - 1)
        self.constellation = config.constellations[self._user]
        self._finder, self._tracker = FrameFinder(config), ChannelTracker(config)
        self._tones = config.carrier_indices[config.active]
        self._centring = delay_ramp(config.num_carriers, -config.cp_length / 2)[config.active]
        self._symbols = np.arange(config.frame_length // config.symbol_length)
        self._pilots = np.array([1, config.num_antennas + 2, self._symbols[-1]])
        self._cycles_per_sample = self._slope_per_symbol = 0.0
        self._frames = self._steady_frames = 0

    def push(self, samples: Array) -> list[ReceivedFrame]:
        """Take more of the stream, and return the frames that it completes."""
        return [self._demodulate(found) for found in self._finder.push(samples)]

    def _spectra(self, samples: Array, cycles_per_sample: float, symbols: Array) -> Array:
        config = self._config
        turn = -2j * np.pi * cycles_per_sample
        windows = samples.reshape(-1, config.symbol_length)[symbols, config.cp_length :]
        spectra = fft.fft(windows * np.exp(turn * np.arange(config.num_carriers)), norm="ortho")
        return spectra[:, config.active] * np.exp(turn * config.symbol_length * symbols)[:, None] * self._centring

    def _track_frequency(self, found: FoundFrame) -> None:
        """The preamble's estimate is refined over the sounding, then averaged while it agrees."""
        span = int(self._pilots[1] - self._pilots[0]) * self._config.symbol_length
        first, second = self._spectra(found.samples, found.cycles_per_sample, self._pilots[:2])
        estimate = found.cycles_per_sample + float(np.angle(np.vdot(first, second))) / (2 * np.pi * span)
        agrees = abs(estimate - self._cycles_per_sample) * span < 0.05
        self._steady_frames = min(self._steady_frames + 1, _FREQUENCY_MEMORY_FRAMES) if agrees else 1
        self._cycles_per_sample += (estimate - self._cycles_per_sample) / self._steady_frames

    def _demodulate(self, found: FoundFrame) -> ReceivedFrame:
        config, pilots = self._config, self._pilots
        self._frames += 1
        self._track_frequency(found)
        spectra = self._spectra(found.samples, self._cycles_per_sample, self._symbols)

        slope = phase_line(self._tones, spectra[pilots[2]] * spectra[pilots[0]].conj())[1] / (pilots[2] - pilots[0])
        self._slope_per_symbol += (slope - self._slope_per_symbol) / min(self._frames, _CLOCK_MEMORY_FRAMES)
        spectra *= np.exp(-1j * self._slope_per_symbol * np.outer(self._symbols, self._tones))
        # Lines between the pilots take out the rest of the frequency offset, and slow phase noise.
        steps = np.angle((spectra[pilots[1:]] * spectra[pilots[:-1]].conj()).sum(axis=1))
        spectra *= np.exp(-1j * np.interp(self._symbols, pilots, [0, *np.cumsum(steps)]))[:, None]

        data = spectra[pilots[1] + 1 : pilots[2]] * self._tracker.update(spectra[2 : pilots[1]])
        symbols = data / (self.constellation.estimate_gain(data) + 1e-300)
        errors = symbols - self.constellation.points[self.constellation.nearest_index(symbols)]
        left_over = steps.sum() / (2 * np.pi * (pilots[2] - pilots[0]) * config.symbol_length)
        report = self._report()
        return ReceivedFrame(
            start=found.start,
            symbols=symbols,
            snr_db=float(to_db(squared_magnitude(data).mean() / report.noise_power - 1)),
            evm_percent=100 * float(np.sqrt(squared_magnitude(errors).mean())),
            frequency_offset_hz=float(self._cycles_per_sample + left_over) * config.sample_rate_hz,
            clock_offset_ppm=float(
                -self._slope_per_symbol * config.num_carriers / (2e-6 * np.pi * config.symbol_length)
            ),
            report=report,
        )

    def _report(self) -> ChannelReport:
        tracker = self._tracker
        channel = np.zeros((self._config.num_carriers, self._config.num_antennas), complex)
        channel[self._config.active] = tracker.channel
        # A simulation without noise would otherwise report none, and no margin could be set against that.
        noise_power = max(tracker.noise_power, 1e-9 * float(squared_magnitude(tracker.channel).mean()), 1e-36)
        return ChannelReport(self._user, self._frames % 2**32, channel, noise_power, tracker.error_power)
