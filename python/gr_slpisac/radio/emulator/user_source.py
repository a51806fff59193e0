"""A stand-in for a user's radio."""

import time

import numpy as np
import zmq

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.errors import InputError
from gr_slpisac.link.csi.feedback import Endpoint
from gr_slpisac.radio.emulator.air import AIR_TOPIC, QUEUED_READS
from gr_slpisac.radio.emulator.controls import FrontEnd
from gr_slpisac.radio.emulator.prepared_air import prepared_air
from gr_slpisac.radio.timing import RX_TIME, time_tag
from gr_slpisac.scenario import RadioSettings, Scenario, load_scenario
from gr_slpisac.usrp_transport import USER_MODEL, transport_samples

# Prepared samples come in pieces as long as a User Receiver lets them gather.
_PIECE_S = 0.002
# With no samples for this long, the base station is taken to be silent.
_IDLE_MS = 200
# ZeroMQ's default of 100 ms would miss a run's first frames.
_RECONNECT_MS = 20
_HIGHEST_USER = 2 ** (8 * AIR_TOPIC.size) - 1


class _Player:
    """Prepared samples on the wall clock: an opening, and then a loop. `played` is the next one's time."""

    def __init__(self, scenario: Scenario, user: int, radio: RadioSettings) -> None:
        self._opening, self._loop = prepared_air(scenario, user)
        self.rate_hz = scenario.frame.sample_rate_hz
        self._transport_samples = transport_samples(radio.user_device, USER_MODEL, rx_channels=1)
        self.played = 0
        self._zero_s = 0.0

    def resume(self) -> None:
        self._zero_s = time.monotonic() - self.played / self.rate_hz

    def wait_for_piece(self) -> bool:
        """Returns whether samples have waited for longer than the transport holds them, and are lost."""
        time.sleep(max(self._zero_s + self.played / self.rate_hz + _PIECE_S - time.monotonic(), 0))
        has_overflowed = self._waiting() - _PIECE_S * self.rate_hz > self._transport_samples
        if has_overflowed:
            self.played += self._waiting() - 1
        return has_overflowed

    def _waiting(self) -> int:
        return round((time.monotonic() - self._zero_s) * self.rate_hz) - self.played

    def take(self, most: int) -> Array:
        """At least one sample, since a source that gives none is put to sleep."""
        into_loop = self.played - len(self._opening)
        ahead = self._opening[self.played :] if into_loop < 0 else self._loop[into_loop % len(self._loop) :]
        samples = ahead[: min(max(self._waiting(), 1), most)]
        self.played += len(samples)
        return samples


class EmulatedUserSource(FrontEnd, Block):
    """A user's radio. It hears the emulated base station at `radio.emulated_air`, and nothing but samples.

    - Stream output: the user's received samples.

    Args:
        radio: The radio settings; None is the defaults. With `emulated_real_time`, unless this is one of the
            `emulated_real_users`, it plays prepared samples on the wall clock instead, and loses those that are left
            waiting. `rx_time` then marks each gap.
        user: Which user it is, from 0.
        scenario: A scenario or its file, from which those samples are prepared.
    """

    def __init__(self, radio: RadioSettings | None = None, user: int = 0, *, scenario: Scenario | str = "") -> None:
        Block.__init__(self, "Emulated User Source", None, [np.complex64])
        FrontEnd.__init__(self, 1)
        radio = radio or RadioSettings()
        user = checks.whole("user", user, 0, _HIGHEST_USER)
        self._address = radio.emulated_air
        self._topic = AIR_TOPIC.pack(user)
        self._air: Endpoint | None = None
        self._player: _Player | None = None
        if radio.is_stand_in(user):
            if not scenario:
                raise InputError("in real time, an Emulated User Source needs a scenario to prepare its samples from")
            self._player = _Player(scenario if isinstance(scenario, Scenario) else load_scenario(scenario), user, radio)
        self.on_reset()

    def set_recv_timeout(self, timeout: float, one_packet: bool = True) -> None:
        """As gr-uhd's. One channel starts at once, so it makes no difference."""

    def on_reset(self) -> None:
        self._pending = np.zeros(0, np.complex64)
        self.is_idle = False
        if self._player:
            self._player.played = 0

    def on_start(self) -> None:
        if self._player:
            self._player.resume()
            self._owes_tag = True
            return
        self._air = Endpoint(zmq.SUB)
        self._air.socket.rcvhwm = QUEUED_READS
        self._air.socket.reconnect_ivl = _RECONNECT_MS
        self._air.socket.subscribe(self._topic)
        self._air.attach(self._address, bind=False)

    def on_stop(self) -> None:
        if self._air:
            self._air.close()
            self._air = None

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        room = len(outputs[0])
        samples = self._play(self._player, room) if self._player else self._listen(room)
        outputs[0][: len(samples)] = samples
        return len(samples)

    def _listen(self, most: int) -> Array:
        if self._air and not len(self._pending):
            self.is_idle = not self._air.socket.poll(_IDLE_MS)
            if not self.is_idle:
                payload = self._air.socket.recv()[AIR_TOPIC.size :]
                self._pending = np.frombuffer(payload, np.complex64, len(payload) // self._pending.itemsize)
        samples = self._pending[:most]
        self._pending = self._pending[most:]
        return samples

    def _play(self, player: _Player, most: int) -> Array:
        has_overflowed = player.wait_for_piece()
        if has_overflowed or self._owes_tag:
            self.add_item_tag(0, self.nitems_written(0), RX_TIME, time_tag(player.played, player.rate_hz))
            self._owes_tag = False
        return player.take(most)
