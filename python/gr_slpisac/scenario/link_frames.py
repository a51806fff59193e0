"""A link's base station without a flowgraph: from its plans to designed frames."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design import DesignGoal, Designs, Problem, Report, SolverOptions, design_frames
from gr_slpisac.link import LinkSettings, Station
from gr_slpisac.link.phy.modem import Code
from gr_slpisac.link.settings import MOST_FRAMES_PER_PLAN
from gr_slpisac.link.users import FramePlan
from gr_slpisac.link.v1.station import PlainStation
from gr_slpisac.waveform import FrameConfig, assemble_frames

_LINEAR_METHODS = ("zero-forcing", "rzf-radar")


@dataclasses.dataclass(frozen=True, eq=False)
class PlannedFrames:
    """`problem` has only the `users` who are served, or one who is not if nobody is."""

    goal: DesignGoal
    plan: FramePlan
    users: list[int]
    problem: Problem


class LinkFrames:
    """Let `station` hear the users' reports. Then `plan` frames, design their problem, and `finish` them.

    Args:
        config: The frame.
        link: The link's settings.
        options: How the frames will be designed.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(
        self, config: FrameConfig, link: LinkSettings, options: SolverOptions, make_code: Callable[[int], Code]
    ) -> None:
        self._config, self._link, self._options = config, link, options
        self.station: Station | PlainStation = (
            Station(config, link, make_code)
            if config.is_numbered
            else PlainStation(config, link, make_code, link.automatic_snr or options.objective != "margin")
        )
        # Whatever stands on an unused subcarrier is ignored, so it repeats a neighbour.
        self._carriers = np.maximum(np.cumsum(config.active) - 1, 0)
        self._checked: dict[DesignGoal, Problem] = {}

    def plan(
        self, goal: DesignGoal, frame: int, most: int = MOST_FRAMES_PER_PLAN, tx_response: Array | None = None
    ) -> PlannedFrames:
        """Take the packets of some frames from their queues.

        Args:
            goal: For a noise power of 1, and with no scan.
            frame: The first frame's index.
            most: Plan no more frames than this, whatever the station would.
            tx_response: (carriers, antennas), the transmit chains.
        """
        is_linear = self._options.method in _LINEAR_METHODS
        # A zone takes about one more antenna's freedom. Linear precoders keep no modulus, so QAM costs them none.
        spare_antennas = self._config.num_antennas - len(goal.looks_deg) - bool(goal.zone_m)
        plan = self.station.plan(
            frame, math.inf if is_linear else spare_antennas, min(most, self.station.plan_size(frame))
        )
        users = np.flatnonzero(plan.served).tolist() or [0]
        kinds = [plan.constellations[user] for user in users]
        changes: dict[str, Any] = {
            "psk_order": np.array([each.psk_order for each in kinds]),
            "qam_order": np.array([each.qam_order for each in kinds]),
            "served": None if plan.served.any() else np.zeros(1, bool),
        }
        problem = self._problem_of(goal).of_users(users)
        if self._link.automatic_snr and (self._options.objective == "margin" or is_linear):
            goal = dataclasses.replace(goal, snr_target_db=self.station.targets_db(plan, goal.snr_target_db))
            changes["snr_target_db"] = np.broadcast_to(goal.snr_target_db, plan.served.shape)[users]
        symbols = np.stack([plan.symbols[..., user].take(self._carriers, axis=2) for user in users], axis=-1)
        problem = problem.unchecked(channel=plan.channel[:, users], symbols=symbols, tx_response=tx_response, **changes)
        return PlannedFrames(goal, plan, users, problem)

    def _problem_of(self, goal: DesignGoal) -> Problem:
        """Checks take long, so they are made once for each goal, on a frame of one symbol."""
        if goal not in self._checked:
            config = self._config
            symbols = np.tile([each.points[0] for each in config.constellations], (1, config.num_carriers, 1))
            self._checked = dict(list(self._checked.items())[-63:])
            self._checked[goal] = Problem.for_frames(config, goal, np.ones(config.channel_shape), symbols)
        return self._checked[goal]

    def finish(self, planned: PlannedFrames, designs: Designs) -> Designs:
        """Tell the station what the solver reached. The reports that are returned have an entry for every user."""
        reports = [self._for_all_users(report, planned.users) for report in designs.reports]
        given_up = sorted({user for report in reports for user in report.users_given_up})
        is_met = all(report.status == "met" for report in reports)
        self.station.designed(planned.plan, [report.user_snr_db for report in reports], given_up, is_met)
        return Designs(designs.samples, reports)

    def _for_all_users(self, report: Report, users: list[int]) -> Report:
        if len(users) == self._config.num_users:
            return report
        changes: dict[str, Any] = {}
        for name in ("user_error_rates", "user_snr_db", "user_gains"):
            known = dict(zip(users, getattr(report, name), strict=True))
            changes[name] = tuple([known.get(user, math.nan) for user in range(self._config.num_users)])
        for name in ("users_lowered", "users_given_up"):
            changes[name] = tuple([users[index] for index in getattr(report, name)])
        return Report(**vars(report) | changes)

    def next_streams(self, goal: DesignGoal, frame: int, most: int = MOST_FRAMES_PER_PLAN) -> Array:
        """Plan, design and finish frames, as `plan` takes them. Gives (antennas, frames, samples) for the DACs."""
        planned = self.plan(goal, frame, most)
        designs = self.finish(planned, design_frames(planned.problem, self._options))
        return assemble_frames(self._config, designs.samples / self._config.radiated_scale, frame)
