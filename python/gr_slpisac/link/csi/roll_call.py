"""How the two ends of a link of version 2 find out that they do not belong together."""

import json
from typing import Any

from gr_slpisac.waveform import FrameConfig

HELLO, NOTICE = b"SHEL", b"SNOT"
_AGREED = (
    "num_antennas",
    "num_users",
    "num_carriers",
    "num_symbols",
    "cp_length",
    "guard_carriers",
    "dc_null",
    "sample_rate_hz",
)
_LONGEST_HELLO_BYTES = 1024
# A newcomer takes an index over once it has sent this many reports and the holder none.
_TAKE_OVER_REPORTS = 12
_REPORTS_TO_BE_SURE = 3


def hello(config: FrameConfig, user: int) -> bytes:
    """What a user says of itself, whether or not it finds any frame."""
    return HELLO + json.dumps({"user": user, **{name: getattr(config, name) for name in _AGREED}}).encode()


def objection(config: FrameConfig, message: bytes) -> str:
    """What is wrong with the user who sent this hello; empty if nothing is."""
    try:
        theirs = json.loads(message[len(HELLO) : _LONGEST_HELLO_BYTES])
        ours = json.loads(hello(config, 0)[len(HELLO) :])
        user = int(theirs["user"])
        differences = [
            f"{name} is {_shown(theirs[name])} at the user and {ours[name]} at the base station"
            for name in _AGREED
            if theirs[name] != ours[name]
        ]
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
        return "a user's hello cannot be read"
    return f"the settings of user {user % 0x10000} differ: {'; '.join(differences)}" if differences else ""


def _shown(value: Any) -> str:
    return repr(value)[:40]


class IndexHolders:
    """Which connection holds each user index. The first to report keeps it until it falls silent."""

    def __init__(self) -> None:
        self.holders: dict[int, bytes] = {}
        # For each index: a rival, its reports since the holder's last, and how often the two have alternated.
        self._rivals: dict[int, tuple[bytes, int, int]] = {}

    def admit(self, user: int, identity: bytes) -> bool:
        """Whether a report from this connection counts."""
        rival, count, turns = self._rivals.get(user, (b"", 0, 0))
        if self.holders.setdefault(user, identity) == identity:
            self._rivals[user] = (rival, 0, turns + (count > 0))
            return True
        if count + 1 >= _TAKE_OVER_REPORTS:
            self.holders[user], self._rivals[user] = identity, (b"", 0, turns + 1 if rival == identity and turns else 0)
            return True
        self._rivals[user] = (identity, count + 1, turns if rival in (identity, b"") else 0)
        return False

    def rival(self, user: int) -> bytes:
        """Another connection that goes on using this index beside its holder; empty if there is none."""
        rival, _, turns = self._rivals.get(user, (b"", 0, 0))
        return rival if turns >= _REPORTS_TO_BE_SURE else b""
