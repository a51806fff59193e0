"""The Echo Aligner block."""

import math
import warnings
from collections import deque
from dataclasses import dataclass

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import WORK_DONE, Block
from gr_slpisac.blocks.core.frame_block import frame_config
from gr_slpisac.blocks.core.messages import FRAME_TIME, LAST_FRAME
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.errors import InputError
from gr_slpisac.radio.timing import RX_FREQ, RX_RATE, RX_TIME, TX_TIME, BurstPlan, tagged_time
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import Calibration, FrameConfig
from gr_slpisac.waveform.calibration import calibration_for
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst

_CLIPPING = 0.995
_RETUNED_HZ = 100.0
_BUFFERED_BURSTS = 8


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

    Inputs: the USRP source's channels, then the Burst Scheduler's outputs. Outputs: the frames as radiated,
    then their echoes with zero range at the first sample. A frame that spans an overflow is discarded.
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
        self._loop_delay = self._calibration.loop_delay_samples if self._calibration else 0.0
        # `extra_samples` keeps more of each echo, for a calibration that does not know the delay yet.
        self._length = self._plan.frames * config.frame_length + checks.whole("extra_samples", extra_samples)
        self.set_output_multiple(self._length)
        for port in range(len(streams)):
            self.set_min_output_buffer(port, _BUFFERED_BURSTS * self._length)
        self.on_reset()

    def on_reset(self) -> None:
        self.aligned = self.discarded = self.gaps = self.clipped = 0
        self.calibration_is_stale = self.has_ended = False
        self._windows: deque[_Window] = deque()
        self._origin: int | None = None

    def on_start(self) -> None:
        self.discarded += len(self._windows)
        self.has_ended |= any(window.is_last for window in self._windows)
        self._windows.clear()
        self._rx_time: int | None = None

    def summary(self) -> dict[str, int]:
        return {
            "frames_aligned": self.aligned * self._plan.frames,
            "frames_discarded": self.discarded * self._plan.frames,
            "receive_gaps": self.gaps,
            "clipped_rx_bursts": self.clipped,
            "calibration_stale": self.calibration_is_stale,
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
        receivers = self._config.num_rx_antennas
        self._take_bursts(inputs[receivers:])
        if not self._front_is_settled():
            self._take_echoes(inputs[:receivers])
        produced = 0
        while self._front_is_settled() and produced + self._length <= len(outputs[0]):
            window = self._windows.popleft()
            self.has_ended = window.is_last
            if window.heard < window.rx.shape[1]:
                self.discarded += 1
            else:
                self._emit(window, outputs, produced)
                produced += self._length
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
                time = tagged_time(times[position], config.sample_rate_hz) + plan.pad
                tx = np.empty((len(streams), plan.length), np.complex64)
                rx = np.empty((port, self._length + 2 * DELAY_MARGIN), np.complex64)
                self._windows.append(
                    _Window(time, time + round(self._loop_delay) - DELAY_MARGIN, tx, rx, position in ends)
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
        starts = sorted({0, *times}) if count else []
        for first, end in zip(starts, [*starts[1:], count], strict=False):
            # A new tag does not prove a gap: UHD sends one after every retune too.
            time = tagged_time(times[first], self._config.sample_rate_hz) if first in times else self._rx_time or 0
            self.gaps += self._rx_time is not None and time != self._rx_time
            self._rx_time = time + end - first
            for window in self._windows:
                if window.start >= self._rx_time:
                    break
                low, high = max(window.start, time), min(window.end, self._rx_time)
                for row, stream in zip(window.rx, streams if low < high else [], strict=False):
                    row[low - window.start : high - window.start] = stream[first + low - time : first + high - time]
                window.heard += max(high - low, 0)
        for port in range(len(streams)):
            self.consume(port, count)

    def _check_tuning(self, count: int) -> None:
        for rate_hz in map(pmt.to_double, self._tags(0, count, RX_RATE).values()):
            if not math.isclose(rate_hz, self._config.sample_rate_hz, rel_tol=1e-8):
                raise InputError(
                    f"the source runs at {rate_hz:.10g} S/s, and the frames are for {self._config.sample_rate_hz:.10g}"
                )
        for tuned_hz in map(pmt.to_double, self._tags(0, count, RX_FREQ).values()):
            calibration = self._calibration
            if calibration and abs(tuned_hz - calibration.carrier_hz) > _RETUNED_HZ and not self.calibration_is_stale:
                self.calibration_is_stale = True
                warnings.warn(f"the radio was retuned to {tuned_hz:.10g} Hz, so the calibration is stale", stacklevel=1)

    def _emit(self, window: _Window, outputs: list[Array], offset: int) -> None:
        plan, length = self._plan, self._length
        self.aligned += 1
        self.clipped += bool(np.abs(window.rx.view(np.float32)).max() >= _CLIPPING)
        tx, rx = window.tx[:, plan.pad : plan.length - plan.pad], window.rx[:, DELAY_MARGIN:]
        if self._calibration:
            sending = self._calibration.tx
            hearing = self._calibration.rx
            advance = np.array(hearing.delay_samples) + self._loop_delay - round(self._loop_delay)
            tx = delay_burst(tx, sending.delay_samples, sending.gains)[:, DELAY_MARGIN:-DELAY_MARGIN]
            rx = delay_burst(window.rx, -advance, 1 / hearing.gains)[:, 2 * DELAY_MARGIN :]
        for output, stream in zip(
            outputs, [*np.pad(tx, ((0, 0), (0, length - tx.shape[1]))), *rx[:, :length]], strict=True
        ):
            output[offset : offset + length] = stream
        self._origin = window.time if self._origin is None else self._origin
        self.add_item_tag(0, self.nitems_written(0) + offset, FRAME_TIME, pmt.from_uint64(window.time - self._origin))
