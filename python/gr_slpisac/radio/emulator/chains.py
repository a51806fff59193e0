"""One side of the emulated radio's analogue part: its oscillators, gains and filters."""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim.noise import generator

# How far phases that repeat have moved since the radio was last on.
_COLD_START_DEG = 3.0


class EmulatedChains:
    """The "tx" or the "rx" side. `chains` is as it stands after the last tune, without drift.

    `power_up` counts how often the radio was switched on before.
    """

    def __init__(self, scenario: Scenario, side: str, power_up: int) -> None:
        config, hardware, seed = scenario.frame, scenario.hardware, scenario.seed
        self._scenario, self._side, self._power_up = scenario, side, power_up
        count = config.num_antennas if side == "tx" else config.num_rx_antennas
        self.chains = self._built = hardware.with_passband(scenario.impairments.chains(count, seed, side), seed, side)
        self.images = hardware.spurs("iq_image_dbc", count, seed, side)
        self.gain_db = 0.0
        # Each channel's frequency, and the part of it that the digital oscillator makes.
        self.frequencies_hz, self.digital_hz = np.zeros((2, count))
        # Phase that a rehearsal adds on purpose.
        self.pushed_deg = np.zeros(count)
        self._drift_deg_per_s = generator(seed, f"{side} drift").uniform(-1, 1, count) * hardware.drift_deg_per_min / 60
        self._tuned_deg, self._tunings = np.zeros(count), 0

    def tune(self, channel: int, frequency_hz: float, digital_hz: float, is_on_time: bool) -> None:
        """A tune gives a chain a new phase. The model says whether it is the same each time, for the same seed."""
        seed, radio, name = self._scenario.seed, self._scenario.radio, f"{self._side} {channel}"
        self._tunings += 1
        self.frequencies_hz[channel], self.digital_hz[channel] = frequency_hz, digital_hz
        repeats = radio.limits.phases == "shared" or (radio.limits.phases == "timed" and is_on_time)
        draw = 0 if repeats else self._tunings + (self._power_up << 20)
        self._tuned_deg[channel] = generator(seed, f"{name} {frequency_hz:.3e}", draw).uniform(-180, 180)
        if radio.model:
            self._tuned_deg[channel] += generator(seed, f"{name} cold", self._power_up).uniform(-1, 1) * _COLD_START_DEG
        shared_deg = generator(seed, self._side, self._tunings + (self._power_up << 20)).uniform(-180, 180)
        self.chains = self._built.turned(self._tuned_deg + shared_deg * (radio.limits.phases == "shared"))

    def drift(self, age_s: float) -> Array:
        """(channels, 1) turns, this long after the first burst."""
        return np.exp(1j * np.radians(self._drift_deg_per_s * age_s + self.pushed_deg)).astype(np.complex64)[:, None]

    @property
    def amplitude(self) -> float:
        """Of the gain. A named model sends the nominal power at its highest, and hears as usual at mid-range."""
        lowest_db, highest_db = getattr(self._scenario.radio.limits, f"{self._side}_gain_db")
        nominal_db = highest_db if self._side == "tx" else (lowest_db + highest_db) / 2
        return 10 ** ((self.gain_db - (nominal_db if math.isfinite(nominal_db) else 0)) / 20)
