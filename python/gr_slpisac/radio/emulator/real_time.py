"""The emulated device on the wall clock. It waits for nobody, so it must cost little itself."""

import functools
import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration.probe import SEARCH_SAMPLES
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.devices.emulated.mishaps import Mishap
from gr_slpisac.radio.emulator.prepared_air import report_delay_s
from gr_slpisac.radio.emulator.prepared_room import PreparedRoom
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.radio.emulator.quick_air import QuickAir
from gr_slpisac.radio.emulator.real_time_users import ListeningUsers, StandInUsers
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform.delay import DELAY_MARGIN

# As many as one of the source's pieces usually holds.
_FRAMES_TOGETHER = 4


class _SentFrame(NamedTuple):
    start: int
    samples: Array
    mishap: Mishap = Mishap()


class _Span(NamedTuple):
    start: int
    end: int


class RealTimeDevice(EmulatedDevice):
    """Its echoes come from a `PreparedRoom`. It plays a link's stand-in users, and is heard by the real ones."""

    clock_waits = False

    def __init__(self, scenario: Scenario, power_up: int = 0) -> None:
        super().__init__(scenario, power_up)
        self._plan = BurstPlan.of(scenario.frame, scenario.radio)
        self._prepared: PreparedRoom | None = None
        self._prepared_for: tuple[object, ...] = ()
        self.plays_users = bool(scenario.radio.stand_in_users(scenario.frame))
        self._stand_ins: StandInUsers | None = None
        self._listeners: ListeningUsers | None = None
        # Where the receiver's samples will be looked at.
        self._listened: deque[_Span] = deque()
        # Frames whose echoes are still to be worked out.
        self._unheard: list[_SentFrame] = []
        self._quiet = self.noise(0)

    def look_at_clock(self) -> int:
        with self.lock:
            samples = math.floor((time.monotonic() - self._looked_s) * self.rate)
            self._looked_s += samples / self.rate
            self.now += samples
            return self.now

    def set_time(self, samples: int) -> None:
        self.look_at_clock()
        super().set_time(samples)

    def start_receiving(self) -> int:
        config = self.config
        # The first echo takes long to prepare.
        silence = np.zeros((1, config.num_antennas, config.frame_length), np.complex64)
        self._room_now().echoes(silence, np.zeros(1))
        self._quiet = self._noise * np.float32(math.sqrt(self._noise_gain))
        if config.layout == "link":
            self._start_users()
        self._listened.clear()
        self.look_at_clock()
        return super().start_receiving()

    def _start_users(self) -> None:
        scenario = self.scenario
        sending = self.sides["tx"]
        stand_ins = scenario.radio.stand_in_users(self.config)
        if stand_ins:
            reports = PreparedReports(scenario, sending.chains.response(self.config.num_carriers) * sending.amplitude)
            self._stand_ins = StandInUsers(scenario, stand_ins, reports, self._report_delay_s)
        real_users = range(self.config.num_users - len(stand_ins))
        if real_users:
            air = QuickAir(scenario, sending.chains, self._to_air)
            self._listeners = ListeningUsers(scenario, real_users, air)

    @functools.cached_property
    def _report_delay_s(self) -> float:
        return report_delay_s(self.scenario)

    def stop_receiving(self) -> None:
        super().stop_receiving()
        for users in (self._stand_ins, self._listeners):
            if users:
                users.close()
        self._stand_ins = None
        self._listeners = None

    def _room_now(self) -> PreparedRoom:
        tx = self.sides["tx"]
        rx = self.sides["rx"]
        state = (self._room, tx.chains, rx.chains, tx.gain_db, rx.gain_db)
        if self._prepared is None or self._prepared_for != state:
            fine_delay = self.scenario.radio.emulated_loop_delay_samples % 1
            self._prepared = PreparedRoom(self._room, tx.chains, rx.chains, self._to_air * self._to_adc, fine_delay)
            self._prepared_for = state
        return self._prepared

    def transmit(self, time_samples: int, burst: Array, number: int = 0, is_whole: bool = True) -> None:
        if self._origin is None:
            self._origin = time_samples
        self.listen_for(time_samples, burst.shape[1])
        if burst.shape[1] == self._plan.sent_length:
            frames = self._frames_of(time_samples, burst)
            self._reach_users(number, time_samples, burst, frames if is_whole else [])
        else:
            # A calibration's probes are no frames of the plan.
            frames = [_SentFrame(time_samples, burst)]
        mishap = self.mishaps.draw(number)
        self._unheard += [frame._replace(mishap=mishap) for frame in frames]

    def _reach_users(self, number: int, time_samples: int, burst: Array, whole_frames: list[_SentFrame]) -> None:
        origin = self._origin or 0
        with self.lock:
            origin_s = self._looked_s + (origin - self.now) / self.rate
        if listeners := self._listeners:
            start = time_samples - origin
            listeners.hear(number, start, burst, origin_s + start / self.rate)
        if stand_ins := self._stand_ins:
            for index, frame in enumerate(whole_frames, number * self._plan.frames):
                time_s = (frame.start - origin) / self.rate
                stand_ins.hear(index, time_s, origin_s + time_s)

    def _frames_of(self, time_samples: int, burst: Array) -> list[_SentFrame]:
        plan = self._plan
        if plan.cut:
            burst = np.pad(burst, ((0, 0), (plan.cut, 0)))
        places = range(plan.pad, plan.length - plan.pad, plan.frame_length)
        return [_SentFrame(time_samples - plan.cut + at, burst[:, at : at + plan.frame_length]) for at in places]

    def work_out_echoes(self) -> None:
        """Work out those of all bursts so far. The source does so for several at once, which costs less."""
        whole_delay = int(self.scenario.radio.emulated_loop_delay_samples) - DELAY_MARGIN
        most = max(_FRAMES_TOGETHER, self._plan.frames)
        while self._unheard:
            frames = self._unheard[:most]
            del self._unheard[: len(frames)]
            times_s = np.array([frame.start - (self._origin or 0) for frame in frames]) / self.rate
            rx_fraction = self.rx_fraction
            with taking_turn():
                echoes = self._room_now().echoes(np.array([frame.samples for frame in frames]), times_s, rx_fraction)
            with self.lock:
                for frame, echo in zip(frames, echoes, strict=True):
                    self._add_echo(*self._after_mishap(frame.mishap, frame.start + whole_delay, echo), rx_fraction)

    def listen_for(self, time_samples: int, length: int) -> None:
        reach = self._prepared.reach if self._prepared else 0
        if length != self._plan.sent_length:
            # A calibration searches far beyond its probes.
            reach = SEARCH_SAMPLES
        last_echo = time_samples + length + math.ceil(self.scenario.radio.emulated_loop_delay_samples) + reach
        self._listened.append(_Span(time_samples - 2 * DELAY_MARGIN, last_echo + 2 * DELAY_MARGIN))

    @taking_turn()
    def receive_into(self, outputs: list[Array], count: int) -> None:
        """Write the next samples. Those far from any burst are left as they are, since nothing looks at them."""
        position = self.rx_position
        while self._listened and self._listened[0].end <= position:
            self._listened.popleft()
        for span in list(self._listened):
            self._write_noise(outputs, max(span.start - position, 0), min(span.end - position, count))
        with self.lock:
            self._echoes.read_onto_rows([output[:count] for output in outputs])

    def _write_noise(self, outputs: list[Array], first: int, end: int) -> None:
        longest = self._quiet.shape[1] // 2
        for place in range(first, end, longest):
            size = min(longest, end - place)
            drawn = self._rng.integers(longest)
            for output, quiet in zip(outputs, self._quiet, strict=True):
                output[place : place + size] = quiet[drawn : drawn + size]
