"""A link's base station without a flowgraph: from its plans to designed frames."""

import dataclasses
import math
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design import DesignGoal, Designs, Problem, Report, SolverOptions, design_frames, received_symbols
from gr_slpisac.design.own_method import names_code
from gr_slpisac.design.peak.for_link import LinkOptions
from gr_slpisac.link import LinkSettings
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, LINEAR, PrecoderModel, peak_limited
from gr_slpisac.link.mac.softening import Softening
from gr_slpisac.link.phy.amplitudes import equalised_snr_db
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.plan import FramePlan
from gr_slpisac.link.settings import MOST_FRAMES_PER_PLAN
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.waveform import FrameConfig, assemble_frames

_LINEAR_METHODS = ("zero-forcing", "rzf-radar")
# A scan has a goal for each angle, and a slider makes a new one at each move.
_MOST_CHECKED_GOALS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class PlannedFrames:
    """`problem` has only the `users` who are served, or one who is not if nobody is. Design it with `options`."""

    goal: DesignGoal
    plan: FramePlan
    users: list[int]
    problem: Problem
    options: SolverOptions


class LinkFrames:
    """Let `station` hear the users' reports. Then `plan` frames, design their problem, and `finish` them.

    `options` may be replaced between plans, such as to switch the envelope.

    Args:
        config: The frame.
        link: The link's settings.
        options: How the frames will be designed.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, options: SolverOptions, make_code: CodeFactory) -> None:
        self._config = config
        self.options = options
        self._has_automatic_snr = link.automatic_snr
        has_fixed_margin = options.objective == "margin"
        self.station = protocol_of(config).make_station(config, link, make_code, has_fixed_margin)
        # For each subcarrier, an active one. Whatever stands on an unused one is ignored, so it repeats a neighbour.
        self._nearest_active = np.maximum(np.cumsum(config.active) - 1, 0)
        self._checked_problems: dict[DesignGoal, Problem] = {}
        self._softening = Softening(config, link)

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
        options = self.options
        precoder = _model_of(options)
        count = min(most, self.station.plan_size(frame))
        plan = self.station.plan(frame, self._spare_antennas(goal, precoder), count, precoder)
        is_anyone_served = plan.served.any()
        users = np.flatnonzero(plan.served).tolist() if is_anyone_served else [0]
        template = self._checked_problem(goal).of_users(users)

        targets: dict[str, Array] = {}
        if self._has_automatic_snr and (options.objective == "margin" or precoder is LINEAR):
            goal = dataclasses.replace(goal, snr_target_db=self.station.targets_db(plan, goal.snr_target_db))
            targets["snr_target_db"] = np.broadcast_to(goal.snr_target_db, plan.served.shape)[users]
        symbols = [plan.symbols[..., user].take(self._nearest_active, axis=2) for user in users]
        problem = template.unchecked(
            channel=plan.channel[:, users],
            symbols=np.stack(symbols, axis=-1),
            tx_response=tx_response,
            psk_order=np.array([plan.constellations[user].psk_order for user in users]),
            qam_order=np.array([plan.constellations[user].qam_order for user in users]),
            served=None if is_anyone_served else np.zeros(1, bool),
            **targets,
        )
        self._softening.follow(goal.looks_deg, count)
        if options.limits_peak and self._config.num_antennas == 2:
            options = LinkOptions(**vars(options), softening=self._softening_of(goal, plan, problem, options))
        return PlannedFrames(goal, plan, users, problem, options)

    def _softening_of(
        self, goal: DesignGoal, plan: FramePlan, problem: Problem, options: SolverOptions
    ) -> float | None:
        """None unless the plan's amplitudes may be left to its user's equaliser."""
        # A margin is judged without an equaliser, and a zone distorts in ways that none undoes.
        if options.objective == "margin" or goal.zone_m:
            return None
        served = np.flatnonzero(plan.served)
        if len(served) != 1 or not plan.constellations[served[0]].qam_order:
            return None

        def usual_snr_db() -> float:
            first_frame = problem.select(slice(1))
            return design_frames(first_frame, LinkOptions(**vars(options))).reports[0].user_snr_db[0]

        return self._softening.factor(int(served[0]), plan.channel[:, served[0]], usual_snr_db)

    def _spare_antennas(self, goal: DesignGoal, precoder: PrecoderModel) -> float:
        """The freedom that the radar leaves for the users' constellations."""
        if precoder is LINEAR:
            # Linear precoders keep no modulus, so QAM costs them none.
            return math.inf
        spare_antennas = self._config.num_antennas - len(goal.looks_deg)
        if goal.zone_m and precoder.has_constant_modulus:
            # A zone takes about one more antenna's freedom. Under a limit on the peak it only costs SNR.
            return spare_antennas - 1
        return spare_antennas

    def _checked_problem(self, goal: DesignGoal) -> Problem:
        """Checks take long, so they are made once for each goal, on a frame of one symbol."""
        problems = self._checked_problems
        if goal not in problems:
            config = self._config
            symbols = np.tile([each.points[0] for each in config.constellations], (1, config.num_carriers, 1))
            problems[goal] = Problem.for_frames(config, goal, np.ones(config.channel_shape), symbols)
            if len(problems) > _MOST_CHECKED_GOALS:
                oldest = next(iter(problems))
                del problems[oldest]
        return problems[goal]

    def finish(self, planned: PlannedFrames, designs: Designs) -> Designs:
        """Tell the station what the solver reached. The reports that are returned have an entry for every user."""
        reports = [self._for_all_users(report, planned.users) for report in designs.reports]
        given_up = sorted({user for report in reports for user in report.users_given_up})
        is_met = all(report.status == "met" for report in reports)
        snrs_db = [report.user_snr_db for report in reports]
        if isinstance(planned.options, LinkOptions) and planned.options.softening:
            snrs_db = [self._equalised_snrs_db(planned, designs.samples[0])] * len(reports)
        self.station.designed(planned.plan, snrs_db, given_up, is_met)
        return Designs(designs.samples, reports)

    def _equalised_snrs_db(self, planned: PlannedFrames, samples: Array) -> tuple[float, ...]:
        """(users,): what the one who is served makes of a plan's first frame, which stands for all; else NaN."""
        plan = planned.plan
        user = planned.users[0]
        received = received_symbols(planned.problem, samples)[0, :, :, 0].compress(self._config.active, axis=1)
        snrs_db = [math.nan] * len(plan.served)
        snrs_db[user] = equalised_snr_db(received, plan.symbols[0, :, :, user], plan.constellations[user])
        return tuple(snrs_db)

    def _for_all_users(self, report: Report, users: list[int]) -> Report:
        """A report on these users alone, with their true indices and NaN for the others."""
        num_users = self._config.num_users
        if len(users) == num_users:
            return report
        fields: dict[str, Any] = dict(vars(report))
        for name in ("user_error_rates", "user_snr_db", "user_gains"):
            by_user = dict(zip(users, fields[name], strict=True))
            fields[name] = tuple([by_user.get(user, math.nan) for user in range(num_users)])
        for name in ("users_lowered", "users_given_up"):
            fields[name] = tuple([users[index] for index in fields[name]])
        return Report(**fields)

    def next_streams(self, goal: DesignGoal, frame: int, most: int = MOST_FRAMES_PER_PLAN) -> Array:
        """Plan, design and finish frames, as `plan` takes them. Gives (antennas, frames, samples) for the DACs."""
        planned = self.plan(goal, frame, most)
        designs = self.finish(planned, design_frames(planned.problem, planned.options))
        return assemble_frames(self._config, designs.samples / self._config.radiated_scale, frame)


def _model_of(options: SolverOptions) -> PrecoderModel:
    if options.method in _LINEAR_METHODS:
        return LINEAR
    # A user's own method is taken to keep the envelope by which it is judged.
    is_own_and_peak_limited = names_code(options.method) and options.envelope == "peak-limited"
    if options.limits_peak or is_own_and_peak_limited or options.method == "clipped-zero-forcing":
        return peak_limited(options.papr_db)
    return CONSTANT_MODULUS
