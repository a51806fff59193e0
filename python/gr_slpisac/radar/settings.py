"""How echoes are processed."""

from dataclasses import dataclass

from gr_slpisac import checks

# For each window, how many bins apart two cells must be for their noise to be nearly independent.
WINDOWS = {"none": 1, "hann": 2, "hamming": 2, "blackmanharris": 3}
FILTERS = ("matched", "reciprocal")
CFAR_KINDS = ("os", "ca")


@dataclass(frozen=True)
class RadarSettings:
    """`filter`, `window` and `cfar` act on the range-Doppler map; the rest on the estimator.

    `false_alarm_probability` is for each cell. `integrate_frames` is the number of frame periods in one
    coherent interval. `remove_clutter` takes out everything static, leakage included. Targets more than
    `dynamic_range_db` below the strongest are not trusted. With `max_load` under 1, the estimator's
    block searches for at most that share of the time, and skips intervals so that it never holds up a radio.
    """

    filter: str = "matched"
    window: str = "none"
    cfar: str = "os"
    false_alarm_probability: float = 1e-9
    integrate_frames: int = 1
    remove_clutter: bool = False
    max_targets: int = 16
    dynamic_range_db: float = 70.0
    max_load: float = 1.0

    def __post_init__(self) -> None:
        checks.one_of("filter", self.filter, FILTERS)
        checks.one_of("window", self.window, WINDOWS)
        checks.one_of("cfar", self.cfar, CFAR_KINDS)
        checks.real("false_alarm_probability", self.false_alarm_probability, 1e-30, 0.5)
        checks.real("dynamic_range_db", self.dynamic_range_db, 0, 300)
        checks.real("max_load", self.max_load, 0.01, 1)
        checks.store(
            self,
            integrate_frames=checks.whole("integrate_frames", self.integrate_frames, 1, 1 << 20),
            max_targets=checks.whole("max_targets", self.max_targets, 1, 1000),
        )

    def interval_s(self, frame_period_s: float) -> float:
        """The time that one estimate spans, as a tracker takes it: 0 for a single frame."""
        return self.integrate_frames * frame_period_s if self.integrate_frames > 1 else 0.0
