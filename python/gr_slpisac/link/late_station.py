"""A base station that prepares early and precodes late: each frame has a prediction of its own."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.mac.mcs_selection import Grant
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, PrecoderModel
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.plan import FramePlan
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.station import Station
from gr_slpisac.waveform import Constellation, FrameConfig

# Users and rates are held for at most this much of a Doppler cycle. The channel's power then keeps a correlation of
# J0(2 pi * 0.1)^2, or 0.8.
_CYCLES_PER_HOLD = 0.1
# A lead of more cycles than this costs more goodput, through its older CSI, than a few skipped slots do.
_CYCLES_PER_LEAD = 0.03


class _Demand(NamedTuple):
    """All that a choice of users and rates depends on, but for the channel."""

    needs_bytes: tuple[float, ...]
    spare_antennas: float
    precoder: PrecoderModel


class LateStation(Station):
    """For each frame: `prepare` it early. Then, as late as may be, `hear` the reports and take the `newest_channel`.

    Users and rates are held for up to `frames_per_plan` frames. `plan` does both steps, and always for one frame.

    Args:
        config: The frame configuration.
        link: The link's settings.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, make_code: CodeFactory) -> None:
        super().__init__(config, link, make_code)
        self._known: list[int] = []
        # The newest frame's prediction. It has the error of a late one, so the next choice of rates rests on it.
        self._channel = np.zeros((config.num_active, config.num_users, config.num_antennas), complex)
        self._demand: _Demand | None = None
        self._grants: dict[int, Grant] = {}
        # The longest that the present hold may last, and how long it has.
        self._hold_frames = 0
        self._frames_held = 0
        self._is_hold_ended = False
        self._frames_to_keep_modulations = 0
        self._is_idle = False

    def plan_size(self, frame: int) -> int:
        return 1

    def plan(
        self, frame: int, spare_antennas: float, count: int = 1, precoder: PrecoderModel = CONSTANT_MODULUS
    ) -> FramePlan:
        prepared = self.prepare(frame, spare_antennas, precoder)
        return dataclasses.replace(prepared, channel=self.newest_channel(prepared, frame))

    def set_constellations(self, constellations: Sequence[Constellation]) -> None:
        super().set_constellations(constellations)
        self.end_hold()

    def end_hold(self) -> None:
        """Choose users and rates afresh for the next frame."""
        self._is_hold_ended = True

    def start_afresh(self) -> None:
        """The next frame has another goal, and takes over nothing from the one before."""
        self.end_hold()
        self._frames_to_keep_modulations = 0

    def prepare(self, frame: int, spare_antennas: float, precoder: PrecoderModel = CONSTANT_MODULUS) -> FramePlan:
        """Do all that needs no fresh CSI. The plan has the channel of the frame before.

        Args:
            frame: The frame's index.
            spare_antennas: The degrees of freedom that the looks leave for the users.
            precoder: The one that will design it.
        """
        self._follow_users(frame)
        needs_bytes = np.minimum(self._needs_bytes(self._known, 1), self._largest_block_bytes)
        self._is_idle = not self._has_packets()
        demand = _Demand(tuple(needs_bytes.tolist()), spare_antennas, precoder)
        is_held = not self._is_hold_ended and self._frames_held < self._hold_frames and demand == self._demand
        keeps_modulations = True
        if not is_held:
            earlier = _modulations_of(self._grants)
            self._begin_hold(demand)
            # Rates are chosen often for users who move, and mostly leave the modulations as they were.
            keeps_modulations = self._frames_to_keep_modulations > 0 and _modulations_of(self._grants) == earlier
        if not keeps_modulations:
            self._frames_to_keep_modulations = self._link.frames_per_plan
        self._frames_to_keep_modulations -= 1
        self._frames_held += 1
        return self._plan_for(self._grants, self._channel, frame, 1, is_held, keeps_modulations)

    def _begin_hold(self, demand: _Demand) -> None:
        """Choose users and rates."""
        length = self._hold_length()
        # The allocator keeps its time by these. Real traffic, or a scan, may cut every hold short.
        was_cut_short = 0 < self._frames_held < self._hold_frames
        count = min(length, self._frames_held) if was_cut_short else length
        self._turn_to(demand.precoder, count)
        self._grants = self._choose(self._channel, np.array(demand.needs_bytes), demand.spare_antennas, count)
        self._demand = demand
        self._hold_frames = length
        self._frames_held = 0
        self._is_hold_ended = False

    def _has_packets(self) -> bool:
        return any(self.framers[index].waiting_bytes for index in self._known)

    def recall_if_outdated(self) -> bool:
        """Drop the prepared frame if it carries nothing and a packet has come since. If so, `prepare` it again."""
        if not (self._is_idle and self._has_packets()):
            return False
        for index in self._grants:
            self._users[index].arq.recall(1)
        self._is_idle = False
        return True

    def _follow_users(self, frame: int) -> None:
        """Fit the fading models that are due, and give each newcomer a first prediction."""
        known = self._predictable_users()
        fitting_user = frame % self._config.num_users
        for index in known:
            channel = self._users[index].channel
            channel.fit(frame, may_fit=index == fitting_user)
            if index not in self._known:
                self._channel[:, index] = channel.predict_as_fitted(frame)
        for index in set(self._known).difference(known):
            self._channel[:, index] = 0
        self._known = known

    @property
    def tolerable_lead_s(self) -> float:
        """How long before its time a frame may be made. It is 0 unless queues are full: then delay matters most."""
        if not self._demand or max(self._demand.needs_bytes) < self._largest_block_bytes:
            return 0.0
        cycles = self._fastest_doppler_cycles()
        return _CYCLES_PER_LEAD / cycles * self.clock.period_s if cycles else math.inf

    def _hold_length(self) -> int:
        most = self._link.frames_per_plan
        cycles = self._fastest_doppler_cycles()
        return max(int(min(_CYCLES_PER_HOLD / cycles, most)), 1) if cycles else most

    def newest_channel(self, plan: FramePlan, frame: int) -> Array:
        """(carriers, users, antennas), in place of the plan's: predicted from all the reports heard so far.

        Args:
            plan: What `prepare` has just returned.
            frame: The frame's index.
        """
        for index in self._known:
            self._channel[:, index] = self._users[index].channel.predict_as_fitted(frame)
        return self._channel_for_solver(self._channel, plan.served)

    def reported_frames(self) -> dict[int, int]:
        """For each user who is predicted, the index of the frame that its newest report is about."""
        return {index: self._users[index].channel.reported_frame for index in self._known}

    def designed(
        self, plan: FramePlan, user_snr_db: Sequence[Sequence[float]], given_up: Sequence[int], is_met: bool
    ) -> None:
        if plan.is_held and not given_up:
            # The first frame of a hold has stood for all.
            for index, grant in self._grants.items():
                self._users[index].arq.launch(1, grant)
            return
        super().designed(plan, user_snr_db, given_up, is_met)
        if given_up:
            self.end_hold()
            return
        for index, expected in self._grants.items():
            judged = self._users[index].arq.newest_grant
            self._grants[index] = judged
            if judged.slack_db < min(expected.slack_db, 0):
                # More such frames would fail too.
                self.end_hold()


def _modulations_of(grants: dict[int, Grant]) -> dict[int, Constellation]:
    return {user: grant.mcs.constellation for user, grant in grants.items()}
