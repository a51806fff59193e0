"""A radio's and a radar's counters as lines that say whether all is well."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from gr_slpisac.radar.bursts.counts import BurstCounts

_LOSSES = {
    "skipped_slots": "skipped",
    "late": "late",
    "underflows": "underflowed",
    "overflows": "overflows",
    "sequence_errors": "sequence errors",
}
_CLIPPING = {"clipped_tx_bursts": "TX clipped", "clipped_rx_bursts": "RX clipped"}
# A Radio Monitor speaks twice a second.
_RECENT_MESSAGES, _TOLERATED_SHARE = 10, 0.01
# About five seconds, at the shipped scenarios' intervals.
_RECENT_INTERVALS = 16
# With more of the bursts left out, the radar has lost over 1 dB, and another channel is worth a try.
_TOLERATED_LEFT_OUT = 0.25


class RadioStatus:
    """It judges the last five seconds, so that old trouble clears."""

    def __init__(self) -> None:
        self._recent: deque[Mapping[str, Any]] = deque([{}], maxlen=_RECENT_MESSAGES + 1)

    def lines(self, counts: Mapping[str, Any]) -> dict[str, tuple[str, bool]]:
        """Each line's text, and whether it is trouble, for a Radio Monitor's newest `status`."""
        if counts.get("bursts", 0) < self._recent[-1].get("bursts", 0):
            self._recent = deque([{}], maxlen=_RECENT_MESSAGES + 1)
        self._recent.append(counts)
        new = {key: counts.get(key, 0) - self._recent[0].get(key, 0) for key in ("bursts", *_LOSSES, *_CLIPPING)}
        events = ", ".join(f"{new[key]} {name}" for key, name in (_LOSSES | _CLIPPING).items() if new[key])
        is_stopped = "bursts" in counts and not new["bursts"]
        is_losing = sum(new[key] for key in _LOSSES) > _TOLERATED_SHARE * new["bursts"]
        is_trouble = is_stopped or is_losing or any(new[key] for key in ("overflows", *_CLIPPING))
        text = (
            f"{events} in the last {new['bursts']} bursts"
            if events
            else "sending nothing"
            if is_stopped
            else "keeping up"
        )
        lines = {"Radio": (text, is_trouble)}
        if state := counts.get("calibration"):
            lines["Calibration"] = (state, not state.startswith(("trusted", "measured")))
        if counts.get("users_prepared"):
            lines["Link reports"] = ("prepared, so no delivery below is real", True)
        return lines


class EchoStatus:
    """It counts the bad bursts of the last few intervals."""

    def __init__(self) -> None:
        self._recent: deque[BurstCounts] = deque(maxlen=_RECENT_INTERVALS)

    def line(self, fields: Mapping[str, Any]) -> tuple[str, bool]:
        """The text, and whether it is trouble, for a Target Estimator's newest `detections`."""
        self._recent.append(BurstCounts(fields["bursts_judged"], fields["bursts_mended"], fields["bursts_left_out"]))
        total = sum(self._recent, BurstCounts())
        if not (total.mended or total.left_out):
            return "clean", False
        text = f"{total.mended} mended, {total.left_out} left out of the last {total.judged} bursts"
        return text, total.left_out > _TOLERATED_LEFT_OUT * total.judged
