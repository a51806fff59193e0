"""The words that users have for an array's axes."""

import re
from collections.abc import Sequence

from gr_slpisac import checks

# The words of a group name one axis, whichever of them an array's own list has.
_SAME_AXIS = (
    ("snapshots", "frames", "packets", "estimates", "times"),
    ("carriers", "tones", "subcarriers", "frequencies"),
    ("users", "rx", "receive", "receivers", "rx_antennas", "receive_antennas"),
    ("antennas", "tx", "transmit", "transmitters", "tx_antennas", "transmit_antennas", "paths"),
    ("symbols", "ofdm_symbols"),
)
# A frame file's `samples` have an axis of "carriers". A capture's other axes have only their own names.
_SAME_AXIS_OF_CAPTURE = (("samples", "carriers", "subcarriers"),)


def own_names(name: str, words: Sequence[str], axes: Sequence[str]) -> list[str]:
    """The axes that a user's words stand for, in the order of the words.

    Args:
        name: The array, for a message.
        words: As they were typed. They may have capitals, be singular, or keep the manual's brackets.
        axes: The array's own names for its axes.
    """
    meanings = {axis: axis for axis in axes}
    if "samples" in axes:
        groups: Sequence[Sequence[str]] = _SAME_AXIS_OF_CAPTURE
    else:
        groups = _SAME_AXIS
        words = [_plain(word) for word in words]
        if len(words) > len(axes):
            # A command line splits "rx antennas" in two.
            words = re.sub(r"\b(rx|tx|receive|transmit) (antennas)", r"\1_\2", " ".join(words)).split()
    for group in groups:
        meanings |= {word: axis for axis in axes if axis in group for word in group}
    return [meanings[checks.one_of(f"an axis of {name}", word, meanings)] for word in words]


def names_time(words: Sequence[str]) -> bool:
    """Whether the axis of snapshots or frames is among them.

    Args:
        words: As they were typed.
    """
    return any(_plain(word) in _SAME_AXIS[0] for word in words)


def _plain(word: str) -> str:
    bare = re.sub(r"[ -]", "_", str(word).strip("()[] ").lower()).replace("sub_", "sub")
    plural = "frequencies" if bare == "frequency" else bare + "s"
    return plural if any(plural in group for group in _SAME_AXIS) else bare
