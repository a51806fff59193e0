"""Device time and the schedule of bursts.

Time is a whole number of samples throughout. A float64 of seconds since 1970 has steps of 238 ns.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from gr_slpisac import limits
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.errors import InputError
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig

LENGTH_TAG = "burst_length"
TX_TIME, RX_TIME, RX_FREQ, RX_RATE, BURST_LENGTH = map(
    pmt.intern, ("tx_time", "rx_time", "rx_freq", "rx_rate", LENGTH_TAG)
)
# In continuous mode, frames go to the device in unpadded bursts of about this length, end to end.
_CONTINUOUS_BURST_S, _MOST_FRAMES_PER_BURST = 0.02, 32


def to_samples(whole_s: int, fraction_s: float, sample_rate_hz: float) -> int:
    if float(sample_rate_hz).is_integer():
        return whole_s * int(sample_rate_hz) + round(fraction_s * sample_rate_hz)
    return round((whole_s + Fraction(fraction_s)) * Fraction(sample_rate_hz))


def to_seconds(samples: int, sample_rate_hz: float) -> tuple[int, float]:
    """Whole seconds, and the fraction."""
    numerator, denominator = float(sample_rate_hz).as_integer_ratio()
    whole_s, rest = divmod(int(samples) * denominator, numerator)
    return whole_s, rest / numerator


def time_tag(samples: int, sample_rate_hz: float) -> Any:
    """The value of a `tx_time` or `rx_time` tag."""
    whole_s, fraction_s = to_seconds(samples, sample_rate_hz)
    return pmt.make_tuple(pmt.from_uint64(whole_s), pmt.from_double(fraction_s))


def tagged_time(value: Any, sample_rate_hz: float) -> int:
    """Reads a time tag with the calls that gr-uhd uses, so it refuses what gr-uhd refuses."""
    return to_samples(pmt.to_uint64(pmt.tuple_ref(value, 0)), pmt.to_double(pmt.tuple_ref(value, 1)), sample_rate_hz)


def spec_samples(time_spec: Any, sample_rate_hz: float) -> int:
    return to_samples(time_spec.get_full_secs(), time_spec.get_frac_secs(), sample_rate_hz)


@dataclass(frozen=True)
class BurstPlan:
    """The schedule of bursts: `pad` of silence, `frames` frames, `pad` of silence; again every `period`.

    Attributes:
        frames: Frames in a burst.
        frame_length: Samples in a frame.
        pad: Samples of silence on each side.
        period: Samples from one burst's start to the next's.
        lead: A burst is handed to the device at most so many samples ahead of its time. A fixed lead keeps at least
            half that.
    """

    frames: int
    frame_length: int
    pad: int
    period: int
    lead: int

    @classmethod
    def of(cls, config: FrameConfig, radio: RadioSettings) -> "BurstPlan":
        """One padded frame in each burst, or in continuous mode unpadded bursts of several frames, end to end.

        Args:
            config: The frame configuration.
            radio: The mode, period, lead and padding.
        """
        rate, length = config.sample_rate_hz, config.frame_length
        lead = math.ceil(radio.lead_s * rate)
        if radio.mode == "continuous":
            frames = min(math.ceil(_CONTINUOUS_BURST_S * rate / length), _MOST_FRAMES_PER_BURST)
            return cls(frames, length, 0, frames * length, lead)
        plan = cls(1, length, radio.pad_samples, round(radio.burst_period_s * rate), lead)
        if plan.period < plan.length:
            raise InputError(
                f"burst_period_s is {radio.burst_period_s:g}, but a padded burst lasts {plan.length / rate:.3g} s"
            )
        limits.check_size("a burst", plan.length * config.num_antennas, limits.MAX_FRAME_VALUES)
        return plan

    @property
    def length(self) -> int:
        """Samples in a burst, with its padding."""
        return self.frames * self.frame_length + 2 * self.pad

    @property
    def frame_period(self) -> int:
        """Samples from one frame to the next."""
        return self.period // self.frames
