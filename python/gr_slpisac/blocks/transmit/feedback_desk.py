"""A Link Transmitter's end of the feedback: reports for the station, packets for the flowgraph, and complaints."""

import threading
import time
import warnings
from collections import deque
from collections.abc import Callable

import zmq

from gr_slpisac.link import ChannelReport, FeedbackServer, LinkSettings
from gr_slpisac.link.csi.sockets import MOST_PER_POLL
from gr_slpisac.one_core import HELPER_THREAD
from gr_slpisac.waveform import FrameConfig

# A stop waits for the listening thread no longer than this.
_LONGEST_LISTEN_MS = 20


class FeedbackDesk:
    """It keeps the counts and the complaints of a whole run, since each unlock() opens a new server.

    Args:
        config: The frame that users were set up for.
        link: Its endpoint and keys.
        take_uplink: Gets the index of each user who sends a packet back, and the packet.

    Attributes:
        arrivals_s: For each user, the `time.monotonic()` at which the newest report that was taken had come.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings, take_uplink: Callable[[int, bytes], None]) -> None:
        self._config = config
        self._link = link
        self._take_uplink = take_uplink
        self._server: FeedbackServer | None = None
        self._listener: threading.Thread | None = None
        self._is_closing = False
        self._arrived: deque[tuple[ChannelReport, float]] = deque(maxlen=MOST_PER_POLL)
        self.arrivals_s: dict[int, float] = {}
        self.malformed_reports = 0
        self.uplink_packets = 0
        self.complaints: list[str] = []

    def open(self) -> None:
        self._server = FeedbackServer(self._config, self._link.endpoint, self._link.keys)
        self._is_closing = False

    def listen(self, on_failure: Callable[[BaseException], None]) -> None:
        """From now on, a thread of its own takes each message as it comes, and so knows when it came."""
        self._listener = threading.Thread(
            target=self._listen, args=(self._server, on_failure), name=HELPER_THREAD, daemon=True
        )
        self._listener.start()

    def close(self) -> None:
        self._is_closing = True
        if self._listener:
            self._listener.join()
            self._listener = None
        if self._server:
            self._server.close()
            self._server = None

    def take_reports(self) -> list[ChannelReport]:
        """Those that have come since the last call."""
        if self._server and not self._listener:
            self._poll(self._server)
        reports = []
        for _ in range(len(self._arrived)):
            report, arrived_s = self._arrived.popleft()
            self.arrivals_s[report.user] = arrived_s
            reports.append(report)
        return reports

    def report_delay_s(self, user: int) -> float:
        """From a frame's end to its report, by this user's own word; 0 if it has not said."""
        return self._server.report_delays_s.get(user, 0.0) if self._server else 0.0

    def _listen(self, server: FeedbackServer, on_failure: Callable[[BaseException], None]) -> None:
        awaited = [(server.socket, int(zmq.POLLIN))]
        try:
            while not self._is_closing:
                zmq.zmq_poll(awaited, _LONGEST_LISTEN_MS)
                self._poll(server)
        except BaseException as cause:
            on_failure(cause)

    def _poll(self, server: FeedbackServer) -> None:
        reports = server.poll()
        now_s = time.monotonic()
        self._arrived.extend([(report, now_s) for report in reports])
        for user, packet in server.uplink:
            self.uplink_packets += 1
            self._take_uplink(user, packet)
        if server.malformed and not self.malformed_reports:
            server.complain(f"feedback is being ignored: {server.last_complaint}")
        self.malformed_reports += server.malformed
        server.malformed = 0
        while server.complaints:
            complaint = server.complaints.pop(0)
            if complaint not in self.complaints:
                self.complaints.append(complaint)
                warnings.warn(f"Link Transmitter: {complaint}", stacklevel=1)
