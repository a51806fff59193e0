"""The emulated radio's hardware and surroundings: its clock, its chains, the room and the users' air."""

import dataclasses
import math
import threading
import time

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Downlink, EchoSimulator, TransmitChains
from gr_slpisac.sim.impairments import quantise
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst

# Whatever time it is told, the clock reads this much more, so that no code can get by on float seconds.
EPOCH_S = 1_800_000_000
BITS = 16
LARGEST_READ = 1 << 14
_LARGEST_TICK_S, _LARGEST_BACKLOG_S = 0.002, 0.01
# The receive gain of 0 dB puts the noise here, relative to full scale.
_NOISE_AT_ADC = 1e-7


class EmulatedDevice:
    """All times are in samples.

    The clock follows real time, but by at most 2 ms between two looks at it, and it waits for the receiver.
    So a slow or busy machine sees the same events as a fast one, only later.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.config = scenario, scenario.frame
        self.lock = threading.Condition()
        self.rate = self.config.sample_rate_hz
        self.now = round(EPOCH_S * self.rate)
        self.rx_position: int | None = None
        self.tx_gain_db = self.rx_gain_db = 0.0
        self._looked_s = time.monotonic()
        self._origin: int | None = None
        self._tunings = 0
        self._echoes = Timeline()
        self._rng = generator(scenario.seed, "emulated radio")
        self._noise = complex_noise(self._rng, (self.config.num_rx_antennas, 16 * LARGEST_READ), _NOISE_AT_ADC)
        self._room = EchoSimulator(self.config, scenario.targets, scenario.scene, scenario.seed, band_limited=True)
        self.downlink = Downlink(
            self.config, scenario.fading, scenario.impairments, scenario.goal.noise_power_w, scenario.seed
        )
        self._built = {
            side: scenario.impairments.chains(count, scenario.seed, side)
            for side, count in (("tx", self.config.num_antennas), ("rx", self.config.num_rx_antennas))
        }
        self.chains = dict(self._built)
        # The newest burst as it left the antennas.
        self.radiated: Array | None = None

    def look_at_clock(self) -> int:
        with self.lock:
            elapsed_s, self._looked_s = time.monotonic() - self._looked_s, time.monotonic()
            if self.rx_position is None or self.now - self.rx_position < _LARGEST_BACKLOG_S * self.rate:
                self.now += math.ceil(min(elapsed_s, _LARGEST_TICK_S) * self.rate)
                self.lock.notify_all()
            return self.now

    def set_time(self, samples: int) -> None:
        with self.lock:
            self.now = samples + round(EPOCH_S * self.rate)

    def tune(self, side: str, channel: int, frequency_hz: float, timed: bool) -> None:
        """A tune gives a chain a new phase. Only a timed one gives the same each time, for the same seed."""
        self._tunings += 1
        rng = generator(self.scenario.seed, f"{side} {channel} {frequency_hz:.0f}", 0 if timed else self._tunings)
        phases_deg = list(self.chains[side].phase_deg)
        phases_deg[channel] = self._built[side].phase_deg[channel] + rng.uniform(-180, 180)
        self.chains[side] = dataclasses.replace(self.chains[side], phase_deg=tuple(phases_deg))

    def start_receiving(self) -> int:
        """Several channels start 0.1 s later, at no particular sample."""
        with self.lock:
            start = (
                self.now + round(0.1 * self.rate) * (self.config.num_rx_antennas > 1) + int(self._rng.integers(10_000))
            )
            self.rx_position, self._echoes = start, Timeline(start)
            return start

    def since_first_burst(self, time_samples: int) -> int | None:
        return None if self._origin is None else time_samples - self._origin

    def transmit(self, time_samples: int, burst: Array) -> None:
        config, impairments = self.config, self.scenario.impairments
        sending = TransmitChains(
            self.chains["tx"], config.dac_amplitude, impairments.saturation_db, impairments.bits or BITS
        )
        radiated = sending.radiate(burst) * np.float32(config.radiated_scale * 10 ** (self.tx_gain_db / 20))
        origin = time_samples if self._origin is None else self._origin
        start = time_samples - origin - DELAY_MARGIN

        hearing = self.chains["rx"]
        whole, fraction = divmod(self.scenario.radio.emulated_loop_delay_samples, 1)
        gains = (
            hearing.gains
            * 10 ** (self.rx_gain_db / 20)
            * math.sqrt(_NOISE_AT_ADC / (self.scenario.scene.noise_power_w or 1e-30))
        )
        heard = [
            (
                origin + arrival + int(whole) - DELAY_MARGIN,
                delay_burst(echo, np.add(hearing.delay_samples, fraction), gains),
            )
            for arrival, echo in self._room.echoes(radiated[:, None], np.array([start]))
        ]
        with self.lock:
            self._origin, self.radiated = origin, radiated[:, DELAY_MARGIN:-DELAY_MARGIN]
            for echo in heard if self.rx_position is not None else ():
                self._echoes.add(*echo)
            self.downlink.send(start, radiated)

    def receive(self, count: int) -> Array:
        # Nearly all samples fall between bursts, so the noise is cut from a store, at a random place.
        first = self._rng.integers(self._noise.shape[1] - count)
        noise = self._noise[:, first : first + count] * np.float32(10 ** (self.rx_gain_db / 20))
        with self.lock:
            samples = self._echoes.read_onto(noise)
            self.rx_position = self._echoes.position
        return quantise(samples, self.scenario.impairments.bits or BITS)

    def lose_samples(self, count: int) -> None:
        with self.lock:
            self._echoes.skip(count)
            self.rx_position = self._echoes.position
