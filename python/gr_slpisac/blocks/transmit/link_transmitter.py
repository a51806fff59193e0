"""The base station's end of the data link."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypedDict

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import frame_config, frame_count
from gr_slpisac.blocks.core.inbox import EVERY
from gr_slpisac.blocks.core.messages import bytes_of, to_pdu
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.blocks.transmit.feedback_desk import FeedbackDesk
from gr_slpisac.blocks.transmit.late_maker import LateMaker
from gr_slpisac.blocks.transmit.planned_maker import PlannedMaker
from gr_slpisac.blocks.transmit.precoding import PrecodingBlock
from gr_slpisac.blocks.transmit.scheduler_pace import SlotsMessage, slots_of
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.link import LinkSettings, Modem
from gr_slpisac.link.csi.age import CsiAge
from gr_slpisac.link.mac.addresses import AddressTable
from gr_slpisac.link.phy.coding import Uncoded
from gr_slpisac.link.plan import FramePlan, UserState
from gr_slpisac.link.versions import check_link_frame, protocol_of
from gr_slpisac.scenario.link_frames import FIXED_SESSION, LinkFrames
from gr_slpisac.waveform import FrameConfig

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
        self._frames = LinkFrames(self.config, self._link, self.options, ConvolutionalCode, is_live=True)
        self.station = self._frames.station
        self.framers = self.station.framers
        self.users = self.station.users
        self._desk = FeedbackDesk(self._first_config, self._link, self._pass_uplink)
        maker_type = LateMaker if self._frames.precodes_late else PlannedMaker
        self._maker = maker_type(self, self._frames, self._desk, self._show_plan)
        self.ages = self._maker.ages
        self._addresses = AddressTable()
        self._packets_for_nobody = 0

    def use_fixed_session(self) -> None:
        """Keep the clock's time out of the first run's blocks. Its users must not have heard an earlier run."""
        self._frames.set_session(FIXED_SESSION)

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
        self._maker.pace.note(slots)

    def _show_plan(self, first_frame: int, plan: FramePlan) -> None:
        if self.plan_observer:
            self.plan_observer(first_frame, plan)

    def on_start(self) -> None:
        self._maker.start()

    def on_stop(self) -> None:
        self._maker.stop()

    @property
    def links(self) -> list[dict[str, Any]]:
        """Each user's state a few frames ago. Any thread may read it."""
        return self._maker.status.links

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

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self.frames_done == self.frame_limit or self._maker.get_ready():
            return super().run(inputs, outputs)
        # The scheduler's next message wakes this block.
        return 0

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        return self._maker.make(count)
