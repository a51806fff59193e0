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
BURST_LENGTH = pmt.intern(LENGTH_TAG)
TX_TIME = pmt.intern("tx_time")
RX_TIME = pmt.intern("rx_time")
RX_FREQ = pmt.intern("rx_freq")
RX_RATE = pmt.intern("rx_rate")

# After a burst the FPGA needs two master-clock ticks to look at the next time stamp, and a tick may be a whole sample.
# The third is to spare.
TURNAROUND_SAMPLES = 3
# In continuous mode a burst is long enough to cost the host little, and short enough that a lost one costs little.
_CONTINUOUS_BURST_S = 0.02
# A burst's frames are designed together, on one channel.
_MOST_FRAMES_PER_BURST = 32
# A tag's double leaves an error far under this many decimals of a sample, and no master clock is that fine.
_FRACTION_DECIMALS = 6


@dataclass(frozen=True)
class Instant:
    """A device time between samples: `fraction`, from -0.5 to 0.5, after the whole number `samples`."""

    samples: int
    fraction: float = 0.0

    def samples_after(self, other: "Instant") -> float:
        return self.samples - other.samples + (self.fraction - other.fraction)


def to_instant(whole_s: int, fraction_s: float, sample_rate_hz: float) -> Instant:
    """UHD's time in samples, with what lies between two."""
    if float(sample_rate_hz).is_integer():
        within_second = fraction_s * sample_rate_hz
        samples = whole_s * int(sample_rate_hz) + round(within_second)
        fraction = within_second - round(within_second)
    else:
        exact = (whole_s + Fraction(fraction_s)) * Fraction(sample_rate_hz)
        samples = round(exact)
        fraction = float(exact - samples)
    return Instant(samples, round(fraction, _FRACTION_DECIMALS))


def to_samples(whole_s: int, fraction_s: float, sample_rate_hz: float) -> int:
    """UHD's time, to the nearest sample."""
    return to_instant(whole_s, fraction_s, sample_rate_hz).samples


def to_seconds(samples: int, sample_rate_hz: float) -> tuple[int, float]:
    """Whole seconds, and the fraction."""
    numerator, denominator = float(sample_rate_hz).as_integer_ratio()
    whole_s, rest = divmod(int(samples) * denominator, numerator)
    return whole_s, rest / numerator


def time_tag(samples: int, sample_rate_hz: float, fraction: float = 0.0) -> Any:
    """The value of a `tx_time` or `rx_time` tag. `fraction` is from 0 to 1 sample."""
    whole_s, fraction_s = to_seconds(samples, sample_rate_hz)
    return pmt.make_tuple(pmt.from_uint64(whole_s), pmt.from_double(fraction_s + fraction / sample_rate_hz))


def tagged_instant(value: Any, sample_rate_hz: float) -> Instant:
    """Reads a time tag with the calls that gr-uhd uses, so it refuses what gr-uhd refuses."""
    whole_s = pmt.to_uint64(pmt.tuple_ref(value, 0))
    fraction_s = pmt.to_double(pmt.tuple_ref(value, 1))
    return to_instant(whole_s, fraction_s, sample_rate_hz)


def tagged_time(value: Any, sample_rate_hz: float) -> int:
    """A time tag, to the nearest sample. That suits `tx_time`; an `rx_time` lies between samples."""
    return tagged_instant(value, sample_rate_hz).samples


def spec_samples(time_spec: Any, sample_rate_hz: float) -> int:
    """A `uhd.time_spec`, to the nearest sample."""
    return to_samples(time_spec.get_full_secs(), time_spec.get_frac_secs(), sample_rate_hz)


@dataclass(frozen=True)
class BurstPlan:
    """The schedule of bursts: `pad` of silence, `frames` frames, `pad` of silence; again every `period`.

    Where bursts would touch, each leaves out its first `cut` samples.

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
        rate_hz = config.sample_rate_hz
        lead = math.ceil(radio.lead_s * rate_hz)
        if radio.mode == "continuous":
            frames = min(math.ceil(_CONTINUOUS_BURST_S * rate_hz / config.frame_length), _MOST_FRAMES_PER_BURST)
            return cls(frames, config.frame_length, 0, frames * config.frame_length, lead)
        plan = cls(1, config.frame_length, radio.pad_samples, round(radio.burst_period_s * rate_hz), lead)
        if plan.period < plan.length:
            raise InputError(
                f"burst_period_s is {radio.burst_period_s:g}, but a padded burst lasts {plan.length / rate_hz:.3g} s"
            )
        limits.check_size("a burst", plan.length * config.num_antennas, limits.MAX_FRAME_VALUES)
        return plan

    @property
    def length(self) -> int:
        """Samples in a burst, with its padding."""
        return self.frames * self.frame_length + 2 * self.pad

    @property
    def cut(self) -> int:
        """Samples that each burst leaves out at its head, since it would be late if it began where the last ended.

        They are padding, or else the start of the first cyclic prefix.
        """
        silence = self.period - self.length
        return min(max(TURNAROUND_SAMPLES - silence, 0), self.length - 1)

    @property
    def sent_length(self) -> int:
        """Samples of a burst that go to the device."""
        return self.length - self.cut

    @property
    def frame_period(self) -> int:
        """Samples from one frame to the next."""
        return self.period // self.frames
