"""A link's base station without a flowgraph: from its plans to designed frames."""

import dataclasses
import math
import threading
from typing import Any

from gr_slpisac.arrays import Array
from gr_slpisac.design import DesignGoal, Designs, Report, SolverOptions, design_frames, received_symbols
from gr_slpisac.design.held import HeldDesign, LateDesign
from gr_slpisac.design.peak.for_link import LinkOptions
from gr_slpisac.errors import InputError
from gr_slpisac.link import LinkSettings
from gr_slpisac.link.late_station import LateStation
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.phy.amplitudes import equalised_snr_db
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.settings import MOST_FRAMES_PER_PLAN
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.scenario.link_problems import LinkProblems, precoder_of
from gr_slpisac.scenario.link_problems import PlannedFrames as PlannedFrames
from gr_slpisac.waveform import FrameConfig, assemble_frames

# Every block of link version 2 has a session number, so a run repeats only if that does.
FIXED_SESSION = 0


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedFrame:
    """The frame of this `index`, which lacks only fresh CSI. `goal` and `options` are as they were given."""

    index: int
    goal: DesignGoal
    options: SolverOptions
    planned: PlannedFrames
    held: HeldDesign


class LinkFrames:
    """Let `station` hear the users' reports. Then `plan` frames, design their problem, and `finish` them.

    With the link's `precode_late` there is a quicker way from reports to samples: `prepare` a frame, let `station`
    hear the newest reports, `precode` it, and `finish` it once it is on its way.

    `options` may be replaced between plans, such as to switch the envelope.

    Args:
        config: The frame.
        link: The link's settings.
        options: How the frames will be designed.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
        is_live: Whether its users may have heard an earlier run. If so its session comes from the clock, and else it is
            `FIXED_SESSION`.
    """

    def __init__(
        self,
        config: FrameConfig,
        link: LinkSettings,
        options: SolverOptions,
        make_code: CodeFactory,
        *,
        is_live: bool = False,
    ) -> None:
        self._config = config
        self.options = options
        has_fixed_margin = options.objective == "margin"
        self.station = protocol_of(config).make_station(config, link, make_code, has_fixed_margin)
        if not is_live:
            self.set_session(FIXED_SESSION)
        self._problems = LinkProblems(config, link, self.station)
        self._newest_prepared: PreparedFrame | None = None

    def set_session(self, session: int) -> None:
        """A user who has heard an earlier run takes this one's packets for repeats, unless the session differs.

        Args:
            session: A 16-bit number, for the blocks from now on. Link version 1 has none.
        """
        for queue in self.station.framers:
            if isinstance(queue, SegmentQueue):
                queue.session = session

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
        precoder = precoder_of(options)
        count = min(most, self.station.plan_size(frame))
        self._newest_prepared = None
        plan = self.station.plan(frame, self._problems.spare_antennas(goal, precoder), count, precoder)
        return self._problems.pose(goal, plan, options, tx_response)

    @property
    def precodes_late(self) -> bool:
        return isinstance(self.station, LateStation)

    @property
    def late_station(self) -> LateStation:
        """`station`, in a link that precodes late."""
        if not isinstance(self.station, LateStation):
            raise InputError("frames can be prepared ahead only in a link of version 2 with precode_late")
        return self.station

    def prepare(
        self, goal: DesignGoal, frame: int, tx_response: Array | None = None, cancel: threading.Event | None = None
    ) -> PreparedFrame:
        """Take one frame's packets from their queues, and do all else that needs no fresh CSI.

        Args:
            goal: For a noise power of 1, and with no scan.
            frame: The frame's index.
            tx_response: (carriers, antennas), the transmit chains. It is held with the users and rates.
            cancel: Setting it from another thread ends the frame's design with `DesignCancelled`.
        """
        options = self.options
        precoder = precoder_of(options)
        newest = self._newest_prepared
        if newest is None or (newest.goal, newest.options) != (goal, options):
            newest = None
            self.late_station.start_afresh()
        plan = self.late_station.prepare(frame, self._problems.spare_antennas(goal, precoder), precoder)
        # Other designs have SNR targets, which follow the rates.
        needs_only_modulations = options.limits_peak and options.objective == "error-rate"
        if newest and (plan.is_held or (plan.keeps_modulations and needs_only_modulations)):
            planned = self._problems.pose_again(newest.planned, plan)
            held = newest.held
        else:
            planned = self._problems.pose(goal, plan, options, tx_response)
            held = HeldDesign(planned.problem, planned.options, cancel)
        self._newest_prepared = PreparedFrame(frame, goal, options, planned, held)
        return self._newest_prepared

    def precode(self, prepared: PreparedFrame) -> tuple[PlannedFrames, LateDesign]:
        """Predict the channel from all the reports that `station` has heard, and design the frame for it.

        Args:
            prepared: What `prepare` has just returned.
        """
        early = prepared.planned
        channel = self.late_station.newest_channel(early.plan, prepared.index)
        problem = early.problem.unchecked(channel=channel.take(early.users, axis=1))
        planned = PlannedFrames(early.goal, early.plan, early.users, problem, early.options)
        return planned, prepared.held.design(problem)

    def finish(self, planned: PlannedFrames, designs: Designs) -> Designs:
        """Tell the station what the solver reached. The reports that are returned have an entry for every user."""
        reports = [self._for_all_users(report, planned.users) for report in designs.reports]
        given_up = sorted({user for report in reports for user in report.users_given_up})
        is_met = all(report.status == "met" for report in reports)
        snrs_db = [report.user_snr_db for report in reports]
        is_softened = isinstance(planned.options, LinkOptions) and planned.options.softening
        if is_softened and not planned.plan.is_held:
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
        if self.precodes_late:
            planned, late = self.precode(self.prepare(goal, frame))
            designs = Designs(late.samples, [late.report()])
        else:
            planned = self.plan(goal, frame, most)
            designs = design_frames(planned.problem, planned.options)
        self.finish(planned, designs)
        return assemble_frames(self._config, designs.samples / self._config.radiated_scale, frame)
