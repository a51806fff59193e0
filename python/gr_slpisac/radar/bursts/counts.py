"""How many bursts were bad."""

from dataclasses import dataclass
from typing import TypedDict


class BurstFields(TypedDict):
    """`BurstCounts`, as messages and summaries name them."""

    bursts_judged: int
    bursts_mended: int
    bursts_left_out: int


@dataclass(frozen=True)
class BurstCounts:
    """Those of one interval, or of several added up.

    Attributes:
        judged: The bursts that were heard, in intervals that have enough of them to compare.
        mended: Those in which a slip in timing or a step on a chain was put right.
        left_out: Those that were too noisy, or could not be mended.
    """

    judged: int = 0
    mended: int = 0
    left_out: int = 0

    def __add__(self, other: "BurstCounts") -> "BurstCounts":
        return BurstCounts(self.judged + other.judged, self.mended + other.mended, self.left_out + other.left_out)

    def fields(self) -> BurstFields:
        """For a message or a summary."""
        return BurstFields(bursts_judged=self.judged, bursts_mended=self.mended, bursts_left_out=self.left_out)
