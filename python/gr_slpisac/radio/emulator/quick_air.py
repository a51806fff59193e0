"""What users hear of the emulated radio, cheaply enough for the wall clock."""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.devices.emulated.device import users_noise_w
from gr_slpisac.fourier import dft, fast_size, phasor
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import ChannelProcess
from gr_slpisac.sim.downlink import NOISE_AT_ADC
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import Chains
from gr_slpisac.waveform.delay import DELAY_MARGIN, margin_ramp

# A longer silence, as after a stall, is left out.
_LONGEST_READ = 1 << 18
# Noise is cut from a store, at a random place.
_NOISE_STORE = 2 * _LONGEST_READ


class QuickAir:
    """It has the transmit chains, the fading, and each user's CFO and noise, but none of the radios' other flaws.

    Times are in samples from the first burst.

    Args:
        scenario: Its frame must be a link's.
        tx: The transmit chains.
        gain: From a DAC's full scale to square-root watts, but for the chains.
    """

    def __init__(self, scenario: Scenario, tx: Chains, gain: float) -> None:
        config = scenario.frame
        self._rate_hz = config.sample_rate_hz
        self._tx = tx
        self._channel = ChannelProcess(config, scenario.fading, scenario.seed)
        self._gains = gain * np.sqrt(NOISE_AT_ADC / np.array(users_noise_w(scenario)))
        cfos_carriers = scenario.impairments.values("frequency_offset_carriers", config.num_users, scenario.seed)
        self._cycles_per_sample = cfos_carriers / config.num_carriers
        self._rng = generator(scenario.seed, "quick air")
        self._noise = complex_noise(self._rng, (_NOISE_STORE,), NOISE_AT_ADC)
        self._timelines = [Timeline(-DELAY_MARGIN) for _ in range(config.num_users)]
        self._sending = np.zeros((config.num_antennas, 0), np.complex64)

    def send(self, number: int, start: int, burst: Array, users: list[int]) -> None:
        """Let these users hear the (antennas, samples) burst of this number."""
        taps = self._channel.taps(number, start / self._rate_hz)
        length = burst.shape[1] + len(taps) + 2 * DELAY_MARGIN
        size = fast_size(length)
        if size != self._sending.shape[1]:
            self._sending = (self._tx.response(size).T * margin_ramp(size) / size).astype(np.complex64)
        radiated = dft(burst, size) * self._sending
        for user in users:
            response = dft(np.ascontiguousarray(taps[:, user].T * self._gains[user], np.complex64), size)
            heard = dft((response * radiated).sum(axis=0), inverse=True)[:length]
            cycles_per_sample = self._cycles_per_sample[user]
            turn = np.exp(2j * np.pi * math.fmod(cycles_per_sample * start, 1))
            heard *= (turn * phasor(cycles_per_sample, length)).astype(np.complex64)
            self._timelines[user].add(start - DELAY_MARGIN, heard)

    def read(self, user: int, until: int) -> Array:
        """The user's (samples,) from where it left off, where 1 is the ADC's full scale."""
        timeline = self._timelines[user]
        timeline.skip(max(until - timeline.position - _LONGEST_READ, 0))
        count = max(until - timeline.position, 0)
        first = self._rng.integers(_NOISE_STORE - count)
        return timeline.read_onto(self._noise[first : first + count].copy())
