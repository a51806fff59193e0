"""How far ahead of its time a burst is asked for, from a transmitter that precodes late."""

from gr_slpisac.radio.lead import LATE_APART_BURSTS, LEAD_KEPT

# A burst must reach the sink this early: a few of the host's scheduling slices.
_SHORTEST_MARGIN_S = 0.002
# A late burst doubles the margin, and 200 good ones halve it again. So at most about 0.5% are late.
_GROWTH_AFTER_LATE = 2.0
_FLOOR_KEPT = _GROWTH_AFTER_LATE ** (-1 / 200)
# For the way to the transmitter and back, with the quickest design.
_SHORTEST_ALLOWANCE_S = 0.003
# Likewise for a slot that is missed.
_GROWTH_AFTER_MISS = 1.3
_ALLOWANCE_KEPT = _GROWTH_AFTER_MISS ** (-1 / 200)
# Beyond a bound, stalls cost slots instead. A walker's channel can still be predicted this far.
_LOWEST_BOUND_S = 0.012
# A long period is chosen for a design that takes long.
_LOWEST_BOUND_PERIODS = 1.25
# A user who sits still may get up at any time.
_HIGHEST_BOUND_S = 0.03


class LateLead:
    """A burst is asked for `samples` ahead, and one that comes under `least` ahead skips its slot.

    `least` is a margin for the way to the device. It starts from half of `longest`, shrinks with each burst, and grows
    with late ones. The rest is an allowance for the design, which grows with missed slots, but only up to a bound.

    Args:
        longest: The longest lead, in samples.
        sample_rate_hz: The device's.
        period: Samples from one slot to the next.
    """

    def __init__(self, longest: int, sample_rate_hz: float, period: int) -> None:
        self._longest = longest
        self._rate_hz = sample_rate_hz
        self._lowest_bound = max(_LOWEST_BOUND_S * sample_rate_hz, _LOWEST_BOUND_PERIODS * period)
        self._bound = self._lowest_bound
        self._shortest_margin = min(_SHORTEST_MARGIN_S * sample_rate_hz, longest / 2)
        self._shortest_allowance = _SHORTEST_ALLOWANCE_S * sample_rate_hz
        self._margin = longest / 2
        self._floor = 0.0
        self._allowance = self._bound
        self._has_missed = False
        self._bursts_since_late = LATE_APART_BURSTS

    @property
    def samples(self) -> int:
        # A device that needs a long margin must not leave the design without any time.
        bound = max(self._bound, 2 * self._margin)
        return round(min(self._margin + self._allowance, bound, self._longest))

    @property
    def least(self) -> int:
        return round(self._margin)

    def allow(self, tolerable_s: float) -> None:
        """Set the bound by the lead that the link can bear."""
        bound_s = min(tolerable_s, _HIGHEST_BOUND_S) if tolerable_s > 0 else 0.0
        self._bound = max(bound_s * self._rate_hz, self._lowest_bound)
        self._allowance = min(self._allowance, self._bound)

    def after_burst(self, skipped_samples: int) -> None:
        """A stall counts once, however many slots it cost."""
        if skipped_samples:
            self._has_missed = True
            self._allowance = min(_GROWTH_AFTER_MISS * self._allowance, self._bound)
        kept = _ALLOWANCE_KEPT if self._has_missed else LEAD_KEPT
        self._allowance = max(kept * self._allowance, self._shortest_allowance)
        self._bursts_since_late += 1
        self._floor *= _FLOOR_KEPT
        self._margin = max(LEAD_KEPT * self._margin, self._floor, self._shortest_margin)

    def after_late(self) -> None:
        """One mishap may make several bursts late, and counts once."""
        if self._bursts_since_late < LATE_APART_BURSTS:
            return
        self._bursts_since_late = 0
        self._margin = min(_GROWTH_AFTER_LATE * self._margin, self._longest / 2)
        self._floor = self._margin
