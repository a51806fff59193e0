"""Carrying channel reports and uplink packets from users to the base station, over ZeroMQ. No call here blocks."""

import contextlib
import time
from collections import deque
from typing import NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import user_path
from gr_slpisac.link.csi.handshake import HELLO, NOTICE, IndexHolders, hello, objection, report_delay_in
from gr_slpisac.link.csi.keys import BASE_STATION, USER, KeyPair, load_key_pair, load_public_key
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.csi.sockets import (
    MOST_COMPLAINTS,
    MOST_PER_POLL,
    NO_WAIT,
    OVERSIZE_BYTES,
    QUEUED_REPORTS,
    WatchedEndpoint,
)
from gr_slpisac.link.csi.sockets import Endpoint as Endpoint
from gr_slpisac.link.mac.packets import MAX_PAYLOAD_BYTES
from gr_slpisac.link.settings import DEFAULT_ENDPOINT
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.waveform import FrameConfig

UPLINK = b"SUPL"
# A notice comes from the network, so only this much of it is shown.
_LONGEST_NOTICE_BYTES = 1024
# Soon enough for a person who waits for an answer, and nothing beside the reports.
_HELLO_PERIOD_S = 0.5
# ZeroMQ's own 100 ms would leave a base station that has just started without reports for dozens of frames.
_RECONNECT_MS = 20


class UplinkPacket(NamedTuple):
    """What the user of this index sent back."""

    user: int
    payload: bytes


class FeedbackServer(WatchedEndpoint):
    """The base station's end of the CSI feedback.

    `complaints` names users with wrong keys, other settings or another's index. In version 2 they are told too.
    `uplink` has the packets that came with the newest `poll`. `report_delays_s` has, for each user who says so, the
    time from a frame's end to its report.

    Args:
        config: The frame configuration.
        endpoint: The ZeroMQ address to bind.
        keys: A folder of CURVE keys from `make_keys`. With it, only users whose public key is there are heard.
    """

    def __init__(self, config: FrameConfig, endpoint: str = DEFAULT_ENDPOINT, keys: str = "") -> None:
        # Read first, so that a missing key leaves no socket open.
        own_keys = load_key_pair(keys, BASE_STATION) if keys else None
        self._config = config
        self._protocol = protocol_of(config)
        super().__init__(self._protocol.server_socket_type, zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
        self._authenticator: ThreadAuthenticator | None = None
        self._index_holders = IndexHolders()
        self._refused_senders: deque[bytes] = deque(maxlen=MOST_COMPLAINTS)
        self.malformed = 0
        self.last_complaint = ""
        self.uplink: list[UplinkPacket] = []
        self.report_delays_s: dict[int, float] = {}
        self.socket.rcvhwm = QUEUED_REPORTS
        self.socket.maxmsgsize = self._protocol.reports.message_bytes(config) + OVERSIZE_BYTES
        if own_keys:
            self._require_keys(own_keys, keys)
        self.attach(endpoint, bind=True)

    def _require_keys(self, own_keys: KeyPair, folder: str) -> None:
        self._authenticator = ThreadAuthenticator(self.context)
        self._authenticator.start()
        self._authenticator.configure_curve(domain="*", location=str(user_path(folder)))
        self.socket.curve_publickey = own_keys.public
        self.socket.curve_secretkey = own_keys.secret
        self.socket.curve_server = True

    def poll(self) -> list[ChannelReport]:
        """The reports that have arrived. Malformed messages are counted and ignored."""
        self._watch_handshakes("a user cannot connect: its keys, or its link_version, are not the base station's")
        reports = []
        self.uplink = []
        for _ in range(MOST_PER_POLL):
            try:
                sender = self._protocol.receive_sender(self.socket)
                report = self._take_message(sender, self._receive_last_part())
            except zmq.Again:
                break
            except InputError as error:
                self.malformed += 1
                self.last_complaint = str(error)
                continue
            if report:
                reports.append(report)
        return reports

    def _receive_last_part(self) -> bytes:
        """Users send messages of one part. Any more must be read too, or they would pass for the next sender."""
        part = self.socket.recv(NO_WAIT, copy=False)
        while part.more:
            part = self.socket.recv(NO_WAIT, copy=False)
        return part.bytes

    def _take_message(self, sender: bytes, message: bytes) -> ChannelReport | None:
        """The report in a message; None for a hello, for a packet, and for a sender who is not listened to."""
        if not self._protocol.has_handshake:
            return self._protocol.reports.decode(self._config, message)
        if message.startswith(HELLO):
            self._answer_hello(sender, message)
            return None
        if sender in self._refused_senders:
            return None
        if message.startswith(UPLINK):
            self._take_packet(sender, message.removeprefix(UPLINK))
            return None
        report = self._protocol.reports.decode(self._config, message)
        if self._index_holders.admit(report.user, sender):
            return report
        if self._index_holders.rival(report.user):
            holder = self._index_holders.holders[report.user]
            self._tell(f"two receivers are user {report.user}; only the first is served", sender, holder)
        return None

    def _take_packet(self, sender: bytes, payload: bytes) -> None:
        """A packet names no user. It counts only from a connection whose reports do."""
        user = self._index_holders.index_of(sender)
        if user is not None:
            self.uplink.append(UplinkPacket(user, payload))

    def _answer_hello(self, sender: bytes, message: bytes) -> None:
        text = objection(self._config, message)
        if not text:
            user = self._index_holders.index_of(sender)
            if user is not None:
                self.report_delays_s[user] = report_delay_in(message)
            return
        self._tell(text, sender)
        if sender not in self._refused_senders:
            self._refused_senders.append(sender)

    def _tell(self, text: str, *identities: bytes) -> None:
        self.complain(text)
        for identity in identities:
            with contextlib.suppress(zmq.Again):
                self.socket.send_multipart([identity, NOTICE + text.encode()], NO_WAIT)

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
        super().close()


class FeedbackClient(WatchedEndpoint):
    """A user's end of the CSI feedback.

    In version 1 only the newest report waits for a base station that is away, and in 2 none.

    Args:
        config: The frame configuration.
        endpoint: The base station's ZeroMQ address.
        keys: A folder of CURVE keys from `make_keys`, or empty for no encryption.
    """

    def __init__(self, config: FrameConfig, endpoint: str = DEFAULT_ENDPOINT, keys: str = "") -> None:
        # Read first, so that a missing key leaves no socket open.
        own_keys = load_key_pair(keys, USER) if keys else None
        server_key = load_public_key(keys, BASE_STATION) if keys else b""
        self._config = config
        self._protocol = protocol_of(config)
        # A base station of the other version only hangs up.
        super().__init__(self._protocol.client_socket_type, zmq.EVENT_DISCONNECTED)
        self._address = endpoint
        self._next_contact_s = 0.0
        self._protocol.set_up_client(self.socket)
        self.socket.reconnect_ivl = _RECONNECT_MS
        if own_keys:
            self.socket.curve_publickey = own_keys.public
            self.socket.curve_secretkey = own_keys.secret
            self.socket.curve_serverkey = server_key
        self.attach(endpoint, bind=False)

    def send(self, report: ChannelReport) -> None:
        """Send a report without blocking. One that cannot be queued is dropped.

        Args:
            report: The user's CSI.
        """
        with contextlib.suppress(zmq.Again):
            self.socket.send(self._protocol.reports.encode(self._config, report), NO_WAIT)

    def send_packet(self, payload: bytes) -> bool:
        """Send a packet back, in link version 2. The base station takes it once it has had a report from here.

        Args:
            payload: Its bytes, at most `MAX_PAYLOAD_BYTES`.

        Returns:
            Whether it could be queued. If not, it is dropped.
        """
        if not self._protocol.has_uplink or len(payload) > MAX_PAYLOAD_BYTES:
            return False
        try:
            self.socket.send(UPLINK + payload, NO_WAIT)
        except zmq.Again:
            return False
        return True

    def keep_in_touch(self, user: int, report_delay_s: float = 0.0) -> None:
        """Call this often. It says hello now and then, and adds what the base station objects to to `complaints`.

        Args:
            user: The user's index, from 0.
            report_delay_s: The time that it takes from a frame's end to its report; 0 if that is not known.
        """
        self._watch_handshakes("the base station refuses this user: the keys, or link_version, differ between the ends")
        if self._failures_in_a_row and self._is_contact_due():
            self._reconnect()
        if self._protocol.has_handshake:
            with contextlib.suppress(zmq.Again):
                self._say_hello(user, report_delay_s)
                self._read_notices()

    def _is_contact_due(self) -> bool:
        return time.monotonic() >= self._next_contact_s

    def _reconnect(self) -> None:
        """ZeroMQ never tries again after a refusal, although the base station may be put right."""
        with contextlib.suppress(zmq.ZMQError):
            self.socket.disconnect(self._address)
        self.socket.connect(self._address)
        self._next_contact_s = time.monotonic() + _HELLO_PERIOD_S

    def _say_hello(self, user: int, report_delay_s: float) -> None:
        if self._is_contact_due():
            self.socket.send(hello(self._config, user, report_delay_s), NO_WAIT)
            self._next_contact_s = time.monotonic() + _HELLO_PERIOD_S

    def _read_notices(self) -> None:
        """Raises `zmq.Again` once there are no more."""
        for _ in range(MOST_PER_POLL):
            message = self.socket.recv(NO_WAIT)
            if message.startswith(NOTICE):
                text = message.removeprefix(NOTICE)[:_LONGEST_NOTICE_BYTES].decode(errors="replace")
                self.complain("the base station says: " + "".join(filter(str.isprintable, text)))
