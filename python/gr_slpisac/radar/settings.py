"""How echoes are processed."""

from dataclasses import dataclass

from gr_slpisac import checks
from gr_slpisac.radar.maps.cancellation import check_cancel_dopplers
from gr_slpisac.waveform import FrameConfig

# For each window, how many bins apart two cells must be for their noise to be nearly independent.
WINDOWS = {"none": 1, "hann": 2, "hamming": 2, "blackmanharris": 3}
FILTERS = ("matched", "reciprocal")
CFAR_KINDS = ("os", "ca")

# These two only keep a mistyped value from exhausting the memory or the time.
_MOST_INTEGRATED_FRAMES = 1 << 20
_MOST_TARGETS = 1000


@dataclass(frozen=True)
class RadarSettings:
    """`filter`, `window`, `cfar` and `cancel_dopplers` act on the range-Doppler map; the rest on the estimator.

    Attributes:
        filter: "matched" or "reciprocal".
        window: "none", "hann", "hamming" or "blackmanharris".
        cfar: "ca" for cell averaging, or "os" for the ordered statistic.
        false_alarm_probability: For each cell.
        integrate_frames: The number of frame periods in one coherent processing interval.
        remove_clutter: MTI: take out everything static, leakage included. It needs `integrate_frames` of 2 or more.
        max_targets: The most targets in one estimate.
        dynamic_range_db: Targets more than this below the strongest are not trusted.
        max_load: If under 1, the estimator's block searches for at most this share of the time, and skips intervals so
            that it never holds up a radio.
        cancel_dopplers: If not 0, strong echoes are cancelled by least squares at up to this many Doppler shifts: at
            zero, and at the strongest movers'.
        max_range_m: If not 0, no target beyond it is reported. With `remove_clutter` it also bounds the search's work.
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
    cancel_dopplers: int = 0
    max_range_m: float = 0.0

    def __post_init__(self) -> None:
        checks.one_of("filter", self.filter, FILTERS)
        checks.one_of("window", self.window, WINDOWS)
        checks.one_of("cfar", self.cfar, CFAR_KINDS)
        checks.real("false_alarm_probability", self.false_alarm_probability, 1e-30, 0.5)
        checks.real("dynamic_range_db", self.dynamic_range_db, 0, 300)
        checks.real("max_load", self.max_load, 0.01, 1)
        checks.real("max_range_m", self.max_range_m, low=0)
        checks.store(
            self,
            integrate_frames=checks.whole("integrate_frames", self.integrate_frames, 1, _MOST_INTEGRATED_FRAMES),
            max_targets=checks.whole("max_targets", self.max_targets, 1, _MOST_TARGETS),
            cancel_dopplers=checks.whole("cancel_dopplers", self.cancel_dopplers),
        )

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse settings that do not suit these frames.

        Args:
            config: The frame.
        """
        check_cancel_dopplers(config, self.cancel_dopplers)

    def is_in_range(self, range_m: float) -> bool:
        """Whether a target at this range is reported.

        Args:
            range_m: Its range.
        """
        return not self.max_range_m or range_m <= self.max_range_m

    def interval_s(self, frame_period_s: float) -> float:
        """The time that one estimate spans, as a tracker takes it: 0 for a single frame.

        Args:
            frame_period_s: From one frame's start to the next.
        """
        if self.integrate_frames == 1:
            return 0.0
        return self.integrate_frames * frame_period_s
