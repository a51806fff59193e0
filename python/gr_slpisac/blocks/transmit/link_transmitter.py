"""The base station's end of the data link."""

import dataclasses
import functools
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import frame_config, frame_count
from gr_slpisac.blocks.core.inbox import EVERY
from gr_slpisac.blocks.core.messages import PRECODES_LATE, bytes_of, to_pdu
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.blocks.transmit.feedback_desk import FeedbackDesk
from gr_slpisac.blocks.transmit.precoding import PrecodingBlock
from gr_slpisac.blocks.transmit.scheduler_pace import SchedulerPace, SlotsMessage, slots_of
from gr_slpisac.blocks.transmit.sent_frame import SentFrame
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import DesignGoal, Report, SolverOptions
from gr_slpisac.link import LinkSettings, Modem
from gr_slpisac.link.csi.age import AgeLedger, CsiAge
from gr_slpisac.link.mac.addresses import AddressTable
from gr_slpisac.link.phy.coding import Uncoded
from gr_slpisac.link.plan import FramePlan, UserState
from gr_slpisac.link.versions import check_link_frame, protocol_of
from gr_slpisac.one_core import free_from_core
from gr_slpisac.scenario.link_frames import LinkFrames, PlannedFrames, PreparedFrame
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig

# The fields of each user's state that go into every frame's report.
_REPORTED_STATES = ("scheme", "delivery", "goodput_bps", "report_age_s", "channel_error_db")
# The users' states are averages over 100 frames, and take time to work out.
_FRAMES_PER_STATUS = 32
# Every frame that waits in a buffer was designed for an older channel, so an antenna's holds fewer than this.
_BUFFER_FRAMES = 3


class TransmitterSummary(TypedDict):
    """What `LinkTransmitter.summary` gives. The lists have an entry for each user, but for `link_troubles`."""

    packets_sent: int
    packets_dropped: int
    messages_dropped: int
    packets_sent_by_user: list[int]
    users_served: list[bool]
    user_joins: list[int]
    user_drops: list[int]
    malformed_reports: int
    uplink_packets: int
    links: list[UserState]
    link_troubles: list[str]
    csi_age: CsiAge


def link_config(config: FrameConfig | None) -> FrameConfig:
    """A link block's first argument. None stands for the paper's frame in the link layout."""
    config = FrameConfig(layout="link") if config is None else frame_config(config)
    check_link_frame(config)
    return config


def link_modem(config: FrameConfig, user: int, link: LinkSettings) -> Modem:
    """The modem for frames that do not name their own MCS."""
    return Modem(config, user, ConvolutionalCode if link.fec else Uncoded)


@dataclasses.dataclass(frozen=True, eq=False)
class _Designed:
    """One plan's frames, from the index `first` on. Each of `streams` is (frames, samples)."""

    planned: PlannedFrames
    first: int
    reports: list[Report]
    streams: list[Array]

    @property
    def end(self) -> int:
        return self.first + len(self.reports)


class LinkTransmitter(PrecodingBlock):
    """Takes packets for each user, and precodes them for the CSI that the users report.

    - Stream outputs: each antenna's stream; then, optionally, a reference for each look: the signal toward it.
    - Message inputs: `packets0`, `packets1` and so on, which take PDUs (`packets` with a single user); `slots`, a Burst
      Scheduler's word of the slots that it skipped, which channel prediction needs; `calibration`, from an Echo
      Aligner; `look_angle_deg`, `snr_target_db`, `illumination_w`, `envelope` and `papr_db`, which change those while
      it runs; `ip`, which takes IP packets as PDUs, and finds each one's user by its destination.
    - Message outputs: `report`, for each frame; `uplink`, the PDUs that users send back over the feedback network.

    Packets wait while their user is not served. With no user, frames still go out, for sounding and for the radar. The
    targets are those of `DesignGoal`, but each user reports its own noise power. With the link's `precode_late`, each
    frame is made only when the scheduler asks for it, and `ages` adds up how old its CSI is on the air.

    Args:
        config: The frame configuration, in the link layout. None is the paper's frame in that layout.
        link: The feedback endpoint, FEC, rate adaptation and queues. None is the defaults.
        snr_target_db: The SNR in dB that sets the constructive-interference margin: one for all users, or (users,).
            With the link's `automatic_snr`, it is the highest.
        illumination_w: The least power toward each look, in watts for each OFDM symbol.
        look_angle_deg: The radar's look in degrees from broadside, or (looks,) for several.
        options: How to solve. None is the defaults, with an `isl_db` of -60.
        calibration: A calibration or its file, so that the design allows for the transmit chains' response.
        frames: It ends after so many frames, or never if this is 0.
        channel_error_db: The CSI error in dB, which counts as noise: one for all users, or (users,). None adds none.
        zone_m: The reach of a clean zone in metres, in place of a low ISL: no echo from `sector_deg` has sidelobes
            within this distance of it. 0 is no zone.
        sector_deg: The (lowest, highest) angle in degrees from which the zone's echoes come.
        zone_window: The window of the range-Doppler map, which the zone allows for. None is "hann".
        scan_deg: Angles in degrees that the last look takes in turn, one in each frame.
        envelope: "constant-modulus", the paper's, or "peak-limited", which limits the interpolated peak instead. None
            is that of `options`.
        papr_db: That limit, in dB over the nominal sample power; `math.inf` is no limit. None is that of `options`.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        link: LinkSettings | None = None,
        snr_target_db: float | tuple[float, ...] = 15.0,
        illumination_w: float = 8.0,
        look_angle_deg: float | tuple[float, ...] = 10.0,
        options: SolverOptions | None = None,
        calibration: Calibration | str | None = None,
        frames: int = 0,
        *,
        channel_error_db: float | tuple[float, ...] | None = None,
        zone_m: float = 0.0,
        sector_deg: tuple[float, float] = (-90.0, 90.0),
        zone_window: str | None = None,
        scan_deg: tuple[float, ...] = (),
        envelope: str | None = None,
        papr_db: float | None = None,
    ) -> None:
        config = link_config(config)
        link = link or LinkSettings()
        link.check_frame(config)
        # The users' channels are scaled to a noise power of 1.
        goal = DesignGoal(
            snr_target_db,
            1.0,
            illumination_w,
            look_angle_deg,
            channel_error_db,
            zone_m,
            sector_deg,
            zone_window,
            scan_deg,
        )
        options = options or SolverOptions(isl_db=-60)
        if envelope is not None:
            options = dataclasses.replace(options, envelope=envelope)
        if papr_db is not None:
            options = dataclasses.replace(options, papr_db=papr_db)
        super().__init__("Link Transmitter", config, [], goal, options, calibration, max_batch=link.frames_per_plan)
        self._link = link
        self.frame_limit = frame_count(frames)
        if protocol_of(config).predicts_channel:
            for antenna in range(config.num_antennas):
                self.set_min_output_buffer(antenna, -1)
                self.set_max_output_buffer(antenna, _BUFFER_FRAMES * config.frame_length - 1)
        # GNU Radio rounds those sizes, and would say so for every antenna.
        self.set_log_level("error")
        # Users report on the frame that they were set up for, whatever the modulation is now.
        self._first_config = config
        # Called with each plan's first index, and the plan. A simulation counts symbol errors by it.
        self.plan_observer: Callable[[int, FramePlan], None] | None = None
        self.on_message("slots", self._note_slots, slots_of)
        # GRC leaves the number off a port of which there is only one.
        self.packet_ports = [f"packets{user if config.num_users > 1 else ''}" for user in range(config.num_users)]
        for user, port in enumerate(self.packet_ports):
            self.on_message(port, functools.partial(self._offer, user), bytes_of, max(EVERY, link.queue_packets))
        self.on_message("ip", self._offer_by_address, bytes_of)
        self._uplink_port = self.add_message_output("uplink")
        self.on_reset()

    def on_reset(self) -> None:
        super().on_reset()
        self._frames = LinkFrames(self.config, self._link, self.options, ConvolutionalCode)
        self.station = self._frames.station
        self.framers = self.station.framers
        self.users = self.station.users
        self._desk = FeedbackDesk(self._first_config, self._link, self._pass_uplink)
        self.ages = AgeLedger()
        self._addresses = AddressTable()
        self._packets_for_nobody = 0
        self._users_warned_of: set[int] = set()
        self._status: dict[str, Any] = {}
        # Each user's state a few frames ago, for other threads to read.
        self.links: list[dict[str, Any]] = [dict(state) for state in self.station.user_states()]
        # A frame's packets have left their queues, so it is kept while a lock() interrupts its design.
        self._planned: PlannedFrames | None = None
        self._designed: _Designed | None = None
        self._prepared: PreparedFrame | None = None
        self._sent: SentFrame | None = None
        self._pace = SchedulerPace(0)

    @keeps_old_value
    def set_modulation(self, psk_order: Any = 4, qam_order: Any = 0) -> None:
        """Change the modulation from the next frame on.

        A frame of version 1 does not say so: each User Receiver must be told too.

        Args:
            psk_order: Points of the PSK constellation: one for all users, or (users,).
            qam_order: 16, 64 or 256, and 0 for PSK: one for all users, or (users,).
        """
        config = self.config.with_modulation(psk_order, qam_order)
        self.check(config, self.goal)
        self.station.set_constellations(config.constellations)
        self.config = config

    def _offer(self, user: int, payload: bytes) -> None:
        self.framers[user].offer(payload)

    def _offer_by_address(self, packet: bytes) -> None:
        users = self._addresses.users_for(packet, self.users.served.tolist())
        if not users:
            self._packets_for_nobody += 1
        for user in users:
            self._offer(user, packet)

    def _pass_uplink(self, user: int, packet: bytes) -> None:
        self._addresses.learn(user, packet)
        self.message_port_pub(self._uplink_port, to_pdu({"user": user}, packet))

    def _note_slots(self, slots: SlotsMessage) -> None:
        self.station.clock.note(slots.frame, slots.skipped, slots.period_s)
        self._pace.note(slots)

    def on_start(self) -> None:
        self._pace = SchedulerPace(self.frames_done)
        self._first_frame = self.frames_done
        self._desk.open()
        if self._frames.precodes_late:
            self._desk.listen(self.fail)

    def on_stop(self) -> None:
        self._desk.close()
        self._settle_sent()

    @property
    def malformed_reports(self) -> int:
        """Messages on the feedback socket that were ignored."""
        return self._desk.malformed_reports

    @property
    def uplink_packets(self) -> int:
        """Packets that users have sent back."""
        return self._desk.uplink_packets

    @property
    def complaints(self) -> list[str]:
        """What is wrong with the users' feedback, each thing once."""
        return self._desk.complaints

    def summary(self) -> TransmitterSummary:
        """Packet and feedback counts so far, who is served, and the state of each user's link."""
        troubles = [f"user {user} {why}" for user, why in self.station.troubles().items()]
        return TransmitterSummary(
            packets_sent=sum(framer.sent for framer in self.framers),
            packets_dropped=sum(framer.dropped for framer in self.framers) + self._packets_for_nobody,
            messages_dropped=self.messages_dropped,
            packets_sent_by_user=[framer.sent for framer in self.framers],
            users_served=self.users.served.tolist(),
            user_joins=self.users.joins.tolist(),
            user_drops=self.users.drops.tolist(),
            malformed_reports=self.malformed_reports,
            uplink_packets=self.uplink_packets,
            links=self.station.user_states(),
            link_troubles=troubles + self.complaints,
            csi_age=self.ages.summary(),
        )

    def _hear_users(self) -> None:
        self.station.hear(self._desk.take_reports(), self.frames_done)

    def _update_status(self) -> None:
        """What the users really get goes into each report, since a frame's own status cannot know it."""
        troubles = self.station.troubles()
        for user in troubles.keys() - self._users_warned_of:
            self._users_warned_of.add(user)
            warnings.warn(
                f"Link Transmitter: however well frames are designed, user {user} {troubles[user]}", stacklevel=1
            )
        self.links = [dict(state) for state in self.station.user_states()]
        status: dict[str, Any] = {}
        if self.links:
            for name in _REPORTED_STATES:
                status[f"user_{name}"] = [state[name] for state in self.links]
        status["users_in_trouble"] = sorted(troubles)
        status["link_complaints"] = len(self.complaints)
        self._status = status

    def _most_frames_to_plan(self) -> int:
        if self.goal.scan_deg:
            # Each frame has another look.
            return 1
        if self.frame_limit is None:
            return self._link.frames_per_plan
        return self.frame_limit - self.frames_done

    def _plan(self) -> PlannedFrames:
        self._hear_users()
        goal = self.goal.at_frame(self.frames_done)
        # The rates are chosen for the envelope that holds now, and the plan keeps it until it has been sent.
        self._frames.options = self.options
        planned = self._frames.plan(goal, self.frames_done, self._most_frames_to_plan(), self._tx_response)
        if self.plan_observer:
            self.plan_observer(self.frames_done, planned.plan)
        return planned

    @taking_turn(is_urgent=True)
    def _design_more(self) -> _Designed:
        if self._planned is None:
            self._planned = self._plan()
        planned = self._planned
        self._pinned_options = planned.options
        designs = self._frames.finish(planned, self.design(planned.problem))
        self._planned = None
        frames_until_status = -self.frames_done % _FRAMES_PER_STATUS
        if frames_until_status < len(designs.reports):
            self._update_status()
        streams = self.streams_of(planned.problem, designs, planned.goal)
        return _Designed(planned, self.frames_done, designs.reports, streams)

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self.frames_done == self.frame_limit:
            return super().run(inputs, outputs)
        plan_frames = len(self._designed.reports) if self._designed else 0
        is_due = self._pace.is_due(self.frames_done, plan_frames)
        # Until the scheduler has taken the last frame, early work would only keep the GIL from it.
        if self._frames.precodes_late and (is_due or self._pace.has_taken(self.frames_done)):
            self._work_ahead()
        # If nothing is due, the scheduler's next message wakes this block.
        return super().run(inputs, outputs) if is_due else 0

    def _work_ahead(self) -> PreparedFrame:
        """Close the books on the frame that has gone, and prepare the next."""
        if self._prepared is None:
            with taking_turn(is_urgent=True):
                self._settle_sent()
                self._hear_users()
                self._frames.options = self.options
                goal = self.goal.at_frame(self.frames_done)
                self._prepared = self._frames.prepare(goal, self.frames_done, self._tx_response, self.stopping)
            if self.plan_observer:
                self.plan_observer(self.frames_done, self._prepared.planned.plan)
        return self._prepared

    @taking_turn(is_urgent=True)
    def _precode_late(self, prepared: PreparedFrame) -> list[Array]:
        self.cut_batch(1)
        if prepared.options.threads > 1:
            # The solver's threads would inherit the one core on which a scheduler keeps the blocks.
            free_from_core(threading.get_native_id())
        self._hear_users()
        began_s = time.monotonic()
        planned, design = self._frames.precode(prepared)
        self._prepared = None
        streams = self._assemble(design.samples)
        length_s = self.config.frame_length / self.config.sample_rate_hz
        self._sent = SentFrame(self.frames_done, planned, design, streams, length_s, began_s, time.monotonic())

        is_last = self.frames_done + 1 == self.frame_limit
        self._tag(planned.problem, 1, is_last, planned.goal)
        if (self.frames_done - self._first_frame) % _FRAMES_PER_STATUS == 0:
            self.tag_frames([0], PRECODES_LATE, {0: pmt.from_double(self._frames.late_station.tolerable_lead_s)})
        if is_last or not self._pace.asks:
            self._settle_sent()
        return self._with_references(streams, planned.problem, planned.goal)

    def _settle_sent(self) -> None:
        """Judge, count and report the newest frame that was precoded late. No report may have been heard since."""
        sent, self._sent = self._sent, None
        if sent is None:
            return
        planned = sent.planned
        self._pinned_options = planned.options
        reports = self._frames.finish(planned, sent.judge()).reports
        if sent.index % _FRAMES_PER_STATUS == 0:
            self._update_status()
        self._measure(sent.streams, reports, sent.index)
        num_served = int(np.count_nonzero(planned.plan.served))
        self._publish_reports(reports, sent.index, planned.goal, users_served=num_served, **self._status)
        sent.count_ages(self.ages, self._frames.late_station, self._desk, self._pace.air_s(sent.index))

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        if self._frames.precodes_late:
            if self._frames.late_station.recall_if_outdated():
                # A lone packet would otherwise wait for a whole further period.
                self._prepared = None
            return self._precode_late(self._work_ahead())
        # Frames wait here and not in the buffer, whose size could not follow the plans'.
        if self._designed is None or self.frames_done >= self._designed.end:
            self._designed = self._design_more()
        designed = self._designed
        planned = designed.planned
        count = min(count, designed.end - self.frames_done)
        self.cut_batch(count)
        first = self.frames_done - designed.first
        batch = slice(first, first + count)

        is_last = self.frames_done + count == self.frame_limit
        num_served = int(np.count_nonzero(planned.plan.served))
        reports = designed.reports[batch]
        self.announce(planned.problem, reports, is_last, planned.goal, users_served=num_served, **self._status)
        streams = [stream[batch] for stream in designed.streams]
        # An unlock() may have connected a reference that these frames were made without.
        return streams + [np.zeros_like(streams[0]) for _ in range(self.connected_outputs - len(streams))]
