"""The stand-in for gr-uhd's source."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.devices.emulated.device import LARGEST_READ, EmulatedDevice
from gr_slpisac.radio.emulator.air import AirPublisher
from gr_slpisac.radio.emulator.async_messages import overflow_message
from gr_slpisac.radio.emulator.controls import TimedFrontEnd
from gr_slpisac.radio.emulator.real_time import RealTimeDevice
from gr_slpisac.radio.time_tags import TAG_COMMAND, tag_source_id
from gr_slpisac.radio.timing import RX_FREQ, RX_RATE, RX_TIME, time_tag
from gr_slpisac.radio.usrp import source_reports_overflows
from gr_slpisac.sim.noise import generator
from gr_slpisac.usrp_transport import transport_samples

# gr-uhd's default wait for samples, and how long GNU Radio lets a source sleep that has returned none.
_DEFAULT_TIMEOUT_S = 0.1
_SLEEP_AFTER_TIMEOUT_S = 0.25
# If nobody else has looked at the clock for this long, the source does.
_IDLE_S = 0.01
# In real time samples come in pieces this long, since each call costs the other blocks the GIL.
_PIECE_S = 0.024


@dataclass(frozen=True, order=True)
class _Overflow:
    """From device time `at`, `samples` are lost."""

    at: int
    samples: int


class EmulatedSource(TimedFrontEnd, Block):
    """Gives the room's echoes, with `rx_time`, `rx_rate` and `rx_freq` on every channel.

    Each start, and each overflow, puts its samples on another tick of the master clock. After a restart, a packet from
    before the stop comes first, and takes the tags; the `tag` command asks for new ones. It also publishes each user's
    samples, for an `EmulatedUserSource` in any process, and counts them in `published`. With `user_channels`, those
    samples are further outputs instead.
    """

    def __init__(self, device: EmulatedDevice) -> None:
        config = device.config
        radio = device.scenario.radio
        self._channels = len(radio.receive_channels(config))
        Block.__init__(self, "Emulated USRP Source", None, [np.complex64] * self._channels)
        TimedFrontEnd.__init__(self, device, "rx")
        has_port = source_reports_overflows(device.scenario.hardware.gnuradio_version or gr.version())
        self._async_port = self.add_message_output("async_msgs") if has_port else None
        self.on_message("command", self._obey, backlog=RECENT)
        self._transport_samples = transport_samples(radio.device, radio.model, self._channels)
        self._timeout_s = _DEFAULT_TIMEOUT_S
        self._start_ticks = generator(device.scenario.seed, "receiver starts")
        self._air: AirPublisher | None = None
        self._overflows: list[_Overflow] = []
        self._stale_tag: Any = None
        self.published = [0] * config.num_users

    def set_stream_args(self, stream_args: Any) -> None:
        """A new streamer has nothing queued."""
        self._stale_tag = None

    def set_recv_timeout(self, timeout: float, one_packet: bool = True) -> None:
        """How many seconds it waits for samples. If the stream starts later, it sleeps through the start."""
        self._timeout_s = timeout

    def overflow(self, samples: int, at: int = 0) -> None:
        """Lose this many samples, from device time `at` or at once."""
        self._overflows = sorted([*self._overflows, _Overflow(at, samples)])

    def _obey(self, command: Any) -> None:
        is_pair = pmt.is_pair(command) and pmt.is_symbol(pmt.car(command))
        if pmt.eq(pmt.car(command), TAG_COMMAND) if is_pair else pmt.dict_has_key(command, TAG_COMMAND):
            self._owes_tags = True

    def on_start(self) -> None:
        device = self._device
        start = device.start_receiving()
        self._begin_on_any_tick()
        if device.start_delay_s >= self._timeout_s:
            self._sleep_through(start)
        if device.clock_waits and not device.scenario.radio.user_channels:
            self._air = AirPublisher(device)

    def _begin_on_any_tick(self) -> None:
        """The decimator starts on the tick of its command, which UHD times by the device's clock as it stands."""
        ticks = self._ticks_per_sample()
        self._device.set_rx_fraction(int(self._start_ticks.integers(ticks)) / ticks)
        self._owes_tags = True

    def _sleep_through(self, start: int) -> None:
        unread = round(_SLEEP_AFTER_TIMEOUT_S * self._device.rate)
        if unread > self._transport_samples:
            self.overflow(unread - self._transport_samples + self._restart_samples, at=start + self._transport_samples)

    @property
    def _restart_samples(self) -> int:
        return round(self._limits.restart_s * self._device.rate)

    def on_stop(self) -> None:
        device = self._device
        if device.is_receiving and device.scenario.hardware.stale_samples:
            self._stale_tag = self._time_tag()
        device.stop_receiving()
        if self._air:
            self._air.close()
            self._air = None

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._stale_tag is None:
            return self._stream(outputs)
        self._add_tags(self._stale_tag)
        self._stale_tag = None
        count = min(len(outputs[0]), self._device.scenario.hardware.stale_samples)
        radar, users = self._split(outputs)
        _fill(radar, self._device.noise(count))
        _silence(users, count)
        return count

    def _stream(self, outputs: list[Array]) -> int:
        self._wait_for_samples()
        count = self._ready(most=min(len(outputs[0]), LARGEST_READ))
        if count:
            radar, users = self._split(outputs)
            _fill(radar, self._device.receive(count))
            self._serve_users(users, count)
        return count

    def _split(self, outputs: list[Array]) -> tuple[list[Array], list[Array]]:
        """The radar's outputs, and the users'."""
        receivers = self._device.config.num_rx_antennas
        return outputs[:receivers], outputs[receivers:]

    def _wait_for_samples(self) -> None:
        """Returning nothing would put a source to sleep, so it waits here; then time passes."""
        device = self._device
        for _ in range(2):
            with device.lock:
                if device.lock.wait_for(lambda: device.now > device.rx_position, _IDLE_S):
                    return
            device.look_at_clock()

    def _ready(self, most: int) -> int:
        """Lose what is due to be lost, tag what follows, and return how many samples can be read."""
        device = self._device
        if self._overflows and self._overflows[0].at <= device.rx_position:
            device.lose_samples(self._overflows.pop(0).samples)
            self._begin_on_any_tick()
            if self._async_port is not None:
                self.message_port_pub(self._async_port, overflow_message())
        end = device.now
        if self._overflows:
            end = min(end, self._overflows[0].at)
        count = max(min(most, end - device.rx_position), 0)
        if count and self._owes_tags:
            self._add_tags(self._time_tag())
        return count

    def _time_tag(self) -> Any:
        return time_tag(self._device.rx_position, self._device.rate, self._device.rx_fraction)

    def _add_tags(self, rx_time: Any) -> None:
        self._owes_tags = False
        source_id = pmt.intern(tag_source_id(self))
        for channel in range(self._channels):
            place = self.nitems_written(channel)
            self.add_item_tag(channel, place, RX_TIME, rx_time, source_id)
            self.add_item_tag(channel, place, RX_RATE, pmt.from_double(self.get_samp_rate()), source_id)
            self.add_item_tag(channel, place, RX_FREQ, pmt.from_double(self.get_center_freq(channel)), source_id)

    def _serve_users(self, outputs: list[Array], count: int) -> None:
        if self._air:
            counts = self._air.publish(count)
        else:
            _fill(outputs, self._device.receive_users(count))
            counts = [count] * len(outputs)
        for user, samples in enumerate(counts):
            self.published[user] += samples


class RealTimeSource(EmulatedSource):
    """Samples that wait for longer than the model's transport holds them are lost, as in a USRP."""

    _device: RealTimeDevice

    @property
    def can_wait(self) -> bool:
        """A real source has a core of its own, and no GIL, so this one must not hold up the transmitter."""
        return True

    def _stream(self, outputs: list[Array]) -> int:
        device = self._device
        if not self._wait_for_piece():
            return 0
        waiting = device.now - device.rx_position
        # A real source would have passed on, packet by packet, the piece that this one lets gather.
        if waiting - _PIECE_S * device.rate > self._transport_samples:
            self.overflow(waiting + self._restart_samples)
        count = self._ready(most=len(outputs[0]))
        if not count and self._wait_for_piece():
            count = self._ready(most=len(outputs[0]))
        device.work_out_echoes()
        radar, users = self._split(outputs)
        device.receive_into(radar, count)
        # Their reports are prepared ones.
        _silence(users, count)
        return count

    def _wait_for_piece(self) -> bool:
        """False if the flowgraph stops first."""
        device = self._device
        while not self.stopping.is_set():
            early_s = (device.rx_position - device.look_at_clock()) / device.rate + _PIECE_S
            if early_s <= 0:
                return True
            time.sleep(min(early_s, _PIECE_S))
        return False


def _fill(outputs: list[Array], samples: Array) -> None:
    for output, own in zip(outputs, samples, strict=True):
        output[: len(own)] = own


def _silence(outputs: list[Array], count: int) -> None:
    for output in outputs:
        output[:count] = 0
