"""The base station's end of the data link."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import frame_config, frame_count
from gr_slpisac.blocks.core.inbox import EVERY
from gr_slpisac.blocks.core.messages import bytes_of, fields_of, to_pdu
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.blocks.transmit.precoding import PrecodingBlock
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import DesignGoal, Report, SolverOptions
from gr_slpisac.link import FeedbackServer, LinkSettings, Modem
from gr_slpisac.link.mac.addresses import AddressTable
from gr_slpisac.link.phy.coding import Uncoded
from gr_slpisac.link.plan import FramePlan, UserState
from gr_slpisac.link.versions import check_link_frame, protocol_of
from gr_slpisac.scenario.link_frames import LinkFrames, PlannedFrames
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig

# The fields of each user's state that go into every frame's report.
_REPORTED_STATES = ("scheme", "delivery", "goodput_bps", "report_age_s", "channel_error_db")
# The users' states are averages over 100 frames, and take time to work out.
_FRAMES_PER_STATUS = 32
# Every frame that waits in a buffer was designed for an older channel, so an antenna's holds fewer than this.
_BUFFER_FRAMES = 3
# A scheduler may have one burst in hand, and the next waiting.
_BURSTS_AHEAD = 2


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


class _SlotsMessage(NamedTuple):
    """A Burst Scheduler had `skipped` slots by `frame`. It has `taken` so many frames, `burst_frames` at once."""

    frame: int
    skipped: int
    taken: int
    burst_frames: int
    period_s: float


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
    targets are those of `DesignGoal`, but each user reports its own noise power.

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
        self._server: FeedbackServer | None = None
        # Users report on the frame that they were set up for, whatever the modulation is now.
        self._first_config = config
        # Called with each plan's first index, and the plan. A simulation counts symbol errors by it.
        self.plan_observer: Callable[[int, FramePlan], None] | None = None
        self.on_message("slots", self._note_slots, _slots_of)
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
        self.malformed_reports = 0
        self.uplink_packets = 0
        self._addresses = AddressTable()
        self._packets_for_nobody = 0
        self.complaints: list[str] = []
        self._users_warned_of: set[int] = set()
        self._status: dict[str, Any] = {}
        # Each user's state a few frames ago, for other threads to read.
        self.links: list[dict[str, Any]] = []
        # A frame's packets have left their queues, so it is kept while a lock() interrupts its design.
        self._planned: PlannedFrames | None = None
        self._designed: _Designed | None = None
        # What a Burst Scheduler has taken, and how many frames it takes at a time; 0 until it has said so.
        self._taken = 0
        self._burst_frames = 0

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

    def _note_slots(self, slots: _SlotsMessage) -> None:
        self.station.clock.note(slots.frame, slots.skipped, slots.period_s)
        self._taken = max(self._taken, slots.taken)
        self._burst_frames = slots.burst_frames

    def on_start(self) -> None:
        self._taken = self.frames_done
        self._server = FeedbackServer(self._first_config, self._link.endpoint, self._link.keys)

    def on_stop(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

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
        )

    def _hear_users(self, server: FeedbackServer) -> None:
        self.station.hear(server.poll(), self.frames_done)
        for user, packet in server.uplink:
            self.uplink_packets += 1
            self._addresses.learn(user, packet)
            self.message_port_pub(self._uplink_port, to_pdu({"user": user}, packet))
        if server.malformed and not self.malformed_reports:
            server.complain(f"feedback is being ignored: {server.last_complaint}")
        # The block keeps the counts and the complaints, since each unlock() makes a new server.
        self.malformed_reports += server.malformed
        server.malformed = 0
        while server.complaints:
            complaint = server.complaints.pop(0)
            if complaint not in self.complaints:
                self.complaints.append(complaint)
                warnings.warn(f"Link Transmitter: {complaint}", stacklevel=1)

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
        if self._server:
            self._hear_users(self._server)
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

    def _is_ahead_of_scheduler(self) -> bool:
        """Behind a scheduler the buffer is roomy, so its word holds the queue short."""
        if not self._burst_frames:
            return False
        # Half a plan more covers the time that the next plan takes.
        plan_frames = len(self._designed.reports) if self._designed else 0
        return self.frames_done - self._taken > _BURSTS_AHEAD * self._burst_frames + plan_frames // 2

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._is_ahead_of_scheduler() and self.frames_done != self.frame_limit:
            # The scheduler's next message wakes this block.
            return 0
        return super().run(inputs, outputs)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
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


def _slots_of(message: Any) -> _SlotsMessage:
    fields = fields_of(message, "slots", "frame", "skipped", "period_s")
    return _SlotsMessage(
        frame=checks.whole("frame", fields["frame"]),
        skipped=checks.whole("skipped", fields["skipped"]),
        taken=checks.whole("taken", fields.get("taken", 0)),
        burst_frames=checks.whole("burst_frames", fields.get("burst_frames", 0)),
        period_s=checks.real("period_s", fields["period_s"], positive=True),
    )
