"""The Burst Scheduler block."""

import contextlib
import math
from typing import Any, TypedDict

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import FRAME_START, LAST_FRAME, PRECODES_LATE, to_message
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.errors import DesignCancelled, InputError
from gr_slpisac.radio.asking import Asker
from gr_slpisac.radio.device_clock import DeviceClock
from gr_slpisac.radio.late_lead import LateLead
from gr_slpisac.radio.lead import Lead
from gr_slpisac.radio.ledger import BurstLedger
from gr_slpisac.radio.protocol import PhysicalRadio, Radio, radio_behind
from gr_slpisac.radio.timing import BURST_LENGTH, TX_TIME, BurstPlan, time_tag
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

# A source with several channels starts 0.1 s after the flowgraph does, and must be listening by then.
_FIRST_BURST_DELAY_S = 0.15
# The Echo Aligner takes bursts several at a time, so the buffers hold this much more than the lead.
_SPARE_BURSTS = 4
_SPARE_S = 0.03
# Bursts go to the sink together to save calls, but never more than fit in a third of the lead.
_MOST_TOGETHER = 4
_TOGETHER_IN_A_LEAD = 3
# A Link Transmitter's plan of 8 frames, beside the bursts that go together.
_INPUT_ROOM_FRAMES = 8 + _MOST_TOGETHER
# A slot this far beyond its lead means that somebody has set the device's time.
_IMPLAUSIBLE_WAIT_S = 5.0


class SchedulerSummary(TypedDict):
    """Counts so far, and the present lead."""

    bursts: int
    skipped_slots: int
    clipped_tx_bursts: int
    lead_s: float
    users_prepared: bool


class BurstScheduler(FrameBlock):
    """Turns frames into whole, padded bursts with a length tag and `tx_time`, on a regular schedule.

    - Stream inputs: each antenna's frames.
    - Stream outputs: each antenna's bursts. Output 0 has the `burst_length` and `tx_time` tags.
    - Message output: `slots`, which tells a Link Transmitter of skipped slots, so that it knows when each frame is on
      the air. One that precodes late is also asked for each burst, a lead before its slot. On the wall clock, this
      module's blocks then share one core, but for any that has a core affinity of its own.

    A frame that is not ready skips its slot, and later slots keep their times. `skipped_slots` and `clipped_bursts`
    count what went wrong. Bursts that would touch leave out their first three samples.

    Args:
        config: The frame configuration. None is the paper's.
        radio: The mode, period, lead and padding; None is the defaults. With `adapt_lead`, up to four bursts that are
            ready go to the sink together, and `slots` also says how many frames have been taken, so that few wait in
            between.
        usrp: The sink whose clock rules, or a function that returns it. It is needed by the start.
    """

    def __init__(self, config: FrameConfig | None = None, radio: RadioSettings | None = None, usrp: Any = None) -> None:
        config = frame_config(config)
        radio = radio or RadioSettings()
        plan = BurstPlan.of(config, radio)
        antennas = config.num_antennas
        together = _bursts_together(plan) if radio.adapt_lead else 1
        inputs = [Port(plan.frames * plan.frame_length)] * antennas
        super().__init__("Burst Scheduler", inputs, [Port(plan.sent_length)] * antennas, max_batch=together)
        self.plan = plan
        self._rate_hz = config.sample_rate_hz
        self._usrp = usrp
        self._adapts_lead = radio.adapt_lead
        self._radio: Radio = PhysicalRadio()
        self._size_buffers(antennas, together)
        self._bursts = np.zeros((antennas, together, plan.length), np.complex64)
        self._slots_port = self.add_message_output("slots")
        self.on_reset()

    def _size_buffers(self, antennas: int, together: int) -> None:
        plan = self.plan
        # The device holds few samples, so bursts wait out most of their lead here.
        waiting_bursts = round(plan.lead + _SPARE_S * self._rate_hz) // plan.period + _SPARE_BURSTS + together
        limits.check_size("the bursts within lead_s", waiting_bursts * plan.length * antennas)
        for port in range(antennas):
            self.set_min_output_buffer(port, waiting_bursts * plan.length)
        if self._adapts_lead:
            # GNU Radio sizes the buffers upstream by this, and a Link Transmitter then hands over a whole plan at once.
            self.set_relative_rate(plan.sent_length, max(plan.frames, _INPUT_ROOM_FRAMES) * plan.frame_length)

    def on_reset(self) -> None:
        self.skipped_slots = 0
        self.clipped_bursts = 0
        self.lead: Lead | LateLead = Lead(self.plan.lead, self._rate_hz, self._adapts_lead)
        self.ledger = BurstLedger(self.plan.sent_length, self._rate_hz)
        self._last_slot: int | None = None
        self._slot_after_pause = 0
        self._skipped_told: int | None = None
        self._frames_taken = 0
        self._asker = Asker(self.plan, self._rate_hz)

    def on_start(self) -> None:
        usrp = self._usrp() if callable(self._usrp) else self._usrp
        if not hasattr(usrp, "get_time_now"):
            raise InputError("it needs the USRP sink, to read the device's time")
        self._radio = radio_behind(usrp)
        self._clock = DeviceClock(usrp, self._rate_hz)
        self._asker.start(self._clock, self._radio)

    def on_stop(self) -> None:
        self._radio.expect_burst(None)

    def summary(self) -> SchedulerSummary:
        """Counts of bursts, skipped slots and clipped bursts so far, and the present lead in seconds."""
        return SchedulerSummary(
            bursts=self.frames_done,
            skipped_slots=self.skipped_slots,
            clipped_tx_bursts=self.clipped_bursts,
            lead_s=self.lead.samples / self._rate_hz,
            users_prepared=self._radio.plays_users,
        )

    def note_late(self) -> None:
        """The Radio Monitor calls this for each late burst."""
        self.lead.after_late()

    def needs(self, noutput_items: int, ninputs: int) -> list[int]:
        # Not in `run`: after a call that writes nothing, GNU Radio waits until no reader is in a call of its own, and
        # an Echo Aligner sleeps in those.
        if self._asker.owes_question:
            with contextlib.suppress(DesignCancelled):
                self._ask_for_burst()
            self._asker.owes_question = False
        return super().needs(noutput_items, ninputs)

    def _ask_for_burst(self) -> None:
        now = self._clock.now()
        slot = self._asker.wait_to_ask(self._next_slot(now), now, self.lead, self.stopping)
        self.skipped_slots += self._asker.slots_given_up
        self._last_slot = slot - self.plan.period
        taken = self._frames_taken
        slots = self._slots_at(taken) | self._asker.question(slot, taken, wanted=taken + self.plan.frames)
        self.message_port_pub(self._slots_port, to_message(slots))

    def _follow_transmitter(self) -> None:
        """One that precodes late says so now and then, with the lead that its link can bear."""
        tolerable_s = self.first_tag(0, PRECODES_LATE)
        if tolerable_s is None:
            return
        if self._adapts_lead and not self._asker.is_needed:
            self.lead = LateLead(self.plan.lead, self._rate_hz, self.plan.period)
        self._asker.is_needed = True
        if isinstance(self.lead, LateLead) and pmt.is_real(tolerable_s):
            self.lead.allow(pmt.to_double(tolerable_s))

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        plan = self.plan
        self._follow_transmitter()
        if self._asker.is_needed:
            count = 1
            self.cut_batch(count)
        bursts = self._bursts[:, :count]
        for antenna, frames in enumerate(inputs):
            bursts[antenna, :, plan.pad : plan.length - plan.pad] = frames[:count]
        self._keep_within_full_scale(bursts)
        first_slot = self._take_slots(count)
        self._tell_of_slots(count, first_slot)
        starts = [first_slot + burst * plan.period + plan.cut for burst in range(count)]
        for start in starts:
            self.ledger.enter(start)
        self.tag_frames([0], TX_TIME, {burst: time_tag(start, self._rate_hz) for burst, start in enumerate(starts)})
        self.tag_frames([0], BURST_LENGTH, dict.fromkeys(range(count), pmt.from_long(plan.sent_length)))
        last_frames = self.frame_tags(0, LAST_FRAME)
        self.tag_frames([0], LAST_FRAME, last_frames)
        self._asker.owes_question = self._asker.is_needed and not last_frames
        return list(bursts[..., plan.cut :])

    def _keep_within_full_scale(self, bursts: Array) -> None:
        """In place, for (antennas, bursts, samples). Clipping each antenna apart would undo the precoding."""
        peaks = np.abs(bursts.view(np.float32)).max(axis=(0, 2))
        for index, peak in enumerate(peaks.tolist()):
            if peak <= 1:
                continue
            self.clipped_bursts += 1
            bursts[:, index] = bursts[:, index] / peak if math.isfinite(peak) else 0

    def _take_slots(self, count: int) -> int:
        """The first of `count` slots in a row, once it is time to hand their bursts over."""
        plan = self.plan
        now = self._clock.now()
        slot = self._next_slot(now)
        if not self._asker.note_answer(now):
            # The last of these bursts must not go further ahead than the longest lead.
            lead = min(self.lead.samples, plan.lead - (count - 1) * plan.period)
            now = self._clock.sleep_until(slot - lead, now, self.stopping)
        too_near = now + self.lead.least - slot
        missed = max(math.ceil(too_near / plan.period), 0)
        self.lead.after_burst((missed + self._asker.slots_given_up) * plan.period)
        for _ in range(count - 1):
            self.lead.after_burst(0)
        skipped = missed
        if self._is_device_behind():
            skipped = max(missed, 1)
            self._slot_after_pause = slot + skipped * plan.period
        self.skipped_slots += skipped
        self._last_slot = slot + (skipped + count - 1) * plan.period
        return slot + skipped * plan.period

    def _next_slot(self, now: int) -> int:
        plan = self.plan
        if self._last_slot is None:
            return now + plan.lead + round(_FIRST_BURST_DELAY_S * self._rate_hz)
        slot = self._last_slot + plan.period
        if slot - now > plan.lead + plan.period + _IMPLAUSIBLE_WAIT_S * self._rate_hz:
            jump_s = (slot - now) / self._rate_hz
            raise InputError(f"device time jumped back by {jump_s:.3g} s; set it once, before the start")
        return slot

    def _is_device_behind(self) -> bool:
        """An RFNoC radio drops a late burst no faster than it plays one. With little silence it never catches up."""
        has_little_silence = self.plan.period < 2 * self.plan.length
        newest_late = self.ledger.newest_late
        return has_little_silence and newest_late is not None and newest_late >= self._slot_after_pause

    def _tell_of_slots(self, count: int, slot: int) -> None:
        frame = self._frame_number()
        self._frames_taken = frame + count * self.plan.frames
        slots = self._slots_at(frame)
        if self._asker.is_needed:
            slots |= self._asker.question(slot, self._frames_taken, wanted=self._frames_taken)
        elif self._adapts_lead:
            slots |= {"taken": self._frames_taken, "burst_frames": self.plan.frames}
        elif slots["skipped"] == self._skipped_told:
            return
        self._skipped_told = slots["skipped"]
        self.message_port_pub(self._slots_port, to_message(slots))

    def _slots_at(self, frame: int) -> dict[str, Any]:
        """For the frame of this number, which is the next to go out."""
        plan = self.plan
        skipped = max((self.frames_done + self.skipped_slots) * plan.frames - frame, 0)
        return {"frame": frame, "skipped": skipped, "period_s": plan.frame_period / self._rate_hz}

    def _frame_number(self) -> int:
        """Of this call's first frame. The transmitter's own count holds even if frames were lost between the two."""
        tagged = self.first_tag(0, FRAME_START)
        if tagged is not None and pmt.is_uint64(tagged):
            return pmt.to_uint64(tagged)
        return self.frames_done * self.plan.frames


def _bursts_together(plan: BurstPlan) -> int:
    return min(1 + plan.lead // (_TOGETHER_IN_A_LEAD * plan.period), _MOST_TOGETHER)
