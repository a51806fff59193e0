"""What only an emulated run can do: inject faults, play the users, and see what was really radiated."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gr_slpisac.arrays import to_db
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.design.radiated import radiated_isl, radiated_power
from gr_slpisac.flowgraphs.user import CheckedUser, users_summary
from gr_slpisac.radio.emulator.blocks import EmulatedRadio
from gr_slpisac.radio.emulator.user_source import EmulatedUserSource
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Target
from gr_slpisac.sim.scene import rcs_for_snr_db

_REFERENCE_SNR_DB = 20.0
_DRAIN_TIMEOUT_S = 60
_DRAIN_POLL_S = 0.1
# How far users may fall behind the air: about what a User Receiver takes for a frame.
_LARGEST_BACKLOG_S = 0.003


def with_reference_only(scenario: Scenario) -> Scenario:
    """The room as it is set up for calibration: the reference, and nothing else."""
    config = scenario.frame
    range_m, angle_deg = scenario.calibration.place
    scene = dataclasses.replace(
        scenario.scene, leakage_db=None, clutter=0, noise_power_w=scenario.scene.noise_power_w or 1e-30
    )
    gain_db = scenario.radio.tx_gain_db - (scenario.radio.limits.tx_gain_db[1] if scenario.radio.model else 0)
    rcs_dbsm = rcs_for_snr_db(config, scene, range_m, config.tx_power_w, _REFERENCE_SNR_DB - gain_db)
    return dataclasses.replace(scenario, scene=scene, targets=(Target(range_m, 0.0, angle_deg, rcs_dbsm),))


def radiated_isl_db(radio: EmulatedRadio, angle_deg: float) -> float:
    """The ISL toward this angle of the newest whole burst's first frame, as it left the antennas.

    If the scenario has a zone, only the sidelobes within it count.
    """
    device = radio.device
    if device.radiated is None:
        return math.nan
    config = device.config
    plan = BurstPlan.of(config, device.scenario.radio)
    streams = np.pad(device.radiated, ((0, 0), (plan.cut, 0)))[:, plan.pad :]
    power = radiated_power(config, streams, angle_deg)
    return float(to_db(radiated_isl(config, power, device.scenario.design_goal.zone_bins(config))))


def _watch_bursts(radio: EmulatedRadio, watch: Callable[[int, int, int], None]) -> None:
    earlier = radio.sink.observer

    def both(number: int, time_samples: int, length: int) -> None:
        for each in filter(None, (earlier, watch)):
            each(number, time_samples, length)

    radio.sink.observer = both


def inject_overflow(radio: EmulatedRadio, burst: int) -> None:
    """Lose samples from the middle of this burst's echo."""

    def watch(number: int, time_samples: int, length: int) -> None:
        if number == burst:
            delay = round(radio.device.scenario.radio.emulated_loop_delay_samples)
            radio.source.overflow(length // 3 + 1, at=time_samples + delay + length // 2)

    _watch_bursts(radio, watch)


def inject_drift(radio: EmulatedRadio, drift_deg: float, bursts: int) -> None:
    """Turn every chain by `drift_deg` over the first `bursts`, each the other way from its neighbours."""

    def watch(number: int, time_samples: int, length: int) -> None:
        for side in radio.device.sides.values():
            side.pushed_deg = drift_deg * min((number + 1) / bursts, 1) * (-1.0) ** np.arange(len(side.pushed_deg))

    _watch_bursts(radio, watch)


def wait_for_spare_channels(radio: EmulatedRadio, users: list[CheckedUser]) -> None:
    """Let the radio's clock wait for the users on its own channels, as it can for `EmulatedUsers`."""
    # Nobody listened to a calibration.
    radio.source.published = [0] * len(users)
    _wait_for_users(radio, users, is_idle=lambda user: False)


def _wait_for_users(radio: EmulatedRadio, users: list[CheckedUser], is_idle: Callable[[int], bool]) -> None:
    """One who `is_idle` has lost the samples that it lacks, and is not waited for."""
    most = _LARGEST_BACKLOG_S * radio.device.rate

    def are_behind() -> bool:
        pairs = zip(radio.source.published, users, strict=True)
        backlogs = [sent - user.receiver.samples_taken for sent, user in pairs]
        return any(backlog > most and not is_idle(user) for user, backlog in enumerate(backlogs))

    radio.device.waits_for = are_behind


class EmulatedUsers(gr.top_block):
    """Every user of a scenario, each with its own emulated radio, in a flowgraph apart from the base station's."""

    def __init__(self, scenario: Scenario) -> None:
        gr.top_block.__init__(self, "users")
        self._sources = [EmulatedUserSource(scenario.radio, user) for user in range(scenario.frame.num_users)]
        self.users = [
            CheckedUser(self, source, scenario.frame, user, scenario.link) for user, source in enumerate(self._sources)
        ]

    def keep_up_with(self, radio: EmulatedRadio) -> None:
        """Let that radio's clock wait for these users, so that their reports' age does not depend on the machine."""
        _wait_for_users(radio, self.users, is_idle=lambda user: self._sources[user].is_idle)

    def drain(self) -> None:
        """Wait until the users have worked through all that they heard."""
        give_up_s = time.monotonic() + _DRAIN_TIMEOUT_S
        counts = None
        while time.monotonic() < give_up_s:
            before = counts
            counts = [(user.receiver.frames, user.checker.good) for user in self.users]
            if all(source.is_idle for source in self._sources) and before == counts:
                return
            time.sleep(_DRAIN_POLL_S)

    def summary(self) -> dict[str, Any]:
        return users_summary(self.users)
