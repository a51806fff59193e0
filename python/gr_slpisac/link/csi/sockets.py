"""ZeroMQ sockets that close cleanly, and that notice when a peer is refused."""

import os
import sys
from typing import cast

import zmq

from gr_slpisac.errors import InputError

# As a plain number, which is faster to pass than the enum.
NO_WAIT = int(zmq.NOBLOCK)
_EVENTS = int(zmq.EVENTS)
_READABLE = int(zmq.POLLIN)
# A message this much too long is still read and counted; beyond that its sender is disconnected.
OVERSIZE_BYTES = 1 << 16
# For each user. With bursts 3 ms apart, that rides out a stall of 0.4 s.
QUEUED_REPORTS = 128
# A flood of messages cannot hold up a caller for longer than so many take.
MOST_PER_POLL = 1024
# A peer cannot fill the memory or the log with different complaints.
MOST_COMPLAINTS = 64

_SURE_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
# One failure without a reason may be a peer that went away at the wrong moment.
_FAILURES_TO_BE_SURE = 3


class Endpoint:
    """A socket with a context of its own, so that closing it leaves no thread behind."""

    def __init__(self, kind: int) -> None:
        self.context = zmq.Context()
        self.socket = self.context.socket(kind)
        self.socket.linger = 0

    def attach(self, address: str, bind: bool) -> None:
        """Bind or connect the socket. If that fails, it is closed.

        Args:
            address: The ZeroMQ address.
            bind: Listen there, and do not connect.
        """
        try:
            if bind:
                self.socket.bind(address)
            else:
                self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            action = "listen on" if bind else "connect to"
            raise InputError(f"cannot {action} {address}: {os.strerror(error.errno or 0)}") from error

    def close(self) -> None:
        self.context.destroy(linger=0)


class WatchedEndpoint(Endpoint):
    """It notes connections that ZeroMQ refuses, which would otherwise look like silence.

    `complaints` says what is wrong, each thing once, for whoever takes them away.

    Args:
        kind: The socket's type.
        doubtful_failures: The events that count as a refusal if they repeat, beside those that surely are one.
    """

    def __init__(self, kind: int, doubtful_failures: int) -> None:
        super().__init__(kind)
        self.socket.monitor("inproc://events", _SURE_FAILURES | doubtful_failures | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._events = self.context.socket(zmq.PAIR)
        # No limit: a full queue of events would stop the context's own thread.
        self._events.rcvhwm = 0
        self._events.linger = 0
        self._events.connect("inproc://events")
        self._failures_in_a_row = 0
        self.complaints: list[str] = []
        self._said: set[str] = set()

    def complain(self, text: str) -> bool:
        """Add to `complaints`, unless it was said before or there are too many. Return whether it was added.

        Args:
            text: The complaint.
        """
        is_new = text not in self._said and len(self._said) < MOST_COMPLAINTS
        if is_new:
            self._said.add(text)
            self.complaints.append(text)
        return is_new

    def _watch_handshakes(self, complaint: str) -> None:
        for _ in range(MOST_PER_POLL):
            if not cast(int, self._events.getsockopt(_EVENTS)) & _READABLE:
                return
            description, *_address = self._events.recv_multipart()
            event = int.from_bytes(description[:2], sys.byteorder)
            if event & zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._failures_in_a_row = 0
            else:
                self._failures_in_a_row += 1
            if event & _SURE_FAILURES or self._failures_in_a_row >= _FAILURES_TO_BE_SURE:
                self.complain(complaint)

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        super().close()
