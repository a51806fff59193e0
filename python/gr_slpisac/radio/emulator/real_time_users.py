"""The users of the emulated radio on the wall clock: stand-ins, and real ones who listen in processes of their own."""

import functools

from gr_slpisac.arrays import Array
from gr_slpisac.link import ChannelReport, FeedbackClient
from gr_slpisac.radio.emulator.air import AirSocket
from gr_slpisac.radio.emulator.couriers import Courier
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.radio.emulator.quick_air import QuickAir
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.scenario import Scenario
from gr_slpisac.waveform.delay import DELAY_MARGIN

# A receiver looks this far past a burst before it gives out the frame.
_TAIL_SAMPLES = 512
# A stand-in says hello in every so many frames, since each time costs as much as its report.
_FRAMES_PER_CONTACT = 32


class StandInUsers:
    """Each reports on a frame as long after its end as a real User Receiver would.

    Args:
        scenario: Its frame must be a link's.
        users: Their indices.
        reports: What they say.
        delay_s: From a frame's end to its report.
    """

    def __init__(self, scenario: Scenario, users: range, reports: PreparedReports, delay_s: float) -> None:
        config = scenario.frame
        self._reports = reports
        self._delay_s = delay_s
        self._frame_s = config.frame_length / config.sample_rate_hz
        self._clients = {user: FeedbackClient(config, scenario.link.endpoint, scenario.link.keys) for user in users}
        self._frames_reported = 0
        self._courier = Courier(self._send)

    def hear(self, frame: int, time_s: float, host_s: float) -> None:
        """The frame of this index begins `time_s` after the first, which is at a `time.monotonic()` of `host_s`."""
        due_s = host_s + self._frame_s + self._delay_s
        self._courier.post(due_s, functools.partial(self._reports.reports, frame, time_s))

    def _send(self, reports: list[ChannelReport]) -> None:
        for user, client in self._clients.items():
            client.send(reports[user])
            if self._frames_reported % _FRAMES_PER_CONTACT == 0:
                client.keep_in_touch(user, self._delay_s)
        self._frames_reported += 1

    def close(self) -> None:
        self._courier.close()
        for client in self._clients.values():
            client.close()


class ListeningUsers:
    """Each gets a burst, and the silence before it, as soon as it has ended.

    Args:
        scenario: Its frame must be a link's.
        users: Their indices.
        air: What they hear.
    """

    def __init__(self, scenario: Scenario, users: range, air: QuickAir) -> None:
        self._users = users
        self._air = air
        self._rate_hz = scenario.frame.sample_rate_hz
        self._plan = BurstPlan.of(scenario.frame, scenario.radio)
        self._socket = AirSocket(scenario.radio.emulated_air)
        self._courier = Courier(self._publish)

    def hear(self, number: int, start: int, burst: Array, host_s: float) -> None:
        """An (antennas, samples) burst begins `start` samples after the first, at a `time.monotonic()` of `host_s`."""
        # The next burst must not begin among samples that have gone.
        length = min(burst.shape[1] + _TAIL_SAMPLES, self._plan.period - DELAY_MARGIN)
        make = functools.partial(self._heard, number, start, burst, start + length)
        self._courier.post(host_s + length / self._rate_hz, make)

    def _heard(self, number: int, start: int, burst: Array, until: int) -> dict[int, Array]:
        listeners = self._socket.listeners(self._users)
        if listeners:
            self._air.send(number, start, burst, listeners)
        return {user: self._air.read(user, until) for user in listeners}

    def _publish(self, heard: dict[int, Array]) -> None:
        for user, samples in heard.items():
            self._socket.send(user, samples)

    def close(self) -> None:
        self._courier.close()
        self._socket.close()
