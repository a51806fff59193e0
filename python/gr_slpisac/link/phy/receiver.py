"""A user's receiver: from a stream of samples to symbols and channel reports."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.fourier import dft
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.gain import estimate_gain
from gr_slpisac.link.phy.interference import ToneNoise, symbol_excess
from gr_slpisac.link.phy.pilots import PilotTracker
from gr_slpisac.link.phy.sounding import ChannelTracker
from gr_slpisac.link.phy.sync import FoundFrame, FrameFinder
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.link.versions import check_link_frame, protocol_of
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

# Noise whose power is the squared margin over this is harmless: the margin is then 4 deviations along each axis.
_HARMLESS_MARGIN_TO_NOISE = 8


class _Spectra(NamedTuple):
    """A frame after its FFTs, and its CFO.

    `active` is (OFDM symbols, active subcarriers), free of all drift. `whole` has every subcarrier, and the drift.
    """

    active: Array
    whole: Array
    cycles_per_sample: float


class Receiver:
    """Corrects carrier frequency offset (CFO) and timing from the pilots, and phase from the sounding.

    `constellation` is the one that it assumes where no header names another.

    Args:
        config: The frame configuration, with the "link" layout.
        user: The user's index, from 0.
    """

    def __init__(self, config: FrameConfig, user: int) -> None:
        check_link_frame(config)
        user = checks.whole("user", user, 0, config.num_users - 1)
        self._config = config
        self.constellation = config.constellations[user]
        self._finder = FrameFinder(config)
        self._signalling = protocol_of(config).make_signalling(config, user)
        self._pilots = PilotTracker(config)
        self._tone_noise = ToneNoise(config.num_active)
        self._channel = ChannelTracker(config)

        self._in_window = np.arange(config.num_carriers)
        # The finder puts the paths around the prefix's middle. This brings them to zero delay, and scales the FFT.
        self._centring = delay_ramp(config.num_carriers, -config.cp_length / 2) / math.sqrt(config.num_carriers)
        self._active_carriers = np.flatnonzero(config.active)
        self._unused_carriers = np.flatnonzero(~config.active)
        self._all_symbols = np.arange(config.frame_length // config.symbol_length)
        first_pilot, second_pilot, last_pilot = self._pilots.symbols.tolist()
        self._sounding_symbols = slice(first_pilot + 1, second_pilot)
        self._payload_symbols = slice(second_pilot + 1, last_pilot)

    @property
    def rejections(self) -> Counter[Rejection]:
        """How often something passed for a preamble and was no frame, by reason."""
        return self._finder.rejections

    def push(self, samples: Array) -> list[ReceivedFrame]:
        """Take more of the stream, and return the frames that it completes.

        Args:
            samples: (samples,) complex baseband, of any length.
        """
        return [self._demodulate(found) for found in self._finder.push(samples)]

    def _demodulate(self, found: FoundFrame) -> ReceivedFrame:
        spectra = self._synchronise(found)

        self._tone_noise.update(self._pilots.noise_by_tone(spectra.active))
        correction = self._channel.update(spectra.active[self._sounding_symbols], self._tone_noise.weights())
        report = self._signalling.make_report(self._channel)
        payload = spectra.active[self._payload_symbols] * correction
        payload_power = mean_power(payload)

        wideband = symbol_excess(spectra.whole[self._payload_symbols], self._unused_carriers, self._channel.noise_power)
        interference = np.add.outer(wideband, self._tone_noise.excess)
        is_disturbed = self._channel.is_hit or self._tone_noise.is_burst or np.count_nonzero(wideband) > 0

        header = self._signalling.read_header(payload, payload_power, interference)
        constellation = header.mcs.constellation if header.mcs else self.constellation
        gain = estimate_gain(header.data_symbols, constellation, header.mcs) + 1e-300
        symbols = payload * (1 / gain)
        # An old channel adds an error that cannot be measured here. Noise well under the margin is harmless anyway.
        margin = gain * constellation.unit_distance
        usual_noise = max(report.noise_power, margin**2 / _HARMLESS_MARGIN_TO_NOISE)

        return ReceivedFrame(
            start=found.start,
            symbols=symbols,
            snr_db=10 * math.log10(max(payload_power / report.noise_power - 1, 1e-40)),
            evm_percent=100 * math.sqrt(mean_power(symbols - constellation.nearest_points(symbols))),
            frequency_offset_hz=spectra.cycles_per_sample * self._config.sample_rate_hz,
            clock_offset_ppm=self._pilots.clock_offset_ppm,
            report=report,
            weights=usual_noise / (usual_noise + interference),
            estimate=None if self._channel.is_hit else self._channel.estimate,
            is_disturbed=bool(is_disturbed),
            number=self._signalling.number,
            is_number_sure=self._signalling.is_number_sure,
            scheme=header.mcs,
            header_agreement=header.agreement,
            gain=gain,
        )

    def _synchronise(self, found: FoundFrame) -> _Spectra:
        """Transform the pilots alone to refine the CFO, and then the whole frame."""
        pilots = self._transform(found.samples, found.cycles_per_sample, self._pilots.symbols)
        unshift = self._signalling.read_number(pilots)
        cycles_per_sample = self._pilots.refine_cfo(found.cycles_per_sample, pilots * unshift * self._config.active)

        whole = self._transform(found.samples, cycles_per_sample, self._all_symbols)
        whole[self._pilots.symbols] *= unshift
        active = whole.take(self._active_carriers, axis=1)
        self._pilots.remove_clock_drift(active)
        residual_cycles_per_sample = self._pilots.remove_phase_drift(active)
        return _Spectra(active, whole, float(cycles_per_sample + residual_cycles_per_sample))

    def _transform(self, samples: Array, cycles_per_sample: float, symbols: Array) -> Array:
        """(symbols, carriers): these OFDM symbols of a frame, with this CFO taken out."""
        config = self._config
        turn_per_sample = -2j * np.pi * cycles_per_sample
        windows = samples.reshape(-1, config.symbol_length).take(symbols, axis=0)[:, config.cp_length :]
        spectra = dft(windows * np.exp(turn_per_sample * self._in_window)) * self._centring
        spectra *= np.exp(turn_per_sample * config.symbol_length * symbols)[:, None]
        return spectra
