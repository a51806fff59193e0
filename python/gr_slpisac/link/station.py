"""The base station's side of a link of version 2: it predicts, allots, and learns what arrived."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.csi.user_channel import UserChannel
from gr_slpisac.link.mac.allocation import Allocator
from gr_slpisac.link.mac.arq import ArqSender
from gr_slpisac.link.mac.mcs_selection import Grant
from gr_slpisac.link.mac.mcs_table import allowed_mcs, block_sizes
from gr_slpisac.link.mac.plan_size import PlanSize
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, PrecoderModel
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.phy.mcs import QPSK
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.link.plan import LOWEST_TARGET_DB, FramePlan, UserState
from gr_slpisac.link.served_user import ServedUser
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.users import UserTable
from gr_slpisac.waveform import Constellation, FrameConfig

# Without ARQ a block that fails loses its packets, so under 1% may.
_BLER_TARGET = 0.008
# With ARQ it costs only its airtime.
_BLER_TARGET_WITH_ARQ = 0.03
# Until so many reports are in, a newcomer's MCS is still being learnt, and each wrong guess would cost a whole plan.
_REPORTS_TO_SETTLE = 64
# Most margins exceed the worst, so a target lies under the effective SNR that it gives.
_TARGET_HEADROOM_DB = 1.5
# Enough to switch to and fro among the kinds. A slider on the peak's limit makes a new one at each move.
_MOST_REMEMBERED_PRECODERS = 4


class Station:
    """Again and again: `hear` the reports, `plan` some frames, and say how they were `designed`.

    `framers` has each user's queue, to which packets are offered. `users` says who is heard from, and `clock` takes
    the radio's word of the slots that it skipped.

    Args:
        config: The frame configuration.
        link: The link's settings.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, make_code: CodeFactory) -> None:
        self._config = config
        self._link = link
        self.users = UserTable(config, link.stale_frames)
        self.clock = SlotClock(config.frame_length / config.sample_rate_hz)
        session = _new_session()
        self.framers = [SegmentQueue(index, session, link.queue_packets) for index in range(config.num_users)]
        self._users = [
            ServedUser(
                index=index,
                clock=self.clock,
                channel=UserChannel(self.clock, np.flatnonzero(config.active)),
                arq=ArqSender(queue, link.retransmit),
                modems=Modems(config, index, make_code),
            )
            for index, queue in enumerate(self.framers)
        ]

        self._block_bytes = block_sizes(self._users[0].modems)
        self._largest_block_bytes = int(self._block_bytes.max())
        self._allowed = self._allowed_mcs(config.constellations)
        # The newest plan's, and one for each recent precoder, in the order of their last use.
        self._allocator = self._new_allocator(CONSTANT_MODULUS)
        self._allocators = {CONSTANT_MODULUS: self._allocator}
        self._plan_size = PlanSize(link.frames_per_plan)
        self._plans = 0
        self._active_carriers = np.flatnonzero(config.active)
        self._filler_rng = np.random.default_rng(0)

    def set_constellations(self, constellations: Sequence[Constellation]) -> None:
        """Change the modulation from the next frame on, unless the rate adapts by itself.

        Args:
            constellations: Each user's.
        """
        self._allowed = self._allowed_mcs(constellations)

    def _allowed_mcs(self, constellations: Sequence[Constellation]) -> dict[bool, Array]:
        """By whether the precoder has a constant modulus."""
        return {each: allowed_mcs(self._link, constellations, self._block_bytes, each) for each in (True, False)}

    def _new_allocator(self, precoder: PrecoderModel) -> Allocator:
        link = self._link
        allowed = self._allowed[precoder.has_constant_modulus]
        bler_target = link.bler_target or (_BLER_TARGET_WITH_ARQ if link.retransmit else _BLER_TARGET)
        return Allocator(self._block_bytes, allowed, link.adapt_rate, bler_target, precoder)

    def _turn_to(self, precoder: PrecoderModel, count: int) -> None:
        """Each precoder has its own gaps and OLLA offsets, so a switch need not unlearn the other's."""
        allocators = self._allocators
        self._allocator = allocators.pop(precoder) if precoder in allocators else self._new_allocator(precoder)
        self._allocator.allowed = self._allowed[precoder.has_constant_modulus]
        for other in allocators.values():
            other.rest(count)
        allocators[precoder] = self._allocator
        if len(allocators) > _MOST_REMEMBERED_PRECODERS:
            del allocators[next(iter(allocators))]

    def hear(self, reports: list[ChannelReport], frame: int) -> None:
        """Take the reports that came before a frame is planned.

        Args:
            reports: The users' CSI and acknowledgements.
            frame: The index of that frame.
        """
        heard = []
        for report in reports:
            measured_frame = self._frame_with_number(report.sequence, before=frame)
            # A number that fits no frame so far is an earlier base station's.
            if measured_frame >= 0:
                heard.append(report)
                self._take_report(report, measured_frame)
        self.users.update(heard, frame)
        for user, is_present in zip(self._users, self.users.served, strict=True):
            if not is_present:
                user.arq.fail_all()
                user.channel.forget()

    def _frame_with_number(self, number: int, before: int) -> int:
        """The index of the newest frame that carried this number, which wraps around."""
        newest = before - 1
        return newest - (newest - number) % self._config.frame_numbers

    def _take_report(self, report: ChannelReport, measured_frame: int) -> None:
        user = self._users[report.user]
        if measured_frame <= user.channel.reported_frame:
            return
        if measured_frame - user.channel.reported_frame > self._config.frame_numbers:
            # A user cannot count the turns of the numbers that it missed, so its history may be an earlier turn's.
            report = replace(report, decoded=report.decoded & 1, undisturbed=report.undisturbed & 1)
        user.channel.add(report, measured_frame)
        for outcome in user.arq.acknowledge(report, measured_frame):
            # A block may have gone out before a switch.
            allocator = self._allocators.get(outcome.grant.precoder)
            if allocator:
                allocator.learn_outcome(report.user, outcome.grant, outcome.is_decoded)

    def plan_size(self, frame: int) -> int:
        """How many frames to plan together.

        Args:
            frame: The index of the first.
        """
        return self._plan_size.choose(frame, self._fastest_doppler_cycles(), self.clock.skipped)

    def _fastest_doppler_cycles(self) -> float:
        """For each frame period. It is infinite while some user is new."""
        fastest_cycles = 0.0
        for user in self._users:
            predictor = user.channel.predictor
            if not predictor.reports:
                continue
            # Reports that came in a backlog have no model fitted yet.
            is_known = predictor.reports >= _REPORTS_TO_SETTLE and not math.isnan(predictor.doppler_cycles)
            fastest_cycles = max(fastest_cycles, predictor.doppler_cycles if is_known else math.inf)
        return fastest_cycles

    def plan(
        self, frame: int, spare_antennas: float, count: int = 1, precoder: PrecoderModel = CONSTANT_MODULUS
    ) -> FramePlan:
        """Choose who is served in the next frames, and take their packets.

        Args:
            frame: The index of the first.
            spare_antennas: The degrees of freedom that the looks leave for the users.
            count: The number of frames.
            precoder: The one that will design them.
        """
        self._turn_to(precoder, count)
        known = self._predictable_users()
        channel = self._predict(known, frame, count)
        grants = self._choose(channel, self._needs_bytes(known, count), spare_antennas, count)
        return self._plan_for(grants, channel, frame, count)

    def _predictable_users(self) -> list[int]:
        return [user.index for user in self._users if user.channel.is_predictable]

    def _choose(self, channel: Array, needs_bytes: Array, spare_antennas: float, count: int) -> dict[int, Grant]:
        grants = self._allocator.choose(channel, needs_bytes, spare_antennas, count)
        self._note_left_out(needs_bytes, grants, count)
        return grants

    def _plan_for(
        self,
        grants: dict[int, Grant],
        channel: Array,
        frame: int,
        count: int,
        is_held: bool = False,
        keeps_modulations: bool = False,
    ) -> FramePlan:
        num_users = self._config.num_users
        served = np.zeros(num_users, bool)
        constellations = [QPSK] * num_users
        snrs_db = [0.0] * num_users
        for index, grant in grants.items():
            served[index] = True
            constellations[index] = grant.mcs.constellation
            snrs_db[index] = grant.snr_db
        return FramePlan(
            channel=self._channel_for_solver(channel, served),
            symbols=self._fill_frames(grants, frame, count),
            served=served,
            constellations=tuple(constellations),
            snr_db=tuple(snrs_db),
            is_held=is_held,
            keeps_modulations=keeps_modulations,
        )

    def _predict(self, known: list[int], frame: int, count: int) -> Array:
        """(active subcarriers, users, antennas), for a noise power of 1; zero for users who are not known."""
        config = self._config
        self._plans += 1
        # Users take turns at fitting their fading models, which takes long.
        fitting_user = self._plans % config.num_users
        channel = np.zeros((config.num_active, config.num_users, config.num_antennas), complex)
        for index in known:
            channel[:, index] = self._users[index].channel.predict(frame, count, may_fit=index == fitting_user)
        return channel

    def _needs_bytes(self, known: list[int], count: int) -> Array:
        """(users,): what each has to send in each of `count` frames."""
        needs_bytes = np.zeros(self._config.num_users)
        for index in known:
            queue = self.framers[index]
            queue.fill_with_test_packets(self._link.test_packet_bytes, count * self._largest_block_bytes)
            needs_bytes[index] = queue.waiting_bytes / count
        if not needs_bytes.any():
            # While nobody has data, empty blocks keep every user's rate and delivery known.
            needs_bytes[known] = 1
        return needs_bytes

    def _note_left_out(self, needs_bytes: Array, grants: dict[int, Grant], count: int) -> None:
        left_out = []
        for index, user in enumerate(self._users):
            if needs_bytes[index] and index not in grants:
                left_out.append(index)
                user.frames_left_out += count
            else:
                user.frames_left_out = 0
        self._allocator.relax(left_out)

    def _fill_frames(self, grants: dict[int, Grant], frame: int, count: int) -> Array:
        """(frames, symbols, active subcarriers, users): the next blocks of the users who are served, and filler."""
        config = self._config
        shape = (count, config.num_symbols, config.num_active)
        symbols = np.empty((config.num_users, *shape), np.complex64)
        for index, user in enumerate(self._users):
            if index in grants:
                grant = grants[index]
                user.mcs = grant.mcs
                modem = user.modems[grant.mcs]
                blocks = [user.arq.take_block(each, grant, modem.block_bytes) for each in range(frame, frame + count)]
                symbols[index] = modem.modulate_all(blocks)
            elif grants:
                # The solver never sees these.
                symbols[index] = QPSK.points[0]
            else:
                # Frames for nobody are drawn from their symbols, so these must vary, or the radar's would repeat.
                symbols[index] = QPSK.points[self._filler_rng.integers(QPSK.order, size=shape)]
        return symbols.transpose(1, 2, 3, 0)

    def _channel_for_solver(self, channel: Array, served: Array) -> Array:
        """(carriers, users, antennas), for samples in square-root watts; zero for users who are not served."""
        config = self._config
        scales = np.where(served, 1 / config.sample_amplitude, 0.0)
        on_all_carriers = np.zeros(config.channel_shape, complex)
        on_all_carriers[self._active_carriers] = channel * scales[:, None]
        return on_all_carriers

    def targets_db(self, plan: FramePlan, highest_db: Any) -> tuple[float, ...]:
        """Each user's SNR target for an objective that needs one.

        Args:
            plan: What `plan` returned.
            highest_db: The highest target: one for all users, or (users,).
        """
        reachable_db = np.subtract(plan.snr_db, _TARGET_HEADROOM_DB)
        # All are lowered alike, which keeps their margins equal.
        excess_db = max(np.max(reachable_db - highest_db), 0)
        targets_db = np.minimum(reachable_db - excess_db, highest_db)
        return tuple(targets_db.clip(LOWEST_TARGET_DB).tolist())

    def designed(
        self, plan: FramePlan, user_snr_db: Sequence[Sequence[float]], given_up: Sequence[int], is_met: bool
    ) -> None:
        """Take what the solver reached for the newest plan.

        Args:
            plan: That plan.
            user_snr_db: (frames, users), the SNRs reached.
            given_up: The users who were given up. Their packets wait.
            is_met: Whether every frame met its goal. Only the station of link version 1 uses it.
        """
        count = len(user_snr_db)
        for index in np.flatnonzero(plan.served).tolist():
            arq = self._users[index].arq
            if index in given_up:
                self._allocator.learn_design(index, arq.newest_grant, -math.inf)
                arq.recall(count)
            else:
                mean_snr_db = sum(by_user[index] for by_user in user_snr_db) / count
                grant = self._allocator.learn_design(index, arq.newest_grant, mean_snr_db)
                arq.launch(count, grant)

    def excuse(self, user: int, frames: int) -> None:
        """Let no block that fails lower a user's rate, until some frames after the newest plan.

        Args:
            user: The index of one whom that plan serves.
            frames: How many.
        """
        self._users[user].arq.excuse(frames)

    def troubles(self) -> dict[int, str]:
        """For each user whose data does not arrive, why not."""
        return {user.index: trouble for user in self._users if (trouble := user.trouble())}

    def user_states(self) -> list[UserState]:
        """For each user: its MCS, and its delivery and goodput over about the last 100 frames."""
        return [user.state(is_present) for user, is_present in zip(self._users, self.users.served, strict=True)]


def _new_session() -> int:
    """An identity, and not a draw: it must differ from one start to the next whatever the seed."""
    return (os.getpid() + time.time_ns() // 1000) & 0xFFFF
