"""Variables that a user has saved under nearly the name, or in another unit, than the manual's."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

# One wrong, missing or swapped letter in a word of five or more leaves it at least this similar.
_SIMILAR = 0.8
# A shorter name is similar to too many others: "sr" to "snr".
_LEAST_WORD_LETTERS = 4
# A shorter name is part of too many others.
_LEAST_PART_LETTERS = 8

_IN_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "sps": 1.0, "ksps": 1e3, "msps": 1e6}
_IN_US = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], 1e6),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e3),
    **dict.fromkeys(["us", "usec", "micros", "microseconds"], 1.0),
    **dict.fromkeys(["ns", "nsec", "nanos", "nanoseconds"], 1e-3),
}


@dataclass(frozen=True)
class Key:
    """A variable of the manual, and what else it is called. Names are in small letters, without separators or unit.

    Attributes:
        name: The manual's.
        synonyms: Names that mean the same.
        hints: Names that may mean the same, or something else.
        units: What one of each unit is in the manual's. Empty if it has none.
    """

    name: str
    synonyms: tuple[str, ...]
    hints: tuple[str, ...] = ()
    units: Mapping[str, float] = field(default_factory=dict)

    def split(self, name: str) -> tuple[str, float | None]:
        """A name without its unit, and what that unit is in the manual's; None if it states none.

        Args:
            name: A variable's name.
        """
        *words, last = re.split(r"[\W_]+", name.lower().strip("()[]_ "))
        if words and last in self.units:
            return "".join(words), self.units[last]
        whole = "".join([*words, last])
        # In "timeMs" the capital marks the unit, but "times" is no time in seconds.
        for unit, factor in self.units.items():
            stem = whole.removesuffix(unit)
            if len(unit) > 1 and stem != whole and stem in (*self.synonyms, *self.hints):
                return stem, factor
        return whole, None

    def is_meant_by(self, name: str) -> bool:
        """Whether a name means this key beyond doubt, its unit aside.

        Args:
            name: A variable's name.
        """
        return self.split(name)[0] in self.synonyms

    def resembles(self, name: str) -> bool:
        """Whether a name means this key, or may.

        Args:
            name: A variable's name.
        """
        stem = self.split(name)[0]
        known = (*self.synonyms, *self.hints)
        has_part = any(len(each) >= _LEAST_PART_LETTERS and each in stem for each in known)
        words = [each for each in known if len(each) >= _LEAST_WORD_LETTERS]
        return stem in known or has_part or bool(difflib.get_close_matches(stem, words, 1, _SIMILAR))


CHANNEL = Key("channel", ("channel", "channels", "csi", "csidata", "csimatrix", "cfr", "h"))
TONES = Key(
    "tones",
    ("tones", "toneindices", "toneindex", "toneidx", "subcarrierindices", "subcarrierindex", "subcarrieridx", "scidx"),
    ("subcarriers", "carriers", "carrierindices"),
)
NUM_CARRIERS = Key(
    "num_carriers",
    ("numcarriers", "ncarriers", "fftsize", "fftlen", "fftlength", "nfft"),
    # These often count only the tones that were measured.
    ("numsubcarriers", "nsubcarriers"),
)
SAMPLE_RATE = Key(
    "sample_rate_hz",
    ("samplerate", "samplingrate", "samprate", "samplingfrequency", "samplefrequency", "samplingfreq", "fs"),
    ("rate", "sr", "bandwidth", "bw", "cbw", "chanbw"),
    _IN_HZ,
)
SPACING = Key("spacing_hz", ("spacing", "subcarrierspacing", "carrierspacing", "scs"), ("tonespacing",), _IN_HZ)
CARRIER = Key("carrier_hz", ("carrier", "carrierfreq", "carrierfrequency"), units=_IN_HZ)
TIME = Key("time_us", ("time", "times", "timestamp", "timestamps", "t", "ts"), ("tsf", "packettime"), _IN_US)
PERIOD = Key("period_us", ("period", "packetperiod", "packetinterval"), ("interval", "dt", "packetrate"), _IN_US)
