"""Stand-ins for gr-uhd's sink and source, as strict as the real ones."""

import struct
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.errors import InputError
from gr_slpisac.link.feedback import Endpoint
from gr_slpisac.radio.emulator.controls import FrontEnd, TimedFrontEnd
from gr_slpisac.radio.emulator.device import LARGEST_READ, EmulatedDevice
from gr_slpisac.radio.timing import BURST_LENGTH, RX_FREQ, RX_RATE, RX_TIME, TX_TIME, tagged_time, time_tag, to_seconds
from gr_slpisac.scenario import RadioSettings, Scenario

_IDLE_S = 0.01
_QUEUED_READS = 256
_TOPIC = struct.Struct("<H")


def _async_message(**fields: Any) -> Any:
    content = pmt.make_dict()
    for key, value in fields.items():
        content = pmt.dict_add(content, pmt.intern(key), value)
    return pmt.cons(pmt.intern("uhd_async_msg"), content)


class EmulatedSink(TimedFrontEnd, Block):
    """Takes bursts with a length tag and `tx_time` on input 0. A late one is dropped and reported.

    `late_bursts` holds the numbers of bursts that are to be late on purpose.
    """

    def __init__(self, device: EmulatedDevice) -> None:
        Block.__init__(self, "Emulated USRP Sink", [np.complex64] * device.config.num_antennas)
        TimedFrontEnd.__init__(self, device, "tx")
        self._async_port = self.add_message_output("async_msgs")
        self.late_bursts: set[int] = set()
        # Called with each burst's number, time and length.
        self.observer: Callable[[int, int, int], None] | None = None
        self.on_reset()

    def on_reset(self) -> None:
        self._end = self.bursts = self.dropped_samples = 0

    def on_start(self) -> None:
        self._pieces: list[Array] = []
        self._remaining = self._time = 0

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        first, count = self.nitems_read(0), min(map(len, inputs))
        tags = self.get_tags_in_range(0, first, first + count)
        starts = sorted(tag.offset - first for tag in tags if pmt.eq(tag.key, BURST_LENGTH))
        if starts and starts[0] == 0:
            self._begin([tag for tag in tags if tag.offset == first])
        count = min([start for start in starts if start] + [count, self._remaining or count])
        if self._remaining:
            self._pieces.append(np.stack([stream[:count] for stream in inputs]))
            self._remaining -= count
            if not self._remaining:
                self._send(np.concatenate(self._pieces, axis=1))
        else:
            self.dropped_samples += count
            warnings.warn("Emulated USRP Sink: tag gap; samples outside a tagged burst are dropped", stacklevel=1)
        self.consume_each(count)
        return 0

    def _begin(self, tags: list[Any]) -> None:
        # Without a time of its own, a burst gets the end of the one before, and is late.
        self._pieces, self._time = [], self._end
        for tag in tags:
            try:
                if pmt.eq(tag.key, BURST_LENGTH):
                    self._remaining = pmt.to_long(tag.value)
                elif pmt.eq(tag.key, TX_TIME):
                    self._time = tagged_time(tag.value, self._device.rate)
            except (ValueError, RuntimeError, IndexError) as error:
                raise InputError(f"the {tag.key} tag has the wrong PMT type: {tag.value}") from error

    def _send(self, burst: Array) -> None:
        is_late = self._time < max(self._device.now, self._end) or self.bursts in self.late_bursts
        if self.observer:
            self.observer(self.bursts, self._time, burst.shape[1])
        self.bursts += 1
        if not is_late:
            self._end = self._time + burst.shape[1]
            self._device.transmit(self._time, burst)
        whole_s, fraction_s = to_seconds(self._time, self._device.rate)
        for channel in range(len(burst) if is_late else 1):
            message = _async_message(
                channel=pmt.from_uint64(channel),
                time_spec=pmt.cons(pmt.from_long(whole_s), pmt.from_double(fraction_s)),
                event_code=pmt.list1(pmt.intern("time_error" if is_late else "burst_ack")),
            )
            self.message_port_pub(self._async_port, message)


class EmulatedSource(TimedFrontEnd, Block):
    """Gives the room's echoes, with `rx_time`, `rx_rate` and `rx_freq` on every channel.

    It also publishes each user's samples, for an `EmulatedUserSource` in any process.
    """

    def __init__(self, device: EmulatedDevice) -> None:
        Block.__init__(self, "Emulated USRP Source", None, [np.complex64] * device.config.num_rx_antennas)
        TimedFrontEnd.__init__(self, device, "rx")
        self._async_port = self.add_message_output("async_msgs")
        self._air: Endpoint | None = None
        self._overflows: list[tuple[int, int]] = []

    def overflow(self, samples: int, at: int = 0) -> None:
        """Lose this many samples, from device time `at` or at once."""
        self._overflows = sorted([*self._overflows, (at, samples)])

    def on_start(self) -> None:
        self._device.start_receiving()
        self._retuned = True
        self._air = Endpoint(zmq.PUB)
        self._air.socket.sndhwm = _QUEUED_READS
        self._air.attach(self._device.scenario.radio.emulated_air, bind=True)

    def on_stop(self) -> None:
        self._device.rx_position = None
        if self._air:
            self._air.close()
            self._air = None

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        device = self._device
        # Returning nothing would put a source to sleep for 250 ms, so it waits here; then time passes.
        for _ in range(2):
            with device.lock:
                if device.lock.wait_for(lambda: device.now > device.rx_position, _IDLE_S):
                    break
            device.look_at_clock()
        if self._overflows and self._overflows[0][0] <= device.rx_position:
            device.lose_samples(self._overflows.pop(0)[1])
            self.message_port_pub(self._async_port, _async_message(overflows=pmt.from_uint64(1)))
            self._retuned = True
        until = min([device.now, *(at for at, _ in self._overflows[:1])])
        count = min(len(outputs[0]), LARGEST_READ, until - device.rx_position)
        if count <= 0:
            return 0
        if self._retuned:
            self._tag(len(outputs))
        for output, samples in zip(outputs, device.receive(count), strict=True):
            output[:count] = samples
        self._publish_users()
        return count

    def _tag(self, channels: int) -> None:
        self._retuned = False
        time = time_tag(self._device.rx_position, self._device.rate)
        for channel in range(channels):
            tuning = (pmt.from_double(self.get_samp_rate()), pmt.from_double(self.get_center_freq(channel)))
            for key, value in zip((RX_TIME, RX_RATE, RX_FREQ), (time, *tuning), strict=True):
                self.add_item_tag(channel, self.nitems_written(channel), key, value)

    def _publish_users(self) -> None:
        device = self._device
        until = device.since_first_burst(device.rx_position)
        for user in range(device.config.num_users if self._air and until is not None else 0):
            with device.lock:
                samples = device.downlink.read(user, until)
            if len(samples) and self._air:
                self._air.socket.send(_TOPIC.pack(user) + samples.tobytes())


class EmulatedRadio:
    """The `sink` and `source` of one emulated device, in the surroundings that a scenario describes."""

    def __init__(self, scenario: Scenario) -> None:
        self.device = EmulatedDevice(scenario)
        self.sink, self.source = EmulatedSink(self.device), EmulatedSource(self.device)


class EmulatedUserSource(FrontEnd, Block):
    """A user's radio. It hears the emulated base station at `radio.emulated_air`, and nothing but samples."""

    def __init__(self, radio: RadioSettings | None = None, user: int = 0) -> None:
        Block.__init__(self, "Emulated User Source", None, [np.complex64])
        FrontEnd.__init__(self, 1)
        self._address, self._topic = (
            (radio or RadioSettings()).emulated_air,
            _TOPIC.pack(checks.whole("user", user, 0, 0xFFFF)),
        )
        self._air: Endpoint | None = None
        self.on_reset()

    def on_reset(self) -> None:
        self._pending = np.zeros(0, np.complex64)
        self.is_idle = False

    def on_start(self) -> None:
        self._air = Endpoint(zmq.SUB)
        self._air.socket.rcvhwm, self._air.socket.reconnect_ivl = _QUEUED_READS, 20
        self._air.socket.subscribe(self._topic)
        self._air.attach(self._address, bind=False)

    def on_stop(self) -> None:
        if self._air:
            self._air.close()
            self._air = None

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if not len(self._pending):
            self.is_idle = not (self._air and self._air.socket.poll(200))
            if self._air and not self.is_idle:
                payload = self._air.socket.recv()[_TOPIC.size :]
                self._pending = np.frombuffer(payload, np.complex64, len(payload) // 8)
        count = min(len(self._pending), len(outputs[0]))
        outputs[0][:count], self._pending = self._pending[:count], self._pending[count:]
        return count
