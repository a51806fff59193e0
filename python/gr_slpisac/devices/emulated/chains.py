"""One side of the emulated radio's analogue part: its oscillators, gains and filters.

Stored calibrations hold for these draws, so a test pins them.
"""

import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim.noise import generator

# How far a named model's phases, even those that repeat, may have moved since it was last on. It is an estimate.
COLD_START_DEG = 3.0
# No radio is tuned so often, so each power-up has draws of its own.
_DRAWS_PER_POWER_UP = 1 << 20


class EmulatedChains:
    """The "tx" or the "rx" side.

    `power_up` counts how often the radio was switched on before.

    Attributes:
        chains: As they stand after the last tune, without drift.
        images: (channels, 1), the gain of each one's mirror image.
        gain_db: The gain that is set.
        frequencies_hz: (channels,), each one's carrier.
        digital_hz: (channels,), the part of it that the digital oscillator makes.
        pushed_deg: (channels,), phase that a rehearsal adds on purpose.
    """

    def __init__(self, scenario: Scenario, side: str, power_up: int) -> None:
        self._scenario = scenario
        self._side = side
        self._power_up = power_up
        hardware = scenario.hardware
        seed = scenario.seed
        count = scenario.frame.num_antennas if side == "tx" else scenario.frame.num_rx_antennas
        self._as_built = hardware.with_passband(scenario.impairments.chains(count, seed, side), seed, side)
        self.chains = self._as_built
        self.images = hardware.spurs("iq_image_dbc", count, seed, side)
        self.gain_db = 0.0
        self.frequencies_hz = np.zeros(count)
        self.digital_hz = np.zeros(count)
        self.pushed_deg = np.zeros(count)
        self._drift_deg_per_s = generator(seed, f"{side} drift").uniform(-1, 1, count) * hardware.drift_deg_per_min / 60
        self._tuned_deg = np.zeros(count)
        self._tunings = 0

    def tune(self, channel: int, frequency_hz: float, digital_hz: float, is_on_time: bool) -> None:
        """A tune gives a chain a new phase. The model says whether it is the same each time, for the same seed."""
        self.frequencies_hz[channel] = frequency_hz
        self.digital_hz[channel] = digital_hz
        self._tunings += 1
        seed = self._scenario.seed
        radio = self._scenario.radio
        name = f"{self._side} {channel}"
        fresh_draw = self._tunings + self._power_up * _DRAWS_PER_POWER_UP
        is_shared = radio.limits.phases == "shared"
        repeats = is_shared or (radio.limits.phases == "timed" and is_on_time)

        tuned_deg = generator(seed, f"{name} {frequency_hz:.3e}", 0 if repeats else fresh_draw).uniform(-180, 180)
        if radio.model:
            tuned_deg += generator(seed, f"{name} cold", self._power_up).uniform(-1, 1) * COLD_START_DEG
        self._tuned_deg[channel] = tuned_deg
        common_deg = generator(seed, self._side, fresh_draw).uniform(-180, 180) if is_shared else 0.0
        self.chains = self._as_built.turned(self._tuned_deg + common_deg)

    def drift(self, age_s: float) -> Array:
        """(channels, 1) turns, this long after the first burst."""
        return np.exp(1j * np.radians(self._drift_deg_per_s * age_s + self.pushed_deg)).astype(np.complex64)[:, None]

    @property
    def amplitude(self) -> float:
        """Of the gain. A named model sends the nominal power at its highest, and hears as usual at mid-range."""
        lowest_db, highest_db = self._scenario.radio.limits.gains_db(self._side)
        nominal_db = 0.0
        if math.isfinite(highest_db):
            nominal_db = highest_db if self._side == "tx" else (lowest_db + highest_db) / 2
        return 10 ** ((self.gain_db - nominal_db) / 20)
