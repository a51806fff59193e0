"""Carrying channel reports from users to the base station, over ZeroMQ. No call here ever blocks."""

import contextlib
import os
import sys
import time
from collections import deque
from pathlib import Path
from typing import Any

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import user_path
from gr_slpisac.link.csi.handshake import HELLO, NOTICE, IndexHolders, hello, objection
from gr_slpisac.link.csi.reports import ChannelReport, decode_report, encode_report, message_bytes
from gr_slpisac.link.settings import DEFAULT_ENDPOINT
from gr_slpisac.waveform import FrameConfig

_SERVER, _USER = "base_station", "user"
# A message this much too long is still read and counted; beyond that its sender is disconnected.
_OVERSIZE_BYTES = 1 << 16
_QUEUED_REPORTS = 128
_MOST_PER_POLL = 1024
_SURE_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_HANDSHAKE_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | _SURE_FAILURES
_FAILURES_TO_BE_SURE, _MOST_COMPLAINTS, _LONGEST_NOTICE_BYTES = 3, 64, 1024
_HELLO_PERIOD_S = 0.5
_NO_WAIT = int(zmq.NOBLOCK)


def make_keys(folder: str | os.PathLike[str]) -> None:
    """Write a CURVE key pair for the base station, and one for its users, into a new folder.

    Args:
        folder: Where they go. One that already has keys is refused.
    """
    path = user_path(folder)
    if any(path.glob("*.key*")):
        raise InputError(f"{folder} already has keys; remove them first to make new ones")
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in (_SERVER, _USER):
            Path(zmq.auth.create_certificates(str(path), name)[1]).chmod(0o600)
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}") from error


def _load_keys(folder: str, file_name: str) -> Any:
    try:
        return zmq.auth.load_certificate(str(user_path(folder) / file_name))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key {Path(folder) / file_name}; `slpisac keys` makes it") from error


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
            (self.socket.bind if bind else self.socket.connect)(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot {'listen on' if bind else 'connect to'} {address}: {os.strerror(error.errno or 0)}"
            ) from error

    def close(self) -> None:
        self.context.destroy(linger=0)


class _WatchedEndpoint(Endpoint):
    """It notes connections that ZeroMQ refuses, which would otherwise look like silence."""

    def __init__(self, kind: int, failures: int = _HANDSHAKE_FAILURES) -> None:
        super().__init__(kind)
        self.socket.monitor("inproc://events", failures | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._events = self.context.socket(zmq.PAIR)
        # A full queue of events would stop the context's own thread.
        self._events.rcvhwm = self._events.linger = 0
        self._events.connect("inproc://events")
        self._failures = 0
        # What is wrong, each said once, for whoever takes them away.
        self.complaints: list[str] = []
        self._said: set[str] = set()

    def complain(self, text: str) -> bool:
        """Add to `complaints`, unless it was said before or there are too many. Return whether it was added.

        Args:
            text: The complaint.
        """
        is_new = text not in self._said and len(self._said) < _MOST_COMPLAINTS
        if is_new:
            self._said.add(text)
            self.complaints.append(text)
        return is_new

    def _watch_handshakes(self, complaint: str) -> None:
        for _ in range(_MOST_PER_POLL):
            if not self._events.poll(0):
                return
            event = int.from_bytes(self._events.recv_multipart()[0][:2], sys.byteorder)
            # One failure without a reason may be a peer that went away at the wrong moment.
            self._failures = 0 if event & zmq.EVENT_HANDSHAKE_SUCCEEDED else self._failures + 1
            if self._failures >= _FAILURES_TO_BE_SURE or event & _SURE_FAILURES:
                self.complain(complaint)

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        super().close()


class FeedbackServer(_WatchedEndpoint):
    """The base station's end of the CSI feedback.

    `complaints` names users with wrong keys, other settings or another's index. In version 2 they are told too.

    Args:
        config: The frame configuration.
        endpoint: The ZeroMQ address to bind.
        keys: A folder of CURVE keys from `make_keys`. With it, only users whose public key is there are heard.
    """

    def __init__(self, config: FrameConfig, endpoint: str = DEFAULT_ENDPOINT, keys: str = "") -> None:
        pair = _load_keys(keys, f"{_SERVER}.key_secret") if keys else None
        super().__init__(zmq.ROUTER if config.is_numbered else zmq.PULL)
        self._config, self._authenticator, self._holders = config, None, IndexHolders()
        self._refused: deque[bytes] = deque(maxlen=_MOST_COMPLAINTS)
        self.malformed, self.last_complaint = 0, ""
        self.socket.rcvhwm = _QUEUED_REPORTS
        self.socket.maxmsgsize = message_bytes(config) + _OVERSIZE_BYTES
        if pair:
            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.start()
            self._authenticator.configure_curve(domain="*", location=str(user_path(keys)))
            self.socket.curve_publickey, self.socket.curve_secretkey = pair
            self.socket.curve_server = True
        self.attach(endpoint, bind=True)

    def poll(self) -> list[ChannelReport]:
        """The reports that have arrived. Malformed messages are counted and ignored."""
        self._watch_handshakes("a user cannot connect: its keys, or its link_version, are not the base station's")
        reports = []
        for _ in range(_MOST_PER_POLL):
            try:
                route = self.socket.recv(_NO_WAIT) if self._config.is_numbered else b""
                while (part := self.socket.recv(_NO_WAIT, copy=False)).more:
                    pass
                reports += self._from_user(route, part.bytes) if route else [decode_report(self._config, part.bytes)]
            except zmq.Again:
                break
            except InputError as error:
                self.malformed, self.last_complaint = self.malformed + 1, str(error)
        return reports

    def _from_user(self, identity: bytes, message: bytes) -> list[ChannelReport]:
        if message.startswith(HELLO):
            if text := objection(self._config, message):
                self._tell(text, identity)
                self._refused += [identity] * (identity not in self._refused)
            return []
        if identity in self._refused:
            return []
        report = decode_report(self._config, message)
        is_admitted = self._holders.admit(report.user, identity)
        if not is_admitted and self._holders.rival(report.user):
            self._tell(
                f"two receivers are user {report.user}; only the first is served",
                identity,
                self._holders.holders[report.user],
            )
        return [report] * is_admitted

    def _tell(self, text: str, *identities: bytes) -> None:
        self.complain(text)
        for identity in identities:
            with contextlib.suppress(zmq.Again):
                self.socket.send_multipart([identity, NOTICE + text.encode()], zmq.NOBLOCK)

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
        super().close()


class FeedbackClient(_WatchedEndpoint):
    """A user's end of the CSI feedback.

    In version 1 only the newest report waits for a base station that is away, and in 2 none.

    Args:
        config: The frame configuration.
        endpoint: The base station's ZeroMQ address.
        keys: A folder of CURVE keys from `make_keys`, or empty for no encryption.
    """

    def __init__(self, config: FrameConfig, endpoint: str = DEFAULT_ENDPOINT, keys: str = "") -> None:
        pairs = (_load_keys(keys, f"{_USER}.key_secret"), _load_keys(keys, f"{_SERVER}.key")) if keys else None
        # A base station of the other version only hangs up.
        super().__init__(zmq.DEALER if config.is_numbered else zmq.PUSH, _SURE_FAILURES | zmq.EVENT_DISCONNECTED)
        self._config, self._address, self._next_hello_s = config, endpoint, 0.0
        if config.is_numbered:
            self.socket.immediate, self.socket.sndhwm, self.socket.maxmsgsize = True, _QUEUED_REPORTS, _OVERSIZE_BYTES
        else:
            self.socket.conflate = True
        self.socket.reconnect_ivl = 20
        if pairs:
            self.socket.curve_publickey, self.socket.curve_secretkey = pairs[0]
            self.socket.curve_serverkey = pairs[1][0]
        self.attach(endpoint, bind=False)

    def send(self, report: ChannelReport) -> None:
        """Send a report without blocking. One that cannot be queued is dropped.

        Args:
            report: The user's CSI.
        """
        with contextlib.suppress(zmq.Again):
            self.socket.send(encode_report(self._config, report), _NO_WAIT)

    def keep_in_touch(self, user: int) -> None:
        """Call this often. It says hello now and then, and adds what the base station objects to to `complaints`.

        Args:
            user: The user's index, from 0.
        """
        self._watch_handshakes("the base station refuses this user: the keys, or link_version, differ between the ends")
        if self._failures and time.monotonic() >= self._next_hello_s:
            # ZeroMQ never tries again after a refusal, although the base station may be put right.
            with contextlib.suppress(zmq.ZMQError):
                self.socket.disconnect(self._address)
            self.socket.connect(self._address)
            self._next_hello_s = time.monotonic() + _HELLO_PERIOD_S
        if not self._config.is_numbered:
            return
        with contextlib.suppress(zmq.Again):
            if time.monotonic() >= self._next_hello_s:
                self.socket.send(hello(self._config, user), zmq.NOBLOCK)
                self._next_hello_s = time.monotonic() + _HELLO_PERIOD_S
            for _ in range(_MOST_PER_POLL):
                if (message := self.socket.recv(zmq.NOBLOCK)).startswith(NOTICE):
                    text = message[len(NOTICE) :][:_LONGEST_NOTICE_BYTES].decode(errors="replace")
                    self.complain("the base station says: " + "".join(filter(str.isprintable, text)))
