"""The base station's side of a link of version 1: each user's newest report holds, and nothing is acknowledged."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.mac.packets import make_test_payload
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.phy.modem import Code, Modem, Uncoded
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.users import AutomaticTarget, FramePlan, UserTable
from gr_slpisac.link.v1.packets import Framer
from gr_slpisac.waveform import Constellation, FrameConfig

# A user that starts again steps back once. Two with one index do so all the time.
_STEPS_BACK, _STEPS_WITHIN_FRAMES = 4, 50


class PlainStation:
    """It has the methods of `Station`, but plans one frame at a time.

    With `counts_errors`, each user's channel error counts as noise.
    """

    def __init__(
        self, config: FrameConfig, link: LinkSettings, make_code: Callable[[int], Code], counts_errors: bool
    ) -> None:
        self._config, self._link, self._counts_errors = config, link, counts_errors
        self._make_code = make_code if link.fec else Uncoded
        self.users, self.automatic = UserTable(config, link.stale_frames), AutomaticTarget(config)
        self.clock = SlotClock(config.frame_length / config.sample_rate_hz)
        self.set_constellations(config.constellations)
        self.framers = [Framer(user, modem.block_bytes, link.queue_packets) for user, modem in enumerate(self._modems)]
        # Frames for nobody are drawn from their symbols, so these must vary, or the radar's frames would repeat.
        self._filler = np.random.default_rng(0)
        self._sequences = [0] * config.num_users
        self._steps_back: list[list[int]] = [[] for _ in range(config.num_users)]

    def set_constellations(self, constellations: Sequence[Constellation]) -> None:
        psk_order, qam_order = zip(*((each.psk_order, each.qam_order) for each in constellations), strict=True)
        config = self._config.with_modulation(psk_order, qam_order)
        modems = [Modem(config, user, self._make_code) for user in range(config.num_users)]
        for modem in modems:
            # Refuses a block that is too short for packets.
            Framer(0, modem.block_bytes)
        self._modems = modems

    def hear(self, reports: list[ChannelReport], frame: int) -> None:
        self.users.update(reports, frame)
        for report in reports:
            recent = [each for each in self._steps_back[report.user] if each > frame - _STEPS_WITHIN_FRAMES]
            self._steps_back[report.user] = recent[-_STEPS_BACK:] + [frame] * (
                report.sequence <= self._sequences[report.user]
            )
            self._sequences[report.user] = report.sequence

    def plan_size(self, frame: int) -> int:
        return 1

    def plan(self, frame: int, spare_antennas: float, count: int = 1) -> FramePlan:
        modems, served = self._modems, self.users.served
        symbols = np.stack(
            [each.modulate_all([self._block(user, each, served[user])]) for user, each in enumerate(modems)], -1
        )
        return FramePlan(
            self.users.channel(self._counts_errors), symbols, served, tuple(modem.constellation for modem in modems)
        )

    def targets_db(self, plan: FramePlan, highest_db: Any) -> Any:
        return self.automatic.own_targets_db(plan.channel, highest_db)

    def _block(self, user: int, modem: Modem, served: bool) -> bytes:
        framer, length = self.framers[user], self._link.test_packet_bytes
        framer.resize(modem.block_bytes)
        while served and length and framer.waiting_bytes < modem.block_bytes and not framer.is_full:
            framer.offer(make_test_payload(user, framer.queued, length))
        return framer.next_block() if served else self._filler.bytes(modem.block_bytes)

    def designed(
        self, plan: FramePlan, user_snr_db: Sequence[Sequence[float]], given_up: Sequence[int], is_met: bool
    ) -> None:
        if plan.served.any():
            self.automatic.learn(is_met)
        for user in given_up:
            if plan.served[user]:
                self.framers[user].take_back()

    def troubles(self) -> dict[int, str]:
        return {
            user: "has two receivers, whose reports mix; give each its own index"
            for user, steps in enumerate(self._steps_back)
            if len(steps) >= _STEPS_BACK
        }

    def user_states(self) -> list[dict[str, Any]]:
        """Version 1 does not learn what arrives."""
        return []
