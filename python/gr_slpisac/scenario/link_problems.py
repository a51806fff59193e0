"""From a link's plan to the problem that the solver is given."""

import dataclasses
import math

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design import DesignGoal, Problem, SolverOptions, design_frames
from gr_slpisac.design.own_method import names_code
from gr_slpisac.design.peak.for_link import LinkOptions
from gr_slpisac.link import LinkSettings
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, LINEAR, PrecoderModel, peak_limited
from gr_slpisac.link.mac.shaping import TRAINING_FRAMES, Shaping
from gr_slpisac.link.mac.softening import Softening
from gr_slpisac.link.plan import FramePlan
from gr_slpisac.link.protocol import AnyStation
from gr_slpisac.link.station import Station
from gr_slpisac.waveform import FrameConfig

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


class LinkProblems:
    """Every plan of a station goes through `pose`, or through `pose_again` if it takes over the design before.

    Args:
        config: The frame.
        link: The link's settings.
        station: The one whose plans they are.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, station: AnyStation) -> None:
        self._config = config
        self._station = station
        self._has_automatic_snr = link.automatic_snr
        # For each subcarrier, an active one. Whatever stands on an unused one is ignored, so it repeats a neighbour.
        self._nearest_active = np.maximum(np.cumsum(config.active) - 1, 0)
        self._checked_problems: dict[DesignGoal, Problem] = {}
        self._softening = Softening(config, link)
        self._shapings = [Shaping(link.frames_per_plan) for _ in range(config.num_users)]

    def pose(
        self, goal: DesignGoal, plan: FramePlan, options: SolverOptions, tx_response: Array | None
    ) -> PlannedFrames:
        """The problem of a plan's frames.

        Args:
            goal: For a noise power of 1, and with no scan.
            plan: The station's newest.
            options: How the frames will be designed.
            tx_response: (carriers, antennas), the transmit chains.
        """
        is_anyone_served = plan.served.any()
        users = np.flatnonzero(plan.served).tolist() if is_anyone_served else [0]
        template = self._checked_problem(goal).of_users(users)

        targets: dict[str, Array] = {}
        if self._has_automatic_snr and (options.objective == "margin" or precoder_of(options) is LINEAR):
            goal = dataclasses.replace(goal, snr_target_db=self._station.targets_db(plan, goal.snr_target_db))
            targets["snr_target_db"] = np.broadcast_to(goal.snr_target_db, plan.served.shape)[users]
        problem = template.unchecked(
            channel=plan.channel[:, users],
            symbols=self._symbols_of(plan, users),
            tx_response=tx_response,
            psk_order=np.array([plan.constellations[user].psk_order for user in users]),
            qam_order=np.array([plan.constellations[user].qam_order for user in users]),
            served=None if is_anyone_served else np.zeros(1, bool),
            **targets,
        )
        self._softening.follow(goal.looks_deg, len(plan.symbols))
        if options.limits_peak and self._config.num_antennas == 2:
            options = self._link_options(goal, plan, problem, options)
        return PlannedFrames(goal, plan, users, problem, options)

    def pose_again(self, earlier: PlannedFrames, plan: FramePlan) -> PlannedFrames:
        """An earlier problem, with the symbols of a plan that keeps its users and their modulations."""
        self._softening.follow(earlier.goal.looks_deg, len(plan.symbols))
        problem = earlier.problem.unchecked(symbols=self._symbols_of(plan, earlier.users))
        return PlannedFrames(earlier.goal, plan, earlier.users, problem, earlier.options)

    def _symbols_of(self, plan: FramePlan, users: list[int]) -> Array:
        """(frames, symbols, carriers, these users)."""
        return np.stack([plan.symbols[..., user].take(self._nearest_active, axis=2) for user in users], axis=-1)

    def _link_options(self, goal: DesignGoal, plan: FramePlan, problem: Problem, options: SolverOptions) -> LinkOptions:
        """The usual ones, unless the plan's amplitudes may be left to its user's equaliser."""
        usual = LinkOptions(**vars(options))
        # A margin is judged without an equaliser, and a zone distorts in ways that none undoes.
        if options.objective == "margin" or goal.zone_m:
            return usual
        served = np.flatnonzero(plan.served)
        if len(served) != 1 or not plan.constellations[served[0]].qam_order:
            return usual

        def usual_snr_db() -> float:
            first_frame = problem.select(slice(1))
            return design_frames(first_frame, usual).reports[0].user_snr_db[0]

        user = int(served[0])
        channel = plan.channel[:, user]
        is_still = self._shapings[user].is_still(channel, self._softening.frames)
        softening = self._softening.factor(user, channel, usual_snr_db, is_still)
        if softening is None:
            return usual
        self._allow_for_training(user, is_still)
        return LinkOptions(**vars(options), softening=softening, is_shaped=is_still)

    def _allow_for_training(self, user: int, is_shaped: bool) -> None:
        """No lower MCS would spare the blocks from which an equaliser first learns a design."""
        is_untrained = self._shapings[user].note(is_shaped, self._softening.frames)
        if is_untrained and isinstance(self._station, Station):
            self._station.excuse(user, TRAINING_FRAMES)

    def spare_antennas(self, goal: DesignGoal, precoder: PrecoderModel) -> float:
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


def precoder_of(options: SolverOptions) -> PrecoderModel:
    """What the choice of rates is to assume of frames that are designed so."""
    if options.method in _LINEAR_METHODS:
        return LINEAR
    # A user's own method is taken to keep the envelope by which it is judged.
    is_own_and_peak_limited = names_code(options.method) and options.envelope == "peak-limited"
    if options.limits_peak or is_own_and_peak_limited or options.method == "clipped-zero-forcing":
        return peak_limited(options.papr_db)
    return CONSTANT_MODULUS
