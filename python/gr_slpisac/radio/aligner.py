"""The Echo Aligner block."""

import itertools
import math
import time
import warnings
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import WORK_DONE, Block
from gr_slpisac.blocks.core.frame_block import frame_config
from gr_slpisac.blocks.core.messages import FRAME_TIME, LAST_FRAME, to_message
from gr_slpisac.blocks.core.pacing import Pacing
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import NO_CALIBRATION, calibration_for
from gr_slpisac.errors import InputError
from gr_slpisac.radio.correction import Correction
from gr_slpisac.radio.time_tags import ask_for_time
from gr_slpisac.radio.timing import RX_FREQ, RX_RATE, RX_TIME, TX_TIME, BurstPlan, tagged_time
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN

_CLIPPING = 0.995
_MOST_STALE_SAMPLES = 1 << 22
_BUFFERED_BURSTS, _PAUSE_S = 16, 0.024
_SAMPLES_TOGETHER = 20_000


@dataclass
class _Window:
    """A burst, and the received samples that belong to it, as far as they have come."""

    time: int
    start: int
    tx: Array
    rx: Array
    is_last: bool = False
    sent: int = 0
    heard: int = 0

    @property
    def end(self) -> int:
        return self.start + self.rx.shape[1]


class EchoAligner(Block):
    """Pairs each burst with its echo by `rx_time`, and applies the calibration to both.

    - Stream inputs: the USRP source's channels, then the Burst Scheduler's outputs.
    - Stream outputs: each transmit antenna's frames as radiated, then each receive antenna's echoes, with zero range at
      the first sample. Output 0 has `frame_time` tags.
    - Message output: `calibration`, the transmit chains' phases, whenever they change.

    A frame that spans an overflow is discarded.

    Args:
        config: The frame configuration. None is the paper's.
        radio: The same radio settings as the Burst Scheduler's. None is the defaults.
        calibration: A calibration or its file. With one that holds its room, the block follows the chains' phases, and
            also leaves out bursts that were late or underflowed.
        extra_samples: Keeps so many more samples of each echo, for a calibration that does not know the loop delay yet.
            The radiated frames are padded with zeros to match.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        radio: RadioSettings | None = None,
        calibration: Calibration | str | None = None,
        extra_samples: int = 0,
    ) -> None:
        config, radio = frame_config(config), radio or RadioSettings()
        streams = [np.complex64] * (config.num_antennas + config.num_rx_antennas)
        super().__init__("Echo Aligner", streams, streams)
        self._config, self._plan = config, BurstPlan.of(config, radio)
        self._calibration = calibration_for(config, calibration)
        if self._calibration:
            self._calibration.check_channels(
                radio.channels("tx", config.num_antennas), radio.channels("rx", config.num_rx_antennas)
            )
        self._calibration_port = self.add_message_output("calibration")
        self._is_probing = bool(extra_samples)
        # `extra_samples` keeps more of each echo, for a calibration that does not know the delay yet.
        self._length = self._plan.frames * config.frame_length + checks.whole("extra_samples", extra_samples)
        self.set_output_multiple(self._length)
        for port in range(len(streams)):
            self.set_min_output_buffer(port, _BUFFERED_BURSTS * self._length)
        self.on_reset()

    def on_reset(self) -> None:
        self.aligned = self.discarded = self.gaps = self.clipped = self.not_radiated = 0
        self.has_ended = False
        self.correction = Correction(self._config, self._calibration)
        self._announced: Calibration | None = None
        self._windows: deque[_Window] = deque()
        self._origin: int | None = None

    def on_start(self) -> None:
        self.discarded += len(self._windows)
        self.has_ended |= any(window.is_last for window in self._windows)
        self._windows.clear()
        self._rx_time: int | None = None
        self._source_id, self._samples_taken, self._next_question = "", 0, 0
        self._has_heard, self._pacing = False, Pacing(self._config.sample_rate_hz, _PAUSE_S)
        if not (self._calibration or self._is_probing or self.is_resuming):
            warnings.warn(f"Calibration: {NO_CALIBRATION}; `slpisac calibrate` makes one", stacklevel=1)

    @property
    def calibration_is_stale(self) -> bool:
        return self.correction.is_stale

    def summary(self) -> dict[str, Any]:
        """The calibration's state, and counts of frames, receive gaps and clipped bursts so far."""
        return {
            **self.correction.summary(),
            "frames_aligned": self.aligned * self._plan.frames,
            "frames_discarded": self.discarded * self._plan.frames,
            "frames_not_radiated": self.not_radiated * self._plan.frames,
            "receive_gaps": self.gaps,
            "clipped_rx_bursts": self.clipped,
        }

    def _front_is_settled(self) -> bool:
        front = self._windows[0] if self._windows else None
        return front is not None and front.sent == self._plan.length and (self._rx_time or 0) >= front.end

    def needs(self, noutput_items: int, ninputs: int) -> list[int]:
        # The receiver must be emptied whether or not there are bursts, or it overflows.
        waiting = not (self.has_ended or self._front_is_settled())
        return [int(waiting)] * self._config.num_rx_antennas + [0] * self._config.num_antennas

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self.has_ended:
            return WORK_DONE
        receivers, began_s = self._config.num_rx_antennas, time.monotonic()
        with taking_turn():
            self._take_bursts(inputs[receivers:])
            if takes_echoes := not self._front_is_settled():
                self._take_echoes(inputs[:receivers])
            produced = 0
            while windows := self._heard_windows((len(outputs[0]) - produced) // self._length):
                produced += self._emit(windows, outputs, produced)
        if takes_echoes and not self._front_is_settled():
            self._pacing.pause(len(inputs[0]), began_s)
        return produced

    def _tags(self, port: int, count: int, key: object) -> dict[int, object]:
        first = self.nitems_read(port)
        return {tag.offset - first: tag.value for tag in self.get_tags_in_range(port, first, first + count, key)}

    def _take_bursts(self, streams: list[Array]) -> None:
        config, plan, port = self._config, self._plan, self._config.num_rx_antennas
        count, position = min(map(len, streams)), 0
        times, ends = self._tags(port, count, TX_TIME), self._tags(port, count, LAST_FRAME)
        while position < count:
            if not self._windows or self._windows[-1].sent == plan.length:
                if position not in times:
                    raise InputError("a burst has no tx_time tag; connect a Burst Scheduler with the same settings")
                sent_at = tagged_time(times[position], config.sample_rate_hz) + plan.pad
                tx = np.empty((len(streams), plan.length), np.complex64)
                rx = np.empty((port, self._length + 2 * DELAY_MARGIN), np.complex64)
                self._windows.append(
                    _Window(
                        sent_at,
                        sent_at + round(self.correction.loop_delay_samples) - DELAY_MARGIN,
                        tx,
                        rx,
                        position in ends,
                    )
                )
            window = self._windows[-1]
            taken = min(count - position, plan.length - window.sent)
            for row, stream in zip(window.tx, streams, strict=True):
                row[window.sent : window.sent + taken] = stream[position : position + taken]
            window.sent, position = window.sent + taken, position + taken
        for offset in range(len(streams)):
            self.consume(port + offset, count)

    def _take_echoes(self, streams: list[Array]) -> None:
        count = min(map(len, streams))
        times = self._tags(0, count, RX_TIME)
        if count and self._rx_time is None and 0 not in times:
            raise InputError("the received stream has no rx_time tag, so echoes cannot be timed; use a UHD source")
        self._check_tuning(count)
        self._question_time(count)
        starts = sorted({0, *times}) if count else []
        for first, end in zip(starts, [*starts[1:], count], strict=False):
            # A new tag does not prove a gap: UHD sends one after every retune too.
            heard_at = tagged_time(times[first], self._config.sample_rate_hz) if first in times else self._rx_time or 0
            # Nor is the jump after a stale packet a loss.
            self.gaps += self._has_heard and heard_at != self._rx_time
            self._rx_time = heard_at + end - first
            for window in self._windows:
                if window.start >= self._rx_time:
                    break
                low, high = max(window.start, heard_at), min(window.end, self._rx_time)
                for row, stream in zip(window.rx, streams if low < high else [], strict=False):
                    row[low - window.start : high - window.start] = stream[
                        first + low - heard_at : first + high - heard_at
                    ]
                window.heard += max(high - low, 0)
                self._has_heard = True
        for port in range(len(streams)):
            self.consume(port, count)

    def _question_time(self, count: int) -> None:
        """Ask for `rx_time` again, ever less often, until no packet from before the start can still be coming."""
        if count and not self._samples_taken:
            first = self.nitems_read(0)
            self._source_id = str(self.get_tags_in_range(0, first, first + 1, RX_TIME)[0].srcid)
        self._samples_taken += count
        if self._next_question < min(self._samples_taken, _MOST_STALE_SAMPLES):
            ask_for_time(self._source_id)
            self._next_question = 2 * self._samples_taken

    def _check_tuning(self, count: int) -> None:
        for rate_hz in map(pmt.to_double, self._tags(0, count, RX_RATE).values()):
            if not math.isclose(rate_hz, self._config.sample_rate_hz, rel_tol=1e-8):
                raise InputError(
                    f"the source runs at {rate_hz:.10g} S/s, and the frames are for {self._config.sample_rate_hz:.10g}"
                )
        for tuned_hz in map(pmt.to_double, self._tags(0, count, RX_FREQ).values()):
            self.correction.note_frequency(tuned_hz)

    def _heard_windows(self, room: int) -> list[_Window]:
        """Take out the next bursts whose echoes have come whole, as many as can be corrected together."""
        tracker, windows = self.correction.tracker, list[_Window]()
        most = min(room, max(_SAMPLES_TOGETHER // self._length, 1), tracker.bursts_to_update if tracker else room)
        while self._front_is_settled() and len(windows) < most:
            window = self._windows.popleft()
            self.has_ended = window.is_last
            if window.heard < window.rx.shape[1]:
                self.discarded += 1
            else:
                windows.append(window)
        return windows

    def _emit(self, windows: list[_Window], outputs: list[Array], offset: int) -> int:
        """Write these bursts from `offset` on, and return how many samples that took."""
        plan, length = self._plan, self._length
        origin = self._origin = windows[0].time if self._origin is None else self._origin
        tx = np.array([window.tx[:, plan.pad : plan.length - plan.pad] for window in windows])
        rx = np.array([window.rx for window in windows])
        self.clipped += int(np.count_nonzero(np.abs(rx.view(np.float32)).max(axis=(1, 2)) >= _CLIPPING))
        times_s = [(window.time - origin) / self._config.sample_rate_hz for window in windows]
        tx, rx, are_whole = self.correction.apply(tx, rx, times_s)
        if (calibration := self.correction.calibration) and calibration is not self._announced:
            self._announced = calibration
            self.message_port_pub(self._calibration_port, to_message({"tx_phase_deg": calibration.tx.phase_deg}))
        if not all(are_whole):
            tx, rx = tx[are_whole], rx[are_whole]
        self.aligned, self.not_radiated = self.aligned + len(tx), self.not_radiated + len(windows) - len(tx)
        tx = np.pad(tx, ((0, 0), (0, 0), (0, length - tx.shape[2]))) if self._is_probing else tx
        for output, bursts in zip(outputs, [*tx.swapaxes(0, 1), *rx.swapaxes(0, 1)], strict=True):
            output[offset : offset + len(tx) * length].reshape(-1, length)[...] = bursts[:, :length]
        first = self.nitems_written(0) + offset
        for index, window in enumerate(itertools.compress(windows, are_whole)):
            self.add_item_tag(0, first + index * length, FRAME_TIME, pmt.from_uint64(window.time - origin))
        return len(tx) * length
