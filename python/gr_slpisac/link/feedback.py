"""Carrying channel reports from users to the base station, over ZeroMQ. No call here ever blocks."""

import contextlib
import os
from pathlib import Path
from typing import Any

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import user_path
from gr_slpisac.link.csi import ChannelReport, decode_report, encode_report, message_bytes
from gr_slpisac.link.settings import DEFAULT_ENDPOINT
from gr_slpisac.waveform import FrameConfig

_SERVER, _USER = "base_station", "user"
# A message this much too long is still read and counted; beyond that its sender is disconnected.
_OVERSIZE_BYTES = 1 << 16
_QUEUED_REPORTS = 16
_MOST_PER_POLL = 1024


def make_keys(folder: str | os.PathLike[str]) -> None:
    """Write a CURVE key pair for the base station, and one for its users, into a new folder."""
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
        try:
            (self.socket.bind if bind else self.socket.connect)(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot {'listen on' if bind else 'connect to'} {address}: {os.strerror(error.errno or 0)}"
            ) from error

    def close(self) -> None:
        self.context.destroy(linger=0)


class FeedbackServer(Endpoint):
    """The base station's end. With `keys`, it hears only users whose public key is in that folder."""

    def __init__(self, config: FrameConfig, endpoint: str = DEFAULT_ENDPOINT, keys: str = "") -> None:
        pair = _load_keys(keys, f"{_SERVER}.key_secret") if keys else None
        super().__init__(zmq.PULL)
        self._config, self._authenticator = config, None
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
        reports = []
        for _ in range(_MOST_PER_POLL):
            try:
                reports.append(decode_report(self._config, self.socket.recv(zmq.NOBLOCK)))
            except zmq.Again:
                break
            except InputError as error:
                self.malformed, self.last_complaint = self.malformed + 1, str(error)
        return reports

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
        super().close()


class FeedbackClient(Endpoint):
    """A user's end. Only the newest report waits for a base station that is away."""

    def __init__(self, config: FrameConfig, endpoint: str = DEFAULT_ENDPOINT, keys: str = "") -> None:
        pairs = (_load_keys(keys, f"{_USER}.key_secret"), _load_keys(keys, f"{_SERVER}.key")) if keys else None
        super().__init__(zmq.PUSH)
        self._config = config
        self.socket.conflate = True
        self.socket.reconnect_ivl = 20
        if pairs:
            self.socket.curve_publickey, self.socket.curve_secretkey = pairs[0]
            self.socket.curve_serverkey = pairs[1][0]
        self.attach(endpoint, bind=False)

    def send(self, report: ChannelReport) -> None:
        with contextlib.suppress(zmq.Again):
            self.socket.send(encode_report(self._config, report), zmq.NOBLOCK)
