"""The base station's end of the data link."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import frame_config, frame_count
from gr_slpisac.blocks.core.inbox import EVERY
from gr_slpisac.blocks.core.messages import bytes_of
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.blocks.transmit.precoding import PrecodingBlock
from gr_slpisac.design import DesignGoal, Problem, SolverOptions
from gr_slpisac.link import AutomaticTarget, FeedbackServer, Framer, LinkSettings, Modem, UserTable
from gr_slpisac.link.modem import Uncoded
from gr_slpisac.link.packets import make_test_payload
from gr_slpisac.link.settings import check_link_frame
from gr_slpisac.waveform import Calibration, FrameConfig


def link_config(config: FrameConfig | None) -> FrameConfig:
    """A link block's first argument. None stands for the paper's frame in the link layout."""
    config = FrameConfig(layout="link") if config is None else frame_config(config)
    check_link_frame(config)
    return config


def link_modem(config: FrameConfig, user: int, link: LinkSettings) -> Modem:
    return Modem(config, user, ConvolutionalCode if link.fec else Uncoded)


class LinkTransmitter(PrecodingBlock):
    """Takes packets for each user, and precodes them for the channels that the users report.

    Message inputs `packets0`, `packets1` and so on take PDUs. Packets wait while their user is not served.
    With no user, frames still go out, for sounding and for the radar. Outputs are the precoder's, and the
    targets are those of `DesignGoal`. Each user reports its own noise power.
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
    ) -> None:
        config, link = link_config(config), link or LinkSettings()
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
        # Every frame that waits in a buffer was designed for an older channel.
        super().__init__(
            "Link Transmitter", config, [], goal, options or SolverOptions(isl_db=-60), calibration, max_batch=1
        )
        self._link, self.frame_limit = link, frame_count(frames)
        self._modems = [link_modem(config, user, link) for user in range(config.num_users)]
        self._server: FeedbackServer | None = None
        # Users report on the frame that they were set up for, whatever the modulation is now.
        self._first_config, self._next = config, (config, self._modems)
        # Called with each frame's index, its (symbols, active subcarriers, users) symbols and who is served.
        self.observer: Callable[[int, Array, Array], None] | None = None
        # GRC leaves the number off a port of which there is only one.
        self.packet_ports = [f"packets{user if config.num_users > 1 else ''}" for user in range(config.num_users)]
        for user, port in enumerate(self.packet_ports):
            self.on_message(port, functools.partial(self._offer, user), bytes_of, max(EVERY, link.queue_packets))
        self.on_reset()

    def on_reset(self) -> None:
        super().on_reset()
        link = self._link
        self.framers = [Framer(user, modem.block_bytes, link.queue_packets) for user, modem in enumerate(self._modems)]
        self.users, self._automatic = UserTable(self.config, link.stale_frames), AutomaticTarget(self.config)
        self.malformed_reports = 0
        # A frame's packets have left their queues, so it is kept while a lock() interrupts its design.
        self._unsent: tuple[DesignGoal, Problem] | None = None

    @keeps_old_value
    def set_modulation(self, psk_order: Any = 4, qam_order: Any = 0) -> None:
        """From the next frame on. The frame does not say so: each User Receiver must be told too."""
        self.check(config := self.config.with_modulation(psk_order, qam_order), self.goal)
        modems = [link_modem(config, user, self._link) for user in range(config.num_users)]
        for modem in modems:
            # Refuses a block that is too short for packets.
            Framer(0, modem.block_bytes)
        self._next = (config, modems)

    def _offer(self, user: int, payload: bytes) -> None:
        self.framers[user].offer(payload)

    def on_start(self) -> None:
        self._server = FeedbackServer(self._first_config, self._link.endpoint, self._link.keys)

    def on_stop(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

    def summary(self) -> dict[str, Any]:
        return {
            "packets_sent": sum(framer.sent for framer in self.framers),
            "packets_dropped": sum(framer.dropped for framer in self.framers),
            "messages_dropped": self.messages_dropped,
            "packets_sent_by_user": [framer.sent for framer in self.framers],
            "users_served": self.users.served.tolist(),
            "user_joins": self.users.joins.tolist(),
            "user_drops": self.users.drops.tolist(),
            "malformed_reports": self.malformed_reports,
        }

    def _hear_users(self, server: FeedbackServer) -> None:
        self.users.update(server.poll(), self.frames_done)
        if server.malformed and not self.malformed_reports:
            warnings.warn(f"Link Transmitter: feedback is being ignored: {server.last_complaint}", stacklevel=1)
        self.malformed_reports, server.malformed = self.malformed_reports + server.malformed, 0

    def _symbols(self, user: int, served: bool) -> Array:
        framer, modem, length = self.framers[user], self._modems[user], self._link.test_packet_bytes
        while served and length and framer.waiting_bytes < modem.block_bytes and not framer.is_full:
            framer.offer(make_test_payload(user, framer.queued, length))
        return modem.modulate(framer.next_block() if served else bytes(modem.block_bytes))

    def _next_problem(self) -> tuple[DesignGoal, Problem]:
        self.config, self._modems = self._next
        for framer, modem in zip(self.framers, self._modems, strict=True):
            framer.resize(modem.block_bytes)
        if self._server:
            self._hear_users(self._server)
        automatic, served, goal = self._link.automatic_snr, self.users.served, self.goal.at_frame(self.frames_done)
        has_target = self.options.objective == "margin"
        channel = self.users.channel(count_errors=automatic or not has_target)
        if automatic and has_target:
            goal = dataclasses.replace(goal, snr_target_db=self._automatic.target_db(channel, goal.snr_target_db))
        symbols = np.stack([self._symbols(user, is_served) for user, is_served in enumerate(served)], axis=-1)
        if self.observer:
            self.observer(self.frames_done, symbols, served)
        return goal, self.problem(goal, channel, symbols[None], served)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        goal, problem = self._unsent = self._unsent or self._next_problem()
        designs, served, self._unsent = self.design(problem), problem.served_mask, None
        if served.any():
            self._automatic.learn(designs.reports[0].status == "met")
        return self.transmit(
            problem, designs, self.frames_done + 1 == self.frame_limit, goal, users_served=int(served.sum())
        )
