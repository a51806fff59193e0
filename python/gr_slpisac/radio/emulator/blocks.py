"""Stand-ins for gr-uhd's sink and source, as strict as the real ones."""

import struct
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.errors import InputError
from gr_slpisac.link.csi.feedback import Endpoint
from gr_slpisac.radio.emulator.controls import TimedFrontEnd
from gr_slpisac.radio.emulator.device import LARGEST_READ, EmulatedDevice
from gr_slpisac.radio.emulator.real_time import TRANSPORT_SAMPLES, RealTimeDevice
from gr_slpisac.radio.time_tags import TAG_COMMAND, tag_source_id
from gr_slpisac.radio.timing import BURST_LENGTH, RX_FREQ, RX_RATE, RX_TIME, TX_TIME, tagged_time, time_tag, to_seconds
from gr_slpisac.radio.usrp import source_reports_overflows
from gr_slpisac.scenario import Scenario

_IDLE_S, _FULL_FIFO_WAIT_S = 0.01, 0.002
QUEUED_READS, _LONGEST_SILENCE = 256, 1 << 18
_PIECE_S, _AT_ONCE_S = 0.012, 0.001
AIR_TOPIC = struct.Struct("<H")


def _async_message(**fields: Any) -> Any:
    content = pmt.make_dict()
    for key, value in fields.items():
        content = pmt.dict_add(content, pmt.intern(key), value)
    return pmt.cons(pmt.intern("uhd_async_msg"), content)


class EmulatedSink(TimedFrontEnd, Block):
    """Takes bursts with a length tag and `tx_time` on input 0. A late one is dropped and reported.

    It takes no more than the device's FIFO holds. `late_bursts` and `underflow_bursts` hold the numbers of
    bursts that are to fail on purpose.
    """

    def __init__(self, device: EmulatedDevice) -> None:
        Block.__init__(self, "Emulated USRP Sink", [np.complex64] * device.config.num_antennas)
        TimedFrontEnd.__init__(self, device, "tx")
        self._async_port = self.add_message_output("async_msgs")
        self.late_bursts: set[int] = set()
        self.underflow_bursts: set[int] = set()
        # Called with each burst's number, time and length.
        self.observer: Callable[[int, int, int], None] | None = None
        # Calibration finds here that nobody needs to be asked to move the reflector.
        self.stage_reference = device.stage_reference
        # A Burst Scheduler cannot follow such a clock by the host's.
        self.clock_waits = device.clock_waits
        self.plays_users = isinstance(device, RealTimeDevice)
        self.on_reset()

    def on_reset(self) -> None:
        self._end = self.bursts = self.dropped_samples = 0

    def on_start(self) -> None:
        self._pieces: list[Array] = []
        self._queued: list[tuple[int, int]] = []
        self._remaining = self._time = self._taken = self._called_at = self._left_at = self._seen_at = 0

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        # Bursts are worked out as soon as they show, so that the emulator's own slowness makes none late.
        # They leave the host's buffer only as the FIFO has room.
        # What shows right after a call may have come at any time during it.
        self._called_at, called_before = self._now(), self._called_at
        self._seen_at = (
            called_before if self._called_at - self._left_at < _AT_ONCE_S * self._device.rate else self._called_at
        )
        self._device.is_working = True
        try:
            first, count = self.nitems_read(0), min(map(len, inputs))
            lengths, times = (
                {
                    tag.offset - first: tag.value
                    for tag in self.get_tags_in_range(0, first + self._taken, first + count, key)
                }
                for key in (BURST_LENGTH, TX_TIME)
            )
            while self._taken < count and not self.stopping.is_set():
                if self._taken in lengths:
                    self._begin(lengths.pop(self._taken), times.get(self._taken))
                end = min([count, *lengths, self._taken + (self._remaining or count)])
                self._take([stream[self._taken : end] for stream in inputs])
                self._taken = end
            self._device.work_out_echoes()
        finally:
            self._device.is_working = False
        now = self._left_at = self._now()
        self._queued = [(end, length) for end, length in self._queued if end > now]
        excess = sum(min(length, end - now) for end, length in self._queued) - self._limits.fifo_samples
        count = (
            max(self._taken - excess - sum(each.shape[1] for each in self._pieces), 0) if excess > 0 else self._taken
        )
        self.consume_each(count)
        self._taken -= count
        if not count and not self.stopping.wait(_FULL_FIFO_WAIT_S):
            self._called_at = self._left_at = self._device.look_at_clock()
        return 0

    def _now(self) -> int:
        return self._device.now if self.clock_waits else self._device.look_at_clock()

    def _take(self, streams: list[Array]) -> None:
        if not self._remaining:
            self.dropped_samples += len(streams[0])
            warnings.warn("Emulated USRP Sink: tag gap; samples outside a tagged burst are dropped", stacklevel=1)
            return
        self._pieces.append(np.array(streams))
        self._remaining -= len(streams[0])
        if not self._remaining:
            pieces, self._pieces = self._pieces, []
            self._send(np.concatenate(pieces, axis=1) if len(pieces) > 1 else pieces[0])

    def _begin(self, length: Any, stamp: Any) -> None:
        key, value = BURST_LENGTH, length
        try:
            self._pieces, self._remaining = [], pmt.to_long(length)
            key, value = TX_TIME, stamp
            # Without a time of its own, a burst gets the end of the one before, and is late.
            self._time = self._end if stamp is None else tagged_time(stamp, self._device.rate)
        except (ValueError, RuntimeError, IndexError) as error:
            raise InputError(f"the {key} tag has the wrong PMT type: {value}") from error

    def _send(self, burst: Array) -> None:
        device, (channels, length) = self._device, burst.shape
        is_late = (
            self._time < max(self._device.now if self.clock_waits else self._seen_at, self._end)
            or self.bursts in self.late_bursts
        )
        dry_at = length // 2 if self.bursts in self.underflow_bursts else device.draw_underflow(length)
        if self.observer:
            self.observer(self.bursts, self._time, length)
        self.bursts += 1
        if is_late:
            device.listen_for(self._time, length)
            self._report("time_error", self._time, channels)
            return
        if dry_at is not None:
            burst[:, dry_at:] = 0
            self._report("underflow", self._time + dry_at, channels)
        self._end = self._time + length
        self._queued.append((self._end, length))
        last_whole = device.radiated
        device.transmit(self._time, burst, self.bursts - 1)
        if dry_at is not None:
            device.radiated = last_whole
        self._report("burst_ack", self._time, 1)

    def _report(self, event: str, at: int, channels: int) -> None:
        whole_s, fraction_s = to_seconds(at, self._device.rate)
        for channel in range(channels):
            message = _async_message(
                channel=pmt.from_uint64(channel),
                time_spec=pmt.cons(pmt.from_long(whole_s), pmt.from_double(fraction_s)),
                event_code=pmt.list1(pmt.intern(event)),
            )
            self.message_port_pub(self._async_port, message)


class EmulatedSource(TimedFrontEnd, Block):
    """Gives the room's echoes, with `rx_time`, `rx_rate` and `rx_freq` on every channel.

    After a restart, a packet from before the stop comes first, and takes the tags; the `tag` command asks for
    new ones. It also publishes each user's samples, for an `EmulatedUserSource` in any process.
    """

    def __init__(self, device: EmulatedDevice) -> None:
        Block.__init__(self, "Emulated USRP Source", None, [np.complex64] * device.config.num_rx_antennas)
        TimedFrontEnd.__init__(self, device, "rx")
        has_port = source_reports_overflows(device.scenario.hardware.gnuradio_version or gr.version())
        self._async_port = self.add_message_output("async_msgs") if has_port else None
        self.on_message("command", self._obey, backlog=RECENT)
        self._air: Endpoint | None = None
        self._overflows: list[tuple[int, int]] = []
        self._stale_time: int | None = None
        # Samples sent to each user who listens.
        self.published = [0] * device.config.num_users

    def set_stream_args(self, stream_args: Any) -> None:
        """A new streamer has nothing queued."""
        self._stale_time = None

    def _obey(self, command: Any) -> None:
        is_pair = pmt.is_pair(command) and pmt.is_symbol(pmt.car(command))
        self._retuned |= pmt.eq(pmt.car(command), TAG_COMMAND) if is_pair else pmt.dict_has_key(command, TAG_COMMAND)

    def overflow(self, samples: int, at: int = 0) -> None:
        """Lose this many samples, from device time `at` or at once."""
        self._overflows = sorted([*self._overflows, (at, samples)])

    def on_start(self) -> None:
        self._device.start_receiving()
        self._retuned = True
        self._listening: set[bytes] = set()
        self._air = Endpoint(zmq.XPUB)
        self._air.socket.sndhwm = QUEUED_READS
        self._air.attach(self._device.scenario.radio.emulated_air, bind=True)

    def on_stop(self) -> None:
        if self._device.rx_position is not None and self._device.scenario.hardware.stale_samples:
            self._stale_time = self._device.rx_position
        self._device.stop_receiving()
        if self._air:
            self._air.close()
            self._air = None

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        device = self._device
        if self._stale_time is not None:
            count = min(len(outputs[0]), device.scenario.hardware.stale_samples)
            self._tag(len(outputs), self._stale_time)
            self._stale_time = None
            return _fill(outputs, device.noise(count))
        return self._stream(outputs)

    def _stream(self, outputs: list[Array]) -> int:
        device = self._device
        # Returning nothing would put a source to sleep for 250 ms, so it waits here; then time passes.
        for _ in range(2):
            with device.lock:
                if device.lock.wait_for(lambda: device.now > device.rx_position, _IDLE_S):
                    break
            device.look_at_clock()
        if count := self._ready(outputs, LARGEST_READ):
            _fill(outputs, device.receive(count))
            self._publish_users(count)
        return count

    def _ready(self, outputs: list[Array], most: int) -> int:
        """Lose what is due to be lost, tag what follows, and return how many samples can be read."""
        device = self._device
        if self._overflows and self._overflows[0][0] <= device.rx_position:
            device.lose_samples(self._overflows.pop(0)[1])
            if self._async_port is not None:
                self.message_port_pub(self._async_port, _async_message(overflows=pmt.from_uint64(1)))
            self._retuned = True
        until = min([device.now, *(at for at, _ in self._overflows[:1])])
        count = max(min(len(outputs[0]), most, until - device.rx_position), 0)
        if count and self._retuned:
            self._tag(len(outputs))
        return count

    def _tag(self, channels: int, stale_time: int | None = None) -> None:
        self._retuned = False
        stamp, source = (
            time_tag(stale_time or self._device.rx_position, self._device.rate),
            pmt.intern(tag_source_id(self)),
        )
        for channel in range(channels):
            tuning = (pmt.from_double(self.get_samp_rate()), pmt.from_double(self.get_center_freq(channel)))
            for key, value in zip((RX_TIME, RX_RATE, RX_FREQ), (stamp, *tuning), strict=True):
                self.add_item_tag(channel, self.nitems_written(channel), key, value, source)

    def _publish_users(self, count: int) -> None:
        device = self._device
        until = device.since_first_burst(device.rx_position)
        if until is None or not self._air:
            return
        while self._air.socket.poll(0):
            news = self._air.socket.recv()
            (self._listening.add if news[:1] == b"\1" else self._listening.discard)(news[1:])
        for user in range(device.config.num_users):
            is_heard = AIR_TOPIC.pack(user) in self._listening
            with device.lock:
                # A long silence, as between two runs, is left out.
                device.downlink.skip(user, until - count - _LONGEST_SILENCE if is_heard else until)
                samples = device.downlink.read(user, until) if is_heard else np.zeros(0)
            if len(samples):
                self.published[user] += len(samples)
                self._air.socket.send(AIR_TOPIC.pack(user) + samples.tobytes())


class _RealTimeSource(EmulatedSource):
    """Samples that the flowgraph leaves waiting for too long are lost, as in a USRP."""

    _device: RealTimeDevice

    def _stream(self, outputs: list[Array]) -> int:
        device = self._device
        position = device.rx_position or 0
        while (
            early_s := (position - device.look_at_clock()) / device.rate + _PIECE_S
        ) > 0 or device.heard_until <= position:
            time.sleep(min(max(early_s, _FULL_FIFO_WAIT_S), _IDLE_S))
            if self.stopping.is_set():
                return 0
        device.send_reports()
        if (waiting := device.now - position) > TRANSPORT_SAMPLES:
            self.overflow(waiting - round(_PIECE_S * device.rate))
        count = self._ready(outputs, device.heard_until - (device.rx_position or 0))
        device.receive_into(outputs, count)
        return count


def _fill(outputs: list[Array], samples: Array) -> int:
    for output, own in zip(outputs, samples, strict=True):
        output[: len(own)] = own
    return samples.shape[1]


class EmulatedRadio:
    """The `sink` and `source` of one emulated device, which stand in for gr-uhd's.

    - `sink` has a stream input for each transmit antenna, which takes tagged, timed bursts, and the message output
      `async_msgs`.
    - `source` has a stream output for each receive antenna, the message input `command`, and from GNU Radio 3.10.5.1 on
      the message output `async_msgs`.

    Args:
        scenario: The frames, the radio with its flaws, and its surroundings.
        power_up: How often it was switched on before: a named model's phases differ from one time to the next.
    """

    def __init__(self, scenario: Scenario, *, power_up: int = 0) -> None:
        is_real_time = scenario.radio.emulated_real_time
        self.device = (RealTimeDevice if is_real_time else EmulatedDevice)(scenario, checks.whole("power_up", power_up))
        self.sink = EmulatedSink(self.device)
        self.source = (_RealTimeSource if is_real_time else EmulatedSource)(self.device)
