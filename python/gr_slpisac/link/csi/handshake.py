"""How the two ends of a link of version 2 find out that they do not belong together.

A user says hello with its frame's settings, and the base station answers a mismatch with a notice.
"""

import json
import math
from dataclasses import dataclass
from typing import Any

from gr_slpisac.waveform import FrameConfig

HELLO = b"SHEL"
NOTICE = b"SNOT"
_AGREED_SETTINGS = (
    "num_antennas",
    "num_users",
    "num_carriers",
    "num_symbols",
    "cp_length",
    "guard_carriers",
    "dc_null",
    "sample_rate_hz",
)
# A hello comes from the network, so only this much is parsed: about five times a real one.
_LONGEST_HELLO_BYTES = 1024
# And only this much of a value is repeated in a notice.
_LONGEST_SHOWN_VALUE = 40
# A report's field for the user's index has 16 bits.
_USER_INDICES = 1 << 16
# A newcomer takes an index over once it has sent this many reports and the holder none: the holder has restarted.
_TAKE_OVER_REPORTS = 12
# A restarted user's last reports may cross its first ones. Only two users go on alternating this often.
_ALTERNATIONS_TO_BE_SURE = 3


def hello(config: FrameConfig, user: int, report_delay_s: float = 0.0) -> bytes:
    """What a user says of itself, whether or not it finds any frame. A `report_delay_s` of 0 is left unsaid."""
    fields = {"user": user} | {name: getattr(config, name) for name in _AGREED_SETTINGS}
    if report_delay_s:
        fields["report_delay_s"] = report_delay_s
    return HELLO + json.dumps(fields).encode()


def report_delay_in(message: bytes) -> float:
    """The time from a frame's end to its report, by a hello that met no `objection`; 0 if it gives none."""
    delay_s = json.loads(message[len(HELLO) : _LONGEST_HELLO_BYTES]).get("report_delay_s")
    return delay_s if isinstance(delay_s, float) and 0 < delay_s < math.inf else 0.0


def objection(config: FrameConfig, message: bytes) -> str:
    """What is wrong with the user who sent this hello; empty if nothing is."""
    # Through JSON like theirs, so that a tuple compares with a list.
    ours = json.loads(hello(config, 0)[len(HELLO) :])
    try:
        theirs = json.loads(message[len(HELLO) : _LONGEST_HELLO_BYTES])
        user = int(theirs["user"]) % _USER_INDICES
        differences = [
            f"{name} is {_shown(theirs[name])} at the user and {ours[name]} at the base station"
            for name in _AGREED_SETTINGS
            if theirs[name] != ours[name]
        ]
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
        return "a user's hello cannot be read"
    if not differences:
        return ""
    return f"the settings of user {user} differ: {'; '.join(differences)}"


def _shown(value: Any) -> str:
    return repr(value)[:_LONGEST_SHOWN_VALUE]


@dataclass
class _Rival:
    """Another connection that uses an index: its reports since the holder's last, and how often the two took turns."""

    identity: bytes = b""
    reports: int = 0
    alternations: int = 0


class IndexHolders:
    """Which connection holds each user index. The first to report keeps it until it falls silent."""

    def __init__(self) -> None:
        self.holders: dict[int, bytes] = {}
        self._rivals: dict[int, _Rival] = {}

    def admit(self, user: int, identity: bytes) -> bool:
        """Whether a report from this connection counts."""
        if user not in self.holders:
            self.holders[user] = identity
            self._rivals[user] = _Rival()
        rival = self._rivals[user]
        if identity == self.holders[user]:
            if rival.reports:
                rival.alternations += 1
            rival.reports = 0
            return True

        rival.reports += 1
        if rival.reports >= _TAKE_OVER_REPORTS:
            self.holders[user] = identity
            # Two users who report in long bursts take the index from each other, which is an alternation too.
            has_alternated = rival.identity == identity and rival.alternations > 0
            self._rivals[user] = _Rival(alternations=rival.alternations + 1 if has_alternated else 0)
            return True
        if rival.identity not in (identity, b""):
            rival.alternations = 0
        rival.identity = identity
        return False

    def index_of(self, identity: bytes) -> int | None:
        """The user index that this connection holds, if any."""
        return next((user for user, holder in self.holders.items() if holder == identity), None)

    def rival(self, user: int) -> bytes:
        """Another connection that goes on using this index beside its holder; empty if there is none."""
        rival = self._rivals.get(user, _Rival())
        return rival.identity if rival.alternations >= _ALTERNATIONS_TO_BE_SURE else b""
