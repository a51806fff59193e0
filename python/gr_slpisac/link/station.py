"""The base station's side of a link of version 2: it predicts, allots, and learns what arrived."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.errors import InputError
from gr_slpisac.link.csi.prediction import ChannelPredictor
from gr_slpisac.link.csi.reports import HISTORY_FRAMES, ChannelReport
from gr_slpisac.link.mac.allocation import Allocator
from gr_slpisac.link.mac.mcs_selection import Grant
from gr_slpisac.link.mac.packets import make_test_payload
from gr_slpisac.link.mac.plan_size import PlanSize
from gr_slpisac.link.mac.segments import SMALLEST_BLOCK_BYTES, Segment, SegmentQueue
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.modem import Code, Modems
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.users import FramePlan, UserTable
from gr_slpisac.waveform import Constellation, FrameConfig

_REPORTS_BEFORE_SERVICE, _REPORTS_TO_SETTLE = 4, 64
_RECENT_FRAMES = 100
# Of blocks, without retransmission and with it.
_FAILURE_SHARES = (0.008, 0.03)
# Most margins exceed the worst, so a target lies under the effective SNR that it gives.
_TARGET_HEADROOM_DB = 1.5
# Trouble is named once this many recent blocks have gone out, or frames have passed, and under this share arrived.
_JUDGED_FRAMES, _POOR_DELIVERY = 40, 0.5
_ADAPTED_PSK, _ADAPTED_QAM = (2, 4, 8, 16), (16, 64)


@dataclass(slots=True)
class _InFlight:
    frame: int
    grant: Grant
    segments: list[Segment]


class _User:
    """What is known of one user, and what it has yet to answer for."""

    def __init__(self, queue: SegmentQueue, modems: Modems) -> None:
        self.queue, self.modems, self.predictor = queue, modems, ChannelPredictor()
        self.in_flight: deque[_InFlight] = deque()
        # Whether each block arrived, and its frame and its bytes if it did.
        self.outcomes: deque[bool] = deque(maxlen=_RECENT_FRAMES)
        self.arrivals: deque[tuple[int, int]] = deque(maxlen=_RECENT_FRAMES)
        self.scheme: Scheme | None = None
        self.reported_frame, self.noise_power = -1, math.nan
        self.age_slots = self.channel_error_db = math.nan
        self.blocks_sent = self.blocks_decoded = self.bytes_acknowledged = self.frames_left_out = 0


class Station:
    """Again and again: `hear` the reports, `plan` some frames, and say how they were `designed`.

    Args:
        config: The frame configuration.
        link: The link's settings.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, make_code: Callable[[int], Code]) -> None:
        self._config, self._link = config, link
        self.users, self.clock = (
            UserTable(config, link.stale_frames),
            SlotClock(config.frame_length / config.sample_rate_hz),
        )
        # An identity, and not a draw: it must differ from one start to the next whatever the seed.
        session = (os.getpid() + time.time_ns() // 1000) & 0xFFFF
        self.framers = [SegmentQueue(user, session, link.queue_packets) for user in range(config.num_users)]
        self._users = [_User(queue, Modems(config, user, make_code)) for user, queue in enumerate(self.framers)]
        self._block_bytes = np.array([[self._size(Scheme(kind, rate)) for rate in CODE_RATES] for kind in MODULATIONS])
        self._allocator = Allocator(
            self._block_bytes, self._allowed(config.constellations), link.adapt_rate, _FAILURE_SHARES[link.retransmit]
        )
        self._plan_size = PlanSize(link.frames_per_plan)
        self._filler, self._plans, self._active = np.random.default_rng(0), 0, np.flatnonzero(config.active)

    def _size(self, scheme: Scheme) -> int:
        try:
            return self._users[0].modems[scheme].block_bytes
        except InputError:
            return 0

    def _allowed(self, constellations: Sequence[Constellation]) -> Array:
        allowed = np.zeros((len(constellations), *self._block_bytes.shape), bool)
        rate = Fraction(1, 2 if self._link.fec else 1)
        for own, kind in zip(allowed, constellations, strict=True):
            if self._link.adapt_rate:
                kinds = [each.order in (_ADAPTED_QAM if each.qam_order else _ADAPTED_PSK) for each in MODULATIONS]
                own[:] = np.outer(kinds, [self._link.fec or each == 1 for each in CODE_RATES])
            else:
                own[MODULATIONS.index(Scheme.of(kind, rate).constellation), CODE_RATES.index(rate)] = True
            if not (self._block_bytes[own] >= SMALLEST_BLOCK_BYTES).any():
                raise InputError(f"a frame must carry at least {SMALLEST_BLOCK_BYTES} bytes for each user")
        return allowed

    def set_constellations(self, constellations: Sequence[Constellation]) -> None:
        """Change the modulation from the next frame on, unless the rate adapts by itself.

        Args:
            constellations: Each user's.
        """
        self._allocator.allowed = self._allowed(constellations)

    def hear(self, reports: list[ChannelReport], frame: int) -> None:
        """Take the reports that came before a frame is planned.

        Args:
            reports: The users' CSI and acknowledgements.
            frame: The index of that frame.
        """
        # A number that fits no frame so far is an earlier base station's.
        dated = [(report, frame - 1 - (frame - 1 - report.sequence) % self._config.frame_numbers) for report in reports]
        self.users.update([report for report, measured in dated if measured >= 0], frame)
        for report, measured in dated:
            user = self._users[report.user]
            if measured <= user.reported_frame:
                continue
            user.reported_frame, user.noise_power = measured, report.noise_power
            if report.is_fresh:
                channel = report.channel.take(self._active, axis=0)
                user.predictor.add(measured, self.clock.slot(measured), channel, report.error_power)
            while user.in_flight and (back := measured - user.in_flight[0].frame) >= 0:
                bit = 1 << back if back < HISTORY_FRAMES else 0
                self._settle(report.user, bool(report.decoded & bit), bool(report.undisturbed & bit))
        for index in np.flatnonzero(~self.users.served).tolist():
            user = self._users[index]
            while user.in_flight:
                self._settle(index, False, False)
            if user.predictor.reports:
                # It may come back with another clock and another phase.
                user.predictor, user.age_slots, user.channel_error_db = ChannelPredictor(), math.nan, math.nan

    def _settle(self, index: int, is_decoded: bool, is_undisturbed: bool) -> None:
        user = self._users[index]
        sent = user.in_flight.popleft()
        user.outcomes.append(is_decoded)
        if is_decoded or is_undisturbed:
            self._allocator.learn_outcome(index, sent.grant, is_decoded)
        if is_decoded:
            size = sum(segment.end - segment.start for segment in sent.segments)
            user.queue.confirm(sent.segments)
            user.arrivals.append((sent.frame, size))
            user.blocks_decoded, user.bytes_acknowledged = user.blocks_decoded + 1, user.bytes_acknowledged + size
        elif self._link.retransmit:
            user.queue.send_again(sent.segments)

    def plan_size(self, frame: int) -> int:
        """How many frames to plan together.

        Args:
            frame: The index of the first.
        """
        heard = [user.predictor for user in self._users if user.predictor.reports]
        # A newcomer's rate is still being learnt, and each wrong guess costs a whole plan.
        cycles = [each.doppler_cycles if each.reports >= _REPORTS_TO_SETTLE else math.inf for each in heard]
        # Reports that came in a backlog have no model fitted yet.
        fastest = math.inf if any(map(math.isnan, cycles)) else max(cycles, default=0.0)
        return self._plan_size.choose(frame, fastest, self.clock.skipped)

    def plan(self, frame: int, spare_antennas: float, count: int = 1) -> FramePlan:
        """Choose who is served in the next frames, and take their packets.

        Args:
            frame: The index of the first.
            spare_antennas: The degrees of freedom that the looks leave for the users.
            count: The number of frames.
        """
        config, known = self._config, self._predict(frame, count)
        channel, needs_bytes = (
            np.zeros((config.num_active, *config.channel_shape[1:]), complex),
            np.zeros(config.num_users),
        )
        for index, own in known.items():
            self._top_up(index, count)
            channel[:, index], needs_bytes[index] = own, self.framers[index].waiting_bytes / count
        if not needs_bytes.any():
            # While nobody has data, empty blocks keep every user's rate and delivery known.
            needs_bytes[list(known)] = 1
        grants, users = self._allocator.choose(channel, needs_bytes, spare_antennas, count), range(config.num_users)
        left_out = [index for index in users if needs_bytes[index] and index not in grants]
        self._allocator.relax(left_out)

        # Frames for nobody are drawn from their symbols, so these must vary, or the radar's frames would repeat.
        shape, filler = (config.num_users, count, config.num_symbols, config.num_active), MODULATIONS[1]
        symbols = np.empty(shape, np.complex64)
        for index, user in enumerate(self._users):
            user.frames_left_out = user.frames_left_out + count if index in left_out else 0
            if grant := grants.get(index):
                modem, user.scheme = user.modems[grant.mcs], grant.mcs
                blocks = [user.queue.next_block(modem.block_bytes) for _ in range(count)]
                symbols[index] = modem.modulate_all([block for block, _ in blocks])
                user.in_flight += [_InFlight(at, grant, segments) for at, (_, segments) in enumerate(blocks, frame)]
            else:
                symbols[index] = filler.points[0 if grants else self._filler.integers(4, size=shape[1:])]
        served, on_carriers = np.array([index in grants for index in users]), np.zeros(config.channel_shape, complex)
        on_carriers[config.active] = channel * (served / config.sample_amplitude)[:, None]
        return FramePlan(
            on_carriers,
            symbols.transpose(1, 2, 3, 0),
            served,
            tuple(grants[index].mcs.constellation if index in grants else filler for index in users),
            tuple(grants[index].snr_db if index in grants else 0.0 for index in users),
        )

    def _predict(self, frame: int, count: int) -> dict[int, Array]:
        """Each known user's (active subcarriers, antennas) channel in the middle of these frames, over its noise."""
        slot, channels, self._plans = self.clock.slot(frame) + (count - 1) / 2, {}, self._plans + 1
        for index, user in enumerate(self._users):
            if user.predictor.reports >= _REPORTS_BEFORE_SERVICE:
                # Checked against the last frame, the error includes what holding one channel costs.
                # Users take turns at fitting, which takes long.
                may_fit = self._plans % len(self._users) == index
                predicted, error_power = user.predictor.predict(frame + count - 1, slot, may_fit)
                power = mean_power(predicted) * predicted.shape[1] + error_power
                user.age_slots = slot - self.clock.slot(user.reported_frame)
                user.channel_error_db = 10 * math.log10(max(error_power / (power + 1e-300), 1e-40))
                channels[index] = predicted * (user.noise_power + error_power) ** -0.5
        return channels

    def targets_db(self, plan: FramePlan, highest_db: Any) -> tuple[float, ...]:
        """Each user's SNR target for an objective that needs one.

        Args:
            plan: What `plan` returned.
            highest_db: The highest target: one for all users, or (users,).
        """
        reachable_db = np.subtract(plan.snr_db, _TARGET_HEADROOM_DB)
        return tuple(
            np.minimum(reachable_db - max(np.max(reachable_db - highest_db), 0), highest_db).clip(-60).tolist()
        )

    def _top_up(self, index: int, frames: int) -> None:
        queue, length = self.framers[index], self._link.test_packet_bytes
        enough_bytes = frames * int(self._block_bytes.max())
        while length and queue.waiting_bytes < enough_bytes and not queue.is_full:
            queue.offer(make_test_payload(index, queue.queued, length))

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
        for index in np.flatnonzero(plan.served).tolist():
            user = self._users[index]
            planned = [user.in_flight.pop() for _ in user_snr_db][::-1]
            snr_db = -math.inf if index in given_up else sum(each[index] for each in user_snr_db) / len(planned)
            grant = self._allocator.learn_design(index, planned[0].grant, snr_db)
            for sent in planned:
                if index in given_up:
                    user.queue.send_again(sent.segments)
                else:
                    sent.grant, user.blocks_sent = grant, user.blocks_sent + 1
                    user.in_flight.append(sent)

    def troubles(self) -> dict[int, str]:
        """For each user whose data does not arrive, why not."""
        found = {}
        for index, user in enumerate(self._users):
            if user.frames_left_out >= _RECENT_FRAMES:
                found[index] = "is left out, and its packets wait: " + _cause(user)
            elif len(user.outcomes) >= _JUDGED_FRAMES and sum(user.outcomes) < _POOR_DELIVERY * len(user.outcomes):
                found[index] = "decodes under half of its frames: " + _cause(user)
        return found

    def user_states(self) -> list[dict[str, Any]]:
        """For each user: its scheme, and its delivery and goodput over about the last 100 frames."""
        return [self._state(index, user) for index, user in enumerate(self._users)]

    def _state(self, index: int, user: _User) -> dict[str, Any]:
        first = max(user.reported_frame - _RECENT_FRAMES, user.arrivals[0][0] - 1 if user.arrivals else 0)
        span_s = max(self.clock.slot(user.reported_frame) - self.clock.slot(first), 1) * self.clock.period_s
        recent_bytes = sum(size for frame, size in list(user.arrivals) if frame > first)
        return {
            "user": index,
            "scheme": str(user.scheme or "none"),
            "delivery": sum(user.outcomes) / len(user.outcomes) if user.outcomes else math.nan,
            "goodput_bps": 8 * recent_bytes / span_s if self.users.served[index] else 0.0,
            "report_age_frames": user.age_slots,
            "report_age_s": user.age_slots * self.clock.period_s,
            "channel_error_db": user.channel_error_db,
            "doppler_hz": user.predictor.doppler_cycles / self.clock.period_s,
            "blocks_sent": user.blocks_sent,
            "blocks_decoded": user.blocks_decoded,
            "packets_acknowledged": user.queue.acknowledged,
            "packets_waiting": user.queue.queued - user.queue.sent,
            "bytes_acknowledged": user.bytes_acknowledged,
            "bytes_resent": user.queue.resent_bytes,
        }


def _cause(user: _User) -> str:
    if user.channel_error_db > -10:
        return "its channel changes too fast for the age of its reports"
    return "it is too weak, too like another, or under interference"
