"""What a base station of either link version hands out: its plans, and the state of each user's link."""

from dataclasses import dataclass
from typing import TypedDict

from gr_slpisac.arrays import Array
from gr_slpisac.waveform import Constellation

# The lowest SNR target that a plan is designed for. It keeps the target of a user with no channel finite.
LOWEST_TARGET_DB = -60


@dataclass(frozen=True, eq=False)
class FramePlan:
    """What some frames in a row are to carry.

    Attributes:
        channel: (carriers, users, antennas), for a noise power of 1.
        symbols: (frames, symbols, active subcarriers, users).
        served: (users,) bool.
        constellations: Each user's.
        snr_db: What each user can expect, where that is known.
        is_held: Whether its users and rates are simply those of the plan before.
        keeps_modulations: Whether its users and their modulations are, so that what a design has worked out for
            them may stand. It is false at least once in two `frames_per_plan`.
    """

    channel: Array
    symbols: Array
    served: Array
    constellations: tuple[Constellation, ...]
    snr_db: tuple[float, ...] = ()
    is_held: bool = False
    keeps_modulations: bool = False


class UserState(TypedDict):
    """One user's link as the base station sees it. These are the keys of `links` in the JSON. Unknown values are NaN.

    Attributes:
        user: Its index, from 0.
        scheme: Its newest MCS, or "none".
        delivery: The share of its last 100 blocks that it decoded.
        goodput_bps: The payload acknowledged over about the last 100 frames.
        report_age_frames: From its newest report to the middle of the newest plan, in frame periods.
        report_age_s: The same in seconds.
        channel_error_db: The prediction's error, over the channel's power.
        doppler_hz: The highest Doppler shift that fits its reports.
        blocks_sent: So far, as are all that follow.
        blocks_decoded: Those that it acknowledged.
        packets_acknowledged: Those that arrived whole.
        packets_waiting: Those that have not been sent to their end.
        bytes_acknowledged: Of payload.
        bytes_resent: Of payload that went back into the queue.
    """

    user: int
    scheme: str
    delivery: float
    goodput_bps: float
    report_age_frames: float
    report_age_s: float
    channel_error_db: float
    doppler_hz: float
    blocks_sent: int
    blocks_decoded: int
    packets_acknowledged: int
    packets_waiting: int
    bytes_acknowledged: int
    bytes_resent: int
