"""The Echo Aligner block."""

import itertools
import math
import time
import warnings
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
from gr_slpisac.radio.correction import Correction, CorrectionSummary
from gr_slpisac.radio.echo_windows import EchoWindow, EchoWindows
from gr_slpisac.radio.protocol import radio_behind
from gr_slpisac.radio.time_tags import ask_for_time, noted_source
from gr_slpisac.radio.timing import RX_FREQ, RX_RATE, RX_TIME, TX_TIME, BurstPlan, tagged_instant, tagged_time
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig

# Of full scale. The converter's own limit is a step under 1, and the filters after it smear that.
_CLIPPING = 0.995
# No transport holds more samples from before a start.
_MOST_STALE_SAMPLES = 1 << 22
# Each call costs much, so samples gather for a few bursts' time, and the outputs have room for several such calls.
_PAUSE_S = 0.024
_BUFFERED_BURSTS = 16
# Bursts are corrected together while they still fit in the processor's cache.
_SAMPLES_TOGETHER = 20_000


class AlignerSummary(CorrectionSummary):
    """The calibration's state, and counts so far."""

    frames_aligned: int
    frames_discarded: int
    frames_not_radiated: int
    receive_gaps: int
    clipped_rx_bursts: int


class EchoAligner(Block):
    """Pairs each burst with its echo by `rx_time`, to a fraction of a sample, and applies the calibration to both.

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
        config = frame_config(config)
        radio = radio or RadioSettings()
        streams = [np.complex64] * (config.num_antennas + config.num_rx_antennas)
        super().__init__("Echo Aligner", streams, streams)
        self._config = config
        self._plan = BurstPlan.of(config, radio)
        self._calibration = calibration_for(config, calibration)
        if self._calibration:
            self._calibration.check_channels(*radio.channel_map(config))
        self._calibration_port = self.add_message_output("calibration")
        self._extra_samples = checks.whole("extra_samples", extra_samples)
        self._echo_length = self._plan.frames * config.frame_length + self._extra_samples
        self.set_output_multiple(self._echo_length)
        for port in range(len(streams)):
            self.set_min_output_buffer(port, _BUFFERED_BURSTS * self._echo_length)
        self.on_reset()

    def on_reset(self) -> None:
        # These four count bursts.
        self.aligned = 0
        self.discarded = 0
        self.clipped = 0
        self.not_radiated = 0
        self.gaps = 0
        self.has_ended = False
        self.correction = Correction(self._config, self._calibration)
        # The device time from which `frame_time` counts.
        self.origin: int | None = None
        self._announced: Calibration | None = None
        self._windows = EchoWindows(self._config, self._plan, self._echo_length)

    def on_start(self) -> None:
        # After unlock(), the echoes of the bursts that were waiting are gone.
        self.discarded += len(self._windows.waiting)
        self.has_ended |= any(window.is_last for window in self._windows.waiting)
        self._windows = EchoWindows(self._config, self._plan, self._echo_length)
        self._source_id = ""
        self._samples_taken = 0
        self._next_question = 0
        self._pacing = Pacing(self._config.sample_rate_hz, _PAUSE_S)
        is_probing = self._extra_samples > 0
        if not (self._calibration or is_probing or self.is_resuming):
            warnings.warn(f"Calibration: {NO_CALIBRATION}; `slpisac calibrate` makes one", stacklevel=1)

    @property
    def calibration_is_stale(self) -> bool:
        """Whether the radio has been retuned since the calibration."""
        return self.correction.is_stale

    @property
    def can_wait(self) -> bool:
        """The receiver's buffers hold its echoes meanwhile."""
        return True

    def summary(self) -> AlignerSummary:
        """The calibration's state, and counts of frames, receive gaps and clipped bursts so far."""
        return {
            **self.correction.summary(),
            "frames_aligned": self.aligned * self._plan.frames,
            "frames_discarded": self.discarded * self._plan.frames,
            "frames_not_radiated": self.not_radiated * self._plan.frames,
            "receive_gaps": self.gaps,
            "clipped_rx_bursts": self.clipped,
        }

    def needs(self, noutput_items: int, ninputs: int) -> list[int]:
        # The receiver must be emptied whether or not there are bursts, or it overflows.
        has_work = self.has_ended or self._windows.is_oldest_settled
        return [0 if has_work else 1] * self._config.num_rx_antennas + [0] * self._config.num_antennas

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self.has_ended:
            return WORK_DONE
        began_s = time.monotonic()
        receivers = self._config.num_rx_antennas
        with taking_turn():
            self._take_bursts(inputs[receivers:])
            takes_echoes = not self._windows.is_oldest_settled
            if takes_echoes:
                self._take_echoes(inputs[:receivers])
            produced = self._emit_settled(outputs)
        if takes_echoes and not self._windows.is_oldest_settled:
            self._pacing.pause(len(inputs[0]), began_s)
        return produced

    def _tags(self, port: int, count: int, key: Any) -> dict[int, Any]:
        """The values of such tags on an input's next `count` samples, by place."""
        first = self.nitems_read(port)
        return {tag.offset - first: tag.value for tag in self.get_tags_in_range(port, first, first + count, key)}

    def _take_bursts(self, streams: list[Array]) -> None:
        first_port = self._config.num_rx_antennas
        count = min(map(len, streams))
        tx_times = self._tags(first_port, count, TX_TIME)
        last_frames = self._tags(first_port, count, LAST_FRAME)
        place = 0
        while place < count:
            if self._windows.is_between_bursts:
                if place not in tx_times:
                    raise InputError("a burst has no tx_time tag; connect a Burst Scheduler with the same settings")
                tx_time = tagged_time(tx_times[place], self._config.sample_rate_hz)
                self._windows.open(tx_time, self.correction.loop_delay_samples, is_last=place in last_frames)
            place += self._windows.add_sent([stream[place:count] for stream in streams])
        for antenna in range(len(streams)):
            self.consume(first_port + antenna, count)

    def _take_echoes(self, streams: list[Array]) -> None:
        count = min(map(len, streams))
        if not count:
            return
        rx_times = self._tags(0, count, RX_TIME)
        if self._windows.rx_time is None:
            self._meet_source()
        self._check_tuning(count)
        self._question_time(count)
        for first, end in itertools.pairwise(sorted({0, *rx_times, count})):
            if first in rx_times:
                has_lost = self._windows.set_rx_time(tagged_instant(rx_times[first], self._config.sample_rate_hz))
                self.gaps += int(has_lost)
            self._windows.add_heard([stream[first:end] for stream in streams])
        for port in range(len(streams)):
            self.consume(port, count)

    def _meet_source(self) -> None:
        """Its first sample must have a time, whose tag names it."""
        first = self.nitems_read(0)
        tags = self.get_tags_in_range(0, first, first + 1, RX_TIME)
        if not tags:
            raise InputError("the received stream has no rx_time tag, so echoes cannot be timed; use a UHD source")
        self._source_id = str(tags[0].srcid)
        self.correction.radio = radio_behind(noted_source(self._source_id))

    def _question_time(self, count: int) -> None:
        """Ask for `rx_time` again, ever less often, until no packet from before the start can still be coming."""
        self._samples_taken += count
        if self._next_question < min(self._samples_taken, _MOST_STALE_SAMPLES):
            ask_for_time(self._source_id)
            self._next_question = 2 * self._samples_taken

    def _check_tuning(self, count: int) -> None:
        own_hz = self._config.sample_rate_hz
        for rate_hz in map(pmt.to_double, self._tags(0, count, RX_RATE).values()):
            if not math.isclose(rate_hz, own_hz, rel_tol=1e-8):
                raise InputError(f"the source runs at {rate_hz:.10g} S/s, and the frames are for {own_hz:.10g}")
        for tuned_hz in map(pmt.to_double, self._tags(0, count, RX_FREQ).values()):
            self.correction.note_frequency(tuned_hz)

    def _emit_settled(self, outputs: list[Array]) -> int:
        """Write as many bursts as are ready and fit. Returns the samples written."""
        produced = 0
        while windows := self._next_batch(room=(len(outputs[0]) - produced) // self._echo_length):
            produced += self._emit(windows, outputs, produced)
        return produced

    def _next_batch(self, room: int) -> list[EchoWindow]:
        """Take out the next bursts whose echoes have come whole, as many as can be corrected together."""
        most = min(room, max(_SAMPLES_TOGETHER // self._echo_length, 1))
        if self.correction.tracker:
            most = min(most, self.correction.tracker.bursts_to_update)
        batch: list[EchoWindow] = []
        while self._windows.is_oldest_settled and len(batch) < most:
            if batch and self._windows.waiting[0].rx_fraction != batch[0].rx_fraction:
                break
            window = self._windows.waiting.popleft()
            self.has_ended = window.is_last
            if window.is_heard:
                batch.append(window)
            else:
                self.discarded += 1
        return batch

    def _emit(self, windows: list[EchoWindow], outputs: list[Array], offset: int) -> int:
        """Correct these bursts, and write them from `offset` on. Returns the samples written."""
        if self.origin is None:
            self.origin = windows[0].time
        plan = self._plan
        times = [window.time - self.origin for window in windows]
        tx = np.array([window.tx[:, plan.pad : plan.length - plan.pad] for window in windows])
        rx = np.array([window.rx for window in windows])
        peaks = np.abs(rx.view(np.float32)).max(axis=(1, 2))
        self.clipped += int(np.count_nonzero(peaks >= _CLIPPING))

        times_s = [each / self._config.sample_rate_hz for each in times]
        tx, rx, are_whole = self.correction.apply(tx, rx, times_s, windows[0].rx_fraction)
        self._announce_phases()
        if not all(are_whole):
            tx = tx[are_whole]
            rx = rx[are_whole]
        self.aligned += len(tx)
        self.not_radiated += len(windows) - len(tx)
        return self._write(tx, rx, list(itertools.compress(times, are_whole)), outputs, offset)

    def _announce_phases(self) -> None:
        calibration = self.correction.calibration
        if calibration and calibration is not self._announced:
            self._announced = calibration
            self.message_port_pub(self._calibration_port, to_message({"tx_phase_deg": calibration.tx.phase_deg}))

    def _write(self, tx: Array, rx: Array, times: list[int], outputs: list[Array], offset: int) -> int:
        """`tx` and `rx` are (bursts, antennas, samples)."""
        length = self._echo_length
        written = len(times) * length
        if self._extra_samples:
            tx = np.pad(tx, ((0, 0), (0, 0), (0, self._extra_samples)))
        for output, bursts in zip(outputs, [*tx.swapaxes(0, 1), *rx.swapaxes(0, 1)], strict=True):
            output[offset : offset + written].reshape(-1, length)[...] = bursts[:, :length]
        first = self.nitems_written(0) + offset
        for index, frame_time in enumerate(times):
            self.add_item_tag(0, first + index * length, FRAME_TIME, pmt.from_uint64(frame_time))
        return written
