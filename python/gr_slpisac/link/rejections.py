"""Why a user's receiver passes over what might have been a frame for it."""

from enum import Enum


class Rejection(Enum):
    """The reasons, in the order in which the receiver meets them. Each value is a key of its summary."""

    # In the search for frames. A sound link has a few of the first three.
    SAME_PREAMBLE = "same_preamble"
    END_OF_BURST = "end_of_burst"
    INSIDE_FRAME = "inside_frame"
    NO_SOUNDING = "no_sounding"
    PREAMBLE_MISMATCH = "preamble_mismatch"
    # In a frame that was found.
    NO_HEADER = "no_header"
    IMPOSSIBLE_MCS = "impossible_mcs"
    INTERFERENCE = "interference"
    BAD_CRC = "bad_crc"
