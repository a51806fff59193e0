"""From the base station's antennas to users who have radios and clocks of their own."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.sim.fading import ChannelProcess, Fading, convolve
from gr_slpisac.sim.impairments import Impairments, quantise
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_ramp

# Interpolation reaches back in time, so every path is this much longer.
LATENCY_SAMPLES = 2 * DELAY_MARGIN
# A user's gain puts its noise here, relative to full scale.
NOISE_AT_ADC = 1e-6
# Within a piece the clock drifts no further than this from the middle, so that two Taylor terms follow it.
_LARGEST_DRIFT = 0.05
_TONE_PIECE = 128


class Downlink:
    """Takes radiated bursts at the base station's sample times, and gives each user's ADC stream.

    `carrier` is what each antenna radiates all the time, in square-root watts. `images` is each user's IQ
    imbalance, as the gain of the mirror image.

    Args:
        config: The frame configuration.
        fading: The channel to the users.
        impairments: The users' CFO, clock offset, delay, phase noise, DC offset and ADC resolution.
        noise_power_w: One for all users, or (users,).
        seed: The seed of the random draws.
    """

    def __init__(
        self,
        config: FrameConfig,
        fading: Fading,
        impairments: Impairments,
        noise_power_w: float | Sequence[float],
        seed: int = 0,
    ) -> None:
        self._config, self._impairments = config, impairments
        self.channel = ChannelProcess(config, fading, seed)
        users = config.num_users
        self._cycles_per_sample = impairments.values("frequency_offset_carriers", users, seed) / config.num_carriers
        self._clock_errors = impairments.values("clock_offset_ppm", users, seed) * 1e-6
        self._delays = impairments.values("delay_samples", users, seed) + LATENCY_SAMPLES
        powers_w = checks.one_or_each(checks.real, "noise_power_w", noise_power_w, positive=True)
        self._gains = np.sqrt(NOISE_AT_ADC / np.array(checks.for_each("noise_power_w", powers_w, users)))
        self._timelines = [Timeline() for _ in range(users)]
        self._noise_rngs = [generator(seed, "user noise", user) for user in range(users)]
        self._phase_rngs = [generator(seed, "phase noise", user) for user in range(users)]
        self._phases_rad, self._last_heard = np.zeros(users), np.zeros(users, int)
        dc_power = 0.0 if impairments.dc_offset_db is None else NOISE_AT_ADC * 10 ** (impairments.dc_offset_db / 10)
        self._dc = math.sqrt(dc_power) * np.exp(2j * np.pi * generator(seed, "dc").random(users))
        self._bursts = 0
        self.carrier, self.images = np.zeros(config.num_antennas, complex), np.zeros(users, np.complex64)
        self._carrier_heard = np.zeros(users, complex)

    def send(self, start: int, radiated: Array) -> None:
        """Put a burst on the air.

        Args:
            start: The base station's sample at which it begins.
            radiated: (antennas, length), in square-root watts.
        """
        taps = self.channel.taps(self._bursts, max(start, 0) / self._config.sample_rate_hz)
        self._bursts += 1
        self._carrier_heard = taps.sum(axis=0) @ self.carrier * self._gains
        for user, samples in enumerate(convolve(taps * self._gains[:, None].astype(taps.real.dtype), radiated)):
            error = self._clock_errors[user]
            longest = len(samples) if not error else max(1, int(2 * _LARGEST_DRIFT / abs(error)))
            for first in range(0, len(samples), longest):
                self._resample(user, start + first, samples[first : first + longest])

    def _resample(self, user: int, start: int, samples: Array) -> None:
        error, middle = self._clock_errors[user], len(samples) / 2
        shift = self._delays[user] + error * (start + middle)
        length = len(samples) + 2 * DELAY_MARGIN
        size = fft.next_fast_len(length)
        spectrum = fft.fft(samples, size) * delay_ramp(size, shift - round(shift) + DELAY_MARGIN)
        value, slope, bend = fft.ifft(spectrum * (2j * np.pi * fft.fftfreq(size)) ** np.arange(3)[:, None])[:, :length]
        drift = -error * (np.arange(length) - DELAY_MARGIN - middle)
        self._timelines[user].add(start + round(shift) - DELAY_MARGIN, value + drift * (slope + drift / 2 * bend))

    def skip(self, user: int, until: int) -> None:
        """Pass over what `read` would give.

        Args:
            user: The user's index, from 0.
            until: The base station's sample at which to stop.
        """
        self._timelines[user].skip(self._count(user, until))

    def _count(self, user: int, until: int) -> int:
        return max(0, math.floor(until * (1 + self._clock_errors[user])) - self._timelines[user].position)

    def read_last(self, user: int, until: int, most: int) -> Array:
        """The end of what `read` would give.

        Args:
            user: The user's index, from 0.
            until: The base station's sample at which to stop.
            most: No more of the user's samples than this.
        """
        self._timelines[user].skip(max(self._count(user, until) - most, 0))
        return self.read(user, until)

    def read(self, user: int, until: int) -> Array:
        """The user's (samples,) from where it left off, where 1 is the ADC's full scale.

        Args:
            user: The user's index, from 0.
            until: The base station's sample at which to stop.
        """
        timeline = self._timelines[user]
        first, count = timeline.position, self._count(user, until)
        samples = timeline.read_onto(np.zeros(count, np.complex64))

        # The oscillator matters only where there is a signal; between bursts it wanders in one step.
        heard = np.flatnonzero(samples)
        phase_rad = 2 * np.pi * self._cycles_per_sample[user] * (first + heard)
        if self._impairments.phase_noise_hz and len(heard):
            elapsed_s = np.diff(first + heard, prepend=self._last_heard[user]) / self._config.sample_rate_hz
            steps_rad = np.sqrt(2 * np.pi * self._impairments.phase_noise_hz * elapsed_s) * self._phase_rngs[
                user
            ].standard_normal(len(heard))
            walk_rad = self._phases_rad[user] + np.cumsum(steps_rad)
            self._phases_rad[user], self._last_heard[user] = walk_rad[-1], first + heard[-1]
            phase_rad += walk_rad
        samples[heard] *= np.exp(1j * phase_rad)
        if self._carrier_heard[user]:
            samples += _tone(self._cycles_per_sample[user], first, count, self._carrier_heard[user])
        if self.images[user]:
            samples += self.images[user] * samples.conj()
        samples += complex_noise(self._noise_rngs[user], (count,), NOISE_AT_ADC) + np.complex64(self._dc[user])
        return quantise(samples, self._impairments.bits)


def _tone(cycles_per_sample: float, first: int, count: int, gain: complex) -> Array:
    """As an outer product of coarse and fine steps, since an exponential for each sample is slow."""
    coarse = gain * np.exp(2j * np.pi * cycles_per_sample * np.arange(first, first + count, _TONE_PIECE))
    fine = np.exp(2j * np.pi * cycles_per_sample * np.arange(_TONE_PIECE))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]
