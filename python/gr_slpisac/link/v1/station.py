"""The base station's side of a link of version 1: each user's newest report holds, and nothing is acknowledged."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, PrecoderModel
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.phy.coding import CodeFactory, Uncoded
from gr_slpisac.link.phy.modem import Modem
from gr_slpisac.link.plan import FramePlan, UserState
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.users import UserTable
from gr_slpisac.link.v1.packets import Framer, check_block_size
from gr_slpisac.link.v1.target import AutomaticTarget
from gr_slpisac.waveform import Constellation, FrameConfig

# The reports' count steps back once when a user starts again. So many steps back mean two users with one index,
_STEPS_BACK_TO_BE_SURE = 4
# if they come within so many frames.
_STEPS_BACK_WINDOW_FRAMES = 50


class _ReportCount:
    """Watches the sequence numbers of one user's reports."""

    def __init__(self) -> None:
        self._newest = 0
        self._steps_back_at: list[int] = []

    def add(self, sequence: int, frame: int) -> None:
        recent = [each for each in self._steps_back_at if each > frame - _STEPS_BACK_WINDOW_FRAMES]
        self._steps_back_at = recent[-_STEPS_BACK_TO_BE_SURE:]
        if sequence <= self._newest:
            self._steps_back_at.append(frame)
        self._newest = sequence

    @property
    def has_two_senders(self) -> bool:
        return len(self._steps_back_at) >= _STEPS_BACK_TO_BE_SURE


class Version1Station:
    """It has the methods of `Station`, but plans one frame at a time.

    Args:
        config: The frame configuration.
        link: The link's settings.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
        counts_errors: Each user's channel error counts as noise.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, make_code: CodeFactory, counts_errors: bool) -> None:
        self._config = config
        self._link = link
        self._counts_errors = counts_errors
        self._make_code = make_code if link.fec else Uncoded
        self.users = UserTable(config, link.stale_frames)
        self.automatic = AutomaticTarget(config)
        self.clock = SlotClock(config.frame_length / config.sample_rate_hz)
        self.set_constellations(config.constellations)
        self.framers = [Framer(user, modem.block_bytes, link.queue_packets) for user, modem in enumerate(self._modems)]
        self._report_counts = [_ReportCount() for _ in range(config.num_users)]
        # Frames for nobody are drawn from their symbols, so these must vary, or the radar's frames would repeat.
        self._filler_rng = np.random.default_rng(0)

    def set_constellations(self, constellations: Sequence[Constellation]) -> None:
        psk_orders = tuple(each.psk_order for each in constellations)
        qam_orders = tuple(each.qam_order for each in constellations)
        config = self._config.with_modulation(psk_orders, qam_orders)
        modems = [Modem(config, user, self._make_code) for user in range(config.num_users)]
        for modem in modems:
            check_block_size(modem.block_bytes)
        self._modems = modems

    def hear(self, reports: list[ChannelReport], frame: int) -> None:
        self.users.update(reports, frame)
        for report in reports:
            self._report_counts[report.user].add(report.sequence, frame)

    def plan_size(self, frame: int) -> int:
        return 1

    def plan(
        self, frame: int, spare_antennas: float, count: int = 1, precoder: PrecoderModel = CONSTANT_MODULUS
    ) -> FramePlan:
        # Another thread may change the modulation meanwhile.
        modems = self._modems
        served = self.users.served
        symbols = []
        for user, modem in enumerate(modems):
            block = self._next_block(user, modem.block_bytes, served[user])
            symbols.append(modem.modulate_all([block]))
        return FramePlan(
            channel=self.users.channel(self._counts_errors),
            symbols=np.stack(symbols, axis=-1),
            served=served,
            constellations=tuple(modem.constellation for modem in modems),
        )

    def _next_block(self, user: int, block_bytes: int, is_served: bool) -> bytes:
        framer = self.framers[user]
        framer.resize(block_bytes)
        if not is_served:
            return self._filler_rng.bytes(block_bytes)
        framer.fill_with_test_packets(self._link.test_packet_bytes, block_bytes)
        return framer.next_block()

    def targets_db(self, plan: FramePlan, highest_db: Any) -> Any:
        return self.automatic.own_targets_db(plan.channel, highest_db)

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
            for user, count in enumerate(self._report_counts)
            if count.has_two_senders
        }

    def user_states(self) -> list[UserState]:
        """Version 1 does not learn what arrives."""
        return []
