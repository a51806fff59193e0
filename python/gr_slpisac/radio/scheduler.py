"""The Burst Scheduler block."""

import math
import time
from typing import Any

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import FRAME_START, LAST_FRAME, to_message
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.errors import DesignCancelled, InputError
from gr_slpisac.radio.device_clock import DeviceClock
from gr_slpisac.radio.lead import Lead
from gr_slpisac.radio.timing import BURST_LENGTH, TX_TIME, BurstPlan, time_tag
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

# A source with several channels starts this long after the flowgraph does.
_FIRST_BURST_DELAY_S = 0.15
# The Echo Aligner takes bursts several at a time.
_SPARE_BURSTS, _SPARE_S = 4, 0.03
_MOST_TOGETHER, _ROOM_FRAMES = 4, 12
_SHORTEST_SLEEP_S, _LONGEST_SLEEP_S, _LONGEST_BLIND_SLEEP_S = 0.0005, 0.05, 0.003
_STUCK_CLOCK_S, _IMPLAUSIBLE_WAIT_S = 20.0, 5.0


class BurstScheduler(FrameBlock):
    """Turns frames into whole, padded bursts with a length tag and `tx_time`, on a regular schedule.

    - Stream inputs: each antenna's frames.
    - Stream outputs: each antenna's bursts. Output 0 has the `burst_length` and `tx_time` tags.
    - Message output: `slots`, which tells a Link Transmitter of skipped slots, so that it knows when each frame is on
      the air.

    A frame that is not ready skips its slot, and later slots keep their times. `skipped_slots` and `clipped_bursts`
    count what went wrong.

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
        self.plan = plan = BurstPlan.of(config, radio)
        count, together = (
            config.num_antennas,
            min(1 + radio.adapt_lead * plan.lead // (3 * plan.period), _MOST_TOGETHER),
        )
        super().__init__(
            "Burst Scheduler",
            [Port(plan.frames * plan.frame_length)] * count,
            [Port(plan.length)] * count,
            max_batch=together,
        )
        # The device holds few samples, so bursts wait out most of their lead here.
        waiting = (
            round(plan.lead + _SPARE_S * config.sample_rate_hz) // plan.period + _SPARE_BURSTS + together
        ) * plan.length
        limits.check_size("the bursts within lead_s", waiting * count)
        for port in range(count):
            self.set_min_output_buffer(port, waiting)
        self._rate, self._usrp, self._bursts = (
            config.sample_rate_hz,
            usrp,
            np.zeros((count, together, plan.length), np.complex64),
        )
        if radio.adapt_lead:
            # GNU Radio sizes the buffers upstream by this, and a Link Transmitter then hands over a whole plan at once.
            self.set_relative_rate(plan.length, max(plan.frames, _ROOM_FRAMES) * plan.frame_length)
        self._are_users_prepared = False
        self._adapts_lead, self._slots_port = radio.adapt_lead, self.add_message_output("slots")
        self.on_reset()

    def on_reset(self) -> None:
        self.skipped_slots = self.clipped_bursts = 0
        self._slot: int | None = None
        self.lead = Lead(self.plan.lead, self._rate, self._adapts_lead)
        self._told: int | None = None

    def on_start(self) -> None:
        usrp = self._usrp() if callable(self._usrp) else self._usrp
        if not hasattr(usrp, "get_time_now"):
            raise InputError("it needs the USRP sink, to read the device's time")
        self._are_users_prepared = getattr(usrp, "plays_users", False)
        self._clock = DeviceClock(usrp, self._rate)

    def summary(self) -> dict[str, Any]:
        """Counts of bursts, skipped slots and clipped bursts so far, and the present lead in seconds."""
        return {
            "bursts": self.frames_done,
            "skipped_slots": self.skipped_slots,
            "clipped_tx_bursts": self.clipped_bursts,
            "lead_s": self.lead.samples / self._rate,
            "users_prepared": self._are_users_prepared,
        }

    def note_late(self) -> None:
        """The Radio Monitor calls this for each late burst."""
        self.lead.after_late()

    def _wait_for_slots(self, count: int) -> int:
        """The first of `count` slots in a row, once it is time to hand their bursts over."""
        plan, now = self.plan, self._clock.now()
        lead = min(self.lead.samples, plan.lead - (count - 1) * plan.period)
        slot = (
            now + plan.lead + round(_FIRST_BURST_DELAY_S * self._rate)
            if self._slot is None
            else self._slot + plan.period
        )
        if slot - now > plan.lead + plan.period + _IMPLAUSIBLE_WAIT_S * self._rate:
            raise InputError(
                f"device time jumped back by {(slot - now) / self._rate:.3g} s; set it once, before the start"
            )
        moved_s, previous = time.monotonic(), now
        while slot - now > lead:
            longest_s = _LONGEST_SLEEP_S if self._clock.is_following else _LONGEST_BLIND_SLEEP_S
            time.sleep(min(max((slot - now - lead) / self._rate, _SHORTEST_SLEEP_S), longest_s))
            if self.stopping.is_set():
                raise DesignCancelled
            now = self._clock.now()
            moved_s, previous = time.monotonic() if now != previous else moved_s, now
            if time.monotonic() - moved_s > _STUCK_CLOCK_S:
                raise InputError("device time has stopped")
        missed = max(0, -((slot - now - self.lead.least) // plan.period))
        self.skipped_slots += missed
        for burst in range(count):
            self.lead.after_burst(0 if burst else missed * plan.period)
        self._slot = slot + (missed + count - 1) * plan.period
        return slot + missed * plan.period

    def _tell_of_slots(self, count: int) -> None:
        plan = self.plan
        # The transmitter's own count holds even if frames were lost between the two.
        tagged = self.first_tag(0, FRAME_START)
        frame = (
            pmt.to_uint64(tagged) if tagged is not None and pmt.is_uint64(tagged) else self.frames_done * plan.frames
        )
        skipped = max((self.frames_done + self.skipped_slots) * plan.frames - frame, 0)
        if skipped != self._told or self._adapts_lead:
            self._told = skipped
            slots = {"frame": frame, "skipped": skipped, "period_s": plan.frame_period / self._rate}
            if self._adapts_lead:
                slots |= {"taken": frame + count * plan.frames, "burst_frames": plan.frames}
            self.message_port_pub(self._slots_port, to_message(slots))

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        plan, bursts = self.plan, self._bursts[:, :count]
        for own, frames in zip(bursts, inputs, strict=True):
            own[:, plan.pad : plan.length - plan.pad] = frames
        for index, peak in enumerate(np.abs(bursts.view(np.float32)).max(axis=(0, 2)).tolist()):
            if not peak <= 1:
                self.clipped_bursts += 1
                # Clipping each antenna apart would undo the precoding; one common scale does not.
                bursts[:, index] = bursts[:, index] / peak if math.isfinite(peak) else 0
        slot, length = self._wait_for_slots(count), pmt.from_long(plan.length)
        self._tell_of_slots(count)
        self.tag_frames([0], TX_TIME, {at: time_tag(slot + at * plan.period, self._rate) for at in range(count)})
        self.tag_frames([0], BURST_LENGTH, dict.fromkeys(range(count), length))
        self.tag_frames([0], LAST_FRAME, self.frame_tags(0, LAST_FRAME))
        return list(bursts)
