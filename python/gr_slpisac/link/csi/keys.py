"""The CURVE keys that keep strangers from steering the precoder."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import zmq.auth

from gr_slpisac.errors import InputError
from gr_slpisac.files.paths import user_path

BASE_STATION = "base_station"
USER = "user"


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes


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
        for owner in (BASE_STATION, USER):
            _, secret_file = zmq.auth.create_certificates(str(path), owner)
            Path(secret_file).chmod(0o600)
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}") from error


def load_key_pair(folder: str, owner: str) -> KeyPair:
    """Both keys of `BASE_STATION` or `USER`."""
    return KeyPair(*_load_certificate(folder, f"{owner}.key_secret"))


def load_public_key(folder: str, owner: str) -> bytes:
    """The public key alone, for a machine that does not have the secret one."""
    public, _ = _load_certificate(folder, f"{owner}.key")
    return public


def _load_certificate(folder: str, file_name: str) -> Any:
    try:
        return zmq.auth.load_certificate(str(user_path(folder) / file_name))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key {Path(folder) / file_name}; `slpisac keys` makes it") from error
