"""The messages that gr-uhd's blocks give on `async_msgs`."""

from typing import Any

from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.radio.timing import to_seconds

_KIND = pmt.intern("uhd_async_msg")
_CHANNEL = pmt.intern("channel")


def event_messages(code: str, time_samples: int, sample_rate_hz: float, channels: int) -> list[Any]:
    """A sink's, one from each channel."""
    whole_s, fraction_s = to_seconds(time_samples, sample_rate_hz)
    shared = _fields(
        event_code=pmt.list1(pmt.intern(code)),
        time_spec=pmt.cons(pmt.from_long(whole_s), pmt.from_double(fraction_s)),
    )
    return [pmt.cons(_KIND, pmt.dict_add(shared, _CHANNEL, pmt.from_uint64(channel))) for channel in range(channels)]


def overflow_message() -> Any:
    """A source's."""
    return pmt.cons(_KIND, _fields(overflows=pmt.from_uint64(1)))


def _fields(**values: Any) -> Any:
    fields = pmt.make_dict()
    for key, value in values.items():
        fields = pmt.dict_add(fields, pmt.intern(key), value)
    return fields
