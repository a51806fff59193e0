"""The emulated device on the wall clock. It waits for nobody, so it must cost little itself."""

import math
import sys
import time
from collections import deque

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link import FeedbackClient
from gr_slpisac.radio.emulator.device import EmulatedDevice
from gr_slpisac.radio.emulator.prepared_room import PreparedRoom
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform.delay import DELAY_MARGIN

# What UHD's socket buffers hold for each channel before samples are lost: 4 MB on the wire.
TRANSPORT_SAMPLES = 1 << 20
# From a frame's end to its report: about what a User Receiver and a network take.
_REPORT_DELAY_S = 0.002
_FRAMES_TOGETHER = 4


class RealTimeDevice(EmulatedDevice):
    """Its echoes come from a `PreparedRoom`. It plays the users of a link too, with `PreparedReports`."""

    clock_waits = False

    def __init__(self, scenario: Scenario, power_up: int = 0) -> None:
        super().__init__(scenario, power_up)
        self._plan = BurstPlan.of(scenario.frame, scenario.radio)
        self._prepared: tuple[tuple[object, ...], PreparedRoom] | None = None
        self._clients: list[FeedbackClient] = []
        self._unreported: deque[tuple[int, int]] = deque()
        self._listened: deque[tuple[int, int]] = deque()
        self._unheard: list[tuple[int, Array]] = []
        self._unheard_from, self._quiet = sys.maxsize, self.noise(0)
        self._tail = math.ceil(scenario.radio.emulated_loop_delay_samples) + 2 * DELAY_MARGIN

    def look_at_clock(self) -> int:
        with self.lock:
            ticks = math.floor((time.monotonic() - self._looked_s) * self.rate)
            self._looked_s, self.now = self._looked_s + ticks / self.rate, self.now + ticks
            return self.now

    def set_time(self, samples: int) -> None:
        self.look_at_clock()
        super().set_time(samples)

    def start_receiving(self) -> int:
        # The first echo takes long to prepare.
        self._room_now().echoes(
            np.zeros((1, self.config.num_antennas, self.config.frame_length), np.complex64), np.zeros(1)
        )
        self._quiet = self._noise * np.float32(math.sqrt(self._noise_gain))
        if self.config.layout == "link":
            sending, link = self.sides["tx"], self.scenario.link
            response = sending.chains.response(self.config.num_carriers) * sending.amplitude
            self._reports = PreparedReports(self.scenario, response)
            self._clients = [
                FeedbackClient(self.config, link.endpoint, link.keys) for _ in range(self.config.num_users)
            ]
        self._unreported.clear()
        self._listened.clear()
        self.look_at_clock()
        return super().start_receiving()

    def stop_receiving(self) -> None:
        super().stop_receiving()
        while self._clients:
            self._clients.pop().close()

    def _room_now(self) -> PreparedRoom:
        tx, rx = self.sides["tx"], self.sides["rx"]
        state = (self._room, tx.chains, rx.chains, tx.gain_db, rx.gain_db)
        if not self._prepared or self._prepared[0] != state:
            gain = self.config.radiated_scale * tx.amplitude * self._to_adc
            fraction = self.scenario.radio.emulated_loop_delay_samples % 1
            self._prepared = (state, PreparedRoom(self._room, tx.chains, rx.chains, gain, fraction))
        return self._prepared[1]

    def transmit(self, time_samples: int, burst: Array, number: int = 0) -> None:
        self._origin = time_samples if self._origin is None else self._origin
        # A calibration's probes are no frames of the plan.
        is_planned = burst.shape[1] == self._plan.length
        pad, count = (self._plan.pad, self._plan.frames) if is_planned else (0, 1)
        frames = burst[:, pad : burst.shape[1] - pad].reshape(len(burst), count, -1).swapaxes(0, 1)
        starts = range(time_samples + pad, time_samples + burst.shape[1] - pad, frames.shape[2])
        self._unheard += zip(starts, frames, strict=True)
        self._unheard_from = self._unheard[0][0] - DELAY_MARGIN
        self.listen_for(time_samples, burst.shape[1])
        if is_planned and self._clients:
            self._unreported += enumerate(starts, number * count)

    def work_out_echoes(self) -> None:
        delay = int(self.scenario.radio.emulated_loop_delay_samples) - DELAY_MARGIN
        while self._unheard:
            most = max(_FRAMES_TOGETHER, self._plan.frames)
            (starts, frames), self._unheard = zip(*self._unheard[:most], strict=True), self._unheard[most:]
            with taking_turn():
                echoes = self._room_now().echoes(np.array(frames), (np.array(starts) - self._origin) / self.rate)
            with self.lock:
                for start, echo in zip(starts, echoes, strict=True) if self.rx_position is not None else ():
                    self._echoes.add(start + delay, echo)
        self._unheard_from = sys.maxsize

    @property
    def heard_until(self) -> int:
        """The present, unless the sink is still working out an echo from before it."""
        return min(self.now, self._unheard_from)

    def listen_for(self, time_samples: int, length: int) -> None:
        reach = self._prepared[1].reach if self._prepared else 0
        self._listened.append((time_samples - 2 * DELAY_MARGIN, time_samples + length + self._tail + reach))

    @taking_turn()
    def receive_into(self, outputs: list[Array], count: int) -> None:
        """Write the next samples. Those far from any burst are left as they are, since nothing looks at them."""
        position, piece = self._echoes.position, self._quiet.shape[1] // 2
        while self._listened and self._listened[0][1] <= position:
            self._listened.popleft()
        spans = list(self._listened) if self._room is self._usual_room else [(position, position + count)]
        for start, end in spans:
            for done in range(max(start - position, 0), min(end - position, count), piece):
                first, size = self._rng.integers(piece), min(piece, count - done, end - position - done)
                for output, quiet in zip(outputs, self._quiet, strict=True):
                    output[done : done + size] = quiet[first : first + size]
        with self.lock:
            self._echoes.read_onto_rows([output[:count] for output in outputs])
            self.rx_position = self._echoes.position

    def send_reports(self) -> None:
        """Those that are due by now."""
        due = self.now - self.config.frame_length - _REPORT_DELAY_S * self.rate
        while self._unreported and self._unreported[0][1] <= due:
            frame, start = self._unreported.popleft()
            reports = self._reports.reports(frame, (start - (self._origin or 0)) / self.rate)
            for client, report in zip(self._clients, reports, strict=True):
                client.send(report)
