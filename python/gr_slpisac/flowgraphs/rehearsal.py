"""What only an emulated run can do: inject faults, play the users, and see what was really radiated."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from gr_slpisac.arrays import squared_magnitude, to_db
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.design import normalised_isl
from gr_slpisac.flowgraphs.user import CheckedUser, users_summary
from gr_slpisac.radar import spectra
from gr_slpisac.radio.emulator.blocks import EmulatedRadio, EmulatedUserSource
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Target
from gr_slpisac.sim.scene import rcs_for_snr_db

_REFERENCE_SNR_DB = 20.0
_DRAIN_TIMEOUT_S = 60


def with_reference_only(scenario: Scenario) -> Scenario:
    """The room as it is set up for calibration: the reference, and nothing else."""
    config, (range_m, angle_deg) = scenario.frame, scenario.calibration.place
    scene = dataclasses.replace(scenario.scene, leakage_db=None, noise_power_w=scenario.scene.noise_power_w or 1e-30)
    rcs_dbsm = rcs_for_snr_db(config, scene, range_m, config.tx_power_w, _REFERENCE_SNR_DB - scenario.radio.tx_gain_db)
    return dataclasses.replace(scenario, scene=scene, targets=(Target(range_m, 0.0, angle_deg, rcs_dbsm),))


def radiated_isl_db(radio: EmulatedRadio, angle_deg: float) -> float:
    """The ISL toward this angle of the newest burst's first frame, as it left the antennas."""
    device = radio.device
    if device.radiated is None:
        return math.nan
    config, plan = device.config, BurstPlan.of(device.config, device.scenario.radio)
    beam = config.tx_array.steering(angle_deg).conj() @ device.radiated
    power = squared_magnitude(spectra(config, beam[plan.pad :], early=config.cp_length // 2)) * config.active
    return float(to_db(normalised_isl(power, config.active)))


def inject_overflow(radio: EmulatedRadio, burst: int) -> None:
    """Lose samples from the middle of this burst's echo."""

    def watch(number: int, time_samples: int, length: int) -> None:
        if number == burst:
            delay = round(radio.device.scenario.radio.emulated_loop_delay_samples)
            radio.source.overflow(length // 3 + 1, at=time_samples + delay + length // 2)

    radio.sink.observer = watch


class EmulatedUsers(gr.top_block):
    """Every user of a scenario, each with its own emulated radio, in a flowgraph apart from the base station's."""

    def __init__(self, scenario: Scenario) -> None:
        gr.top_block.__init__(self, "users")
        self._sources = [EmulatedUserSource(scenario.radio, user) for user in range(scenario.frame.num_users)]
        self.users = [
            CheckedUser(self, source, scenario.frame, user, scenario.link) for user, source in enumerate(self._sources)
        ]

    def drain(self) -> None:
        """Wait until the users have worked through all that they heard."""
        give_up_s, counts = time.monotonic() + _DRAIN_TIMEOUT_S, np.zeros(0)
        while time.monotonic() < give_up_s:
            before, counts = (counts, np.array([(user.receiver.frames, user.checker.good) for user in self.users]))
            if all(source.is_idle for source in self._sources) and np.array_equal(before, counts):
                return
            time.sleep(0.1)

    def summary(self) -> dict[str, Any]:
        return users_summary(self.users)
