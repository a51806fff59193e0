"""A stand-in for a user's radio."""

import time

import numpy as np
import zmq

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.errors import InputError
from gr_slpisac.link.csi.feedback import Endpoint
from gr_slpisac.radio.emulator.blocks import AIR_TOPIC, QUEUED_READS
from gr_slpisac.radio.emulator.controls import FrontEnd
from gr_slpisac.radio.emulator.prepared_air import prepared_air
from gr_slpisac.radio.emulator.real_time import TRANSPORT_SAMPLES
from gr_slpisac.radio.timing import RX_TIME, time_tag
from gr_slpisac.scenario import RadioSettings, Scenario, load_scenario

_PIECE_S = 0.002


class EmulatedUserSource(FrontEnd, Block):
    """A user's radio. It hears the emulated base station at `radio.emulated_air`, and nothing but samples.

    - Stream output: the user's received samples.

    Args:
        radio: The radio settings; None is the defaults. With `emulated_real_time`, it plays prepared samples on the
            wall clock instead, and loses those that are left waiting. `rx_time` then marks each gap.
        user: Which user it is, from 0.
        scenario: A scenario or its file, from which those samples are prepared.
    """

    def __init__(self, radio: RadioSettings | None = None, user: int = 0, *, scenario: Scenario | str = "") -> None:
        Block.__init__(self, "Emulated User Source", None, [np.complex64])
        FrontEnd.__init__(self, 1)
        self._address, self._topic = (
            (radio or RadioSettings()).emulated_air,
            AIR_TOPIC.pack(checks.whole("user", user, 0, 0xFFFF)),
        )
        self._air: Endpoint | None = None
        self._prepared: tuple[Array, Array] | None = None
        if radio and radio.emulated_real_time:
            if not scenario:
                raise InputError("in real time, an Emulated User Source needs a scenario to prepare its samples from")
            scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
            self._prepared, self._clock_hz = prepared_air(scenario, int(user)), scenario.frame.sample_rate_hz
        self.on_reset()

    def on_reset(self) -> None:
        self._pending = np.zeros(0, np.complex64)
        self.is_idle, self._played = False, 0

    def on_start(self) -> None:
        if self._prepared:
            self._zero_s, self._is_tagged = time.monotonic() - self._played / self._clock_hz, False
            return
        self._air = Endpoint(zmq.SUB)
        self._air.socket.rcvhwm, self._air.socket.reconnect_ivl = QUEUED_READS, 20
        self._air.socket.subscribe(self._topic)
        self._air.attach(self._address, bind=False)

    def on_stop(self) -> None:
        if self._air:
            self._air.close()
            self._air = None

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._prepared:
            return self._play(outputs[0], *self._prepared)
        if not len(self._pending):
            self.is_idle = not (self._air and self._air.socket.poll(200))
            if self._air and not self.is_idle:
                payload = self._air.socket.recv()[AIR_TOPIC.size :]
                self._pending = np.frombuffer(payload, np.complex64, len(payload) // 8)
        count = min(len(self._pending), len(outputs[0]))
        outputs[0][:count], self._pending = self._pending[:count], self._pending[count:]
        return count

    def _play(self, output: Array, opening: Array, loop: Array) -> int:
        time.sleep(max(self._zero_s + self._played / self._clock_hz + _PIECE_S - time.monotonic(), 0))
        now = round((time.monotonic() - self._zero_s) * self._clock_hz)
        if now - self._played > TRANSPORT_SAMPLES:
            self._played, self._is_tagged = now - 1, False
        if not self._is_tagged:
            self.add_item_tag(0, self.nitems_written(0), RX_TIME, time_tag(self._played, self._clock_hz))
        past = self._played - len(opening)
        samples = (opening[self._played :] if past < 0 else loop[past % len(loop) :])[
            : min(max(now - self._played, 1), len(output))
        ]
        output[: len(samples)], self._played, self._is_tagged = samples, self._played + len(samples), True
        return len(samples)
