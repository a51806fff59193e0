"""The tags and messages that blocks exchange. docs/blocks.md lists their fields."""

import dataclasses
import functools
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.calibration import Calibration
from gr_slpisac.errors import InputError
from gr_slpisac.radar import Detection, RangeDopplerMap
from gr_slpisac.waveform import FrameConfig

# On the first sample of each frame; the value is the frame's index.
FRAME_START = pmt.intern("frame_start")
# On the first sample of a frame that does not follow the one before at once; the value is in samples.
FRAME_TIME = pmt.intern("frame_time")
# On the first sample of a stream's final frame.
LAST_FRAME = pmt.intern("last_frame")
# From a transmitter that makes each frame only when a Burst Scheduler asks for it: on its first frame, and then now and
# then. The value is the lead that its link can bear, in seconds.
PRECODES_LATE = pmt.intern("precodes_late")
# On the reference stream, wherever the look angle may have changed; the value is in degrees.
LOOK_ANGLE = pmt.intern("look_angle_deg")
# Beside it, with a clean zone; the value is its reach in range bins. On maps, it is what the window leaves.
ZONE_BINS = pmt.intern("zone_bins")
# On a user's symbols, from the frame in which its modulation changes. Either key replaces the other.
MODULATION_TAGS = ("psk_order", "qam_order")

_DISPLAY_PERIOD_S = 0.04
_key = functools.cache(pmt.intern)


def to_message(value: Any) -> Any:
    """A PMT of dictionaries, lists, records and numbers. Text must come from a fixed set: PMT never frees it."""
    kind = type(value)
    if kind is float:
        return pmt.from_double(value)
    if kind is int and abs(value) <= sys.maxsize:
        return pmt.from_long(value)
    if isinstance(value, np.generic | np.ndarray):
        return to_message(value.tolist())
    if isinstance(value, list | tuple):
        vector = pmt.make_vector(len(value), pmt.PMT_NIL)
        for index, item in enumerate(value):
            pmt.vector_set(vector, index, to_message(item))
        return vector
    if isinstance(value, Mapping) or dataclasses.is_dataclass(value):
        message = pmt.make_dict()
        for key, item in (value if isinstance(value, Mapping) else vars(value)).items():
            message = pmt.dict_add(message, pmt.intern(key), to_message(item))
        return message
    return pmt.to_pmt(value)


def fields_of(message: Any, what: str, *required: str, optional: Sequence[str] | None = None) -> dict[str, Any]:
    """A dictionary message as Python values. If the `optional` fields are named, no others are read, which is quick."""
    if optional is not None and pmt.is_dict(message):
        fields = _named_fields(message, (*required, *optional))
    else:
        fields = pmt.to_python(message)
    if not isinstance(fields, dict) or any(name not in fields for name in required):
        raise InputError(f"a {what} message must be a dictionary{' with ' * bool(required)}{', '.join(required)}")
    return fields


def _named_fields(dictionary: Any, names: Sequence[str]) -> dict[str, Any]:
    values = {name: _python_value(pmt.dict_ref(dictionary, _key(name), pmt.PMT_NIL)) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _python_value(value: Any) -> Any:
    """As `pmt.to_python`, which tries several other types before numbers."""
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_real(value):
        return pmt.to_double(value)
    return pmt.to_python(value)


def _unwrapped(message: Any, name: str, is_value: Callable[[Any], bool]) -> Any:
    """What a (key, value) pair holds, or a dictionary under `name`; else the message itself."""
    if pmt.is_pair(message) and is_value(pmt.cdr(message)):
        return pmt.cdr(message)
    if pmt.is_dict(message):
        return pmt.dict_ref(message, pmt.intern(name), pmt.PMT_NIL)
    return message


def number_from_message(message: Any, name: str) -> float:
    """The number in a message: bare, in a (key, number) pair as GRC's widgets send it, or under `name`."""
    value = _unwrapped(message, name, pmt.is_number)
    if not (pmt.is_real(value) or pmt.is_integer(value)):
        raise InputError(f"a {name} message must hold a number, not {pmt.write_string(message)[:80]}")
    return pmt.to_double(value)


def numbers_from_message(message: Any, name: str) -> float | tuple[float, ...]:
    """The same, or a vector or a tuple of numbers."""
    value = message
    if pmt.is_pair(message) and not pmt.is_pair(pmt.car(message)):
        value = pmt.cdr(message)
    elif pmt.is_dict(message):
        value = pmt.dict_ref(message, pmt.intern(name), pmt.PMT_NIL)
    if pmt.is_vector(value) or pmt.is_uniform_vector(value) or pmt.is_tuple(value):
        return checks.one_or_each(checks.real, name, pmt.to_python(value))
    return number_from_message(message, name)


def word_from_message(message: Any, name: str) -> str:
    """The text in a message: bare, in a (key, text) pair as GRC's widgets send it, or under `name`."""
    value = _unwrapped(message, name, pmt.is_symbol)
    if not pmt.is_symbol(value):
        raise InputError(f"the {name} must be text, not {pmt.write_string(message)[:80]}")
    return pmt.symbol_to_string(value)


def with_modulation_tag(config: FrameConfig, user: int, key: str, value: Any) -> FrameConfig:
    """The frame after one of `MODULATION_TAGS`."""
    return config.with_modulation(**{key: number_from_message(value, key)}, user=user)


def to_pdu(metadata: Mapping[str, Any], values: Array | bytes) -> Any:
    """A PDU of bytes, floats or complex values."""
    if isinstance(values, bytes):
        vector = pmt.init_u8vector(len(values), list(values))
    else:
        make = pmt.init_c32vector if np.iscomplexobj(values) else pmt.init_f32vector
        vector = make(values.size, values.ravel().tolist())
    return pmt.cons(to_message(metadata), vector)


def vector_of(message: Any, what: str) -> Array:
    """The values of a PDU, or of a bare uniform vector."""
    vector = pmt.cdr(message) if pmt.is_pair(message) else message
    if not pmt.is_uniform_vector(vector):
        raise InputError(f"a {what} message must be a PDU or a uniform vector, not {pmt.write_string(message)[:80]}")
    return pmt.to_python(vector)


def bytes_of(message: Any) -> bytes:
    values = vector_of(message, "packet")
    if values.dtype.itemsize != 1:
        raise InputError(f"a packet must be a PDU of bytes, not of {values.dtype.name}")
    return values.tobytes()


def detections_message(time_s: float, detections: Sequence[Detection], more: Mapping[str, Any] | None = None) -> Any:
    return to_message({"time_s": time_s, "detections": detections, **(more or {})})


def detections_of(message: Any) -> tuple[float, list[Detection]]:
    fields = fields_of(message, "detections", "time_s", "detections")
    detections = [Detection(**each) for each in fields["detections"]]
    for each in detections:
        if not math.isfinite(each.range_m + each.velocity_mps + each.snr_db) or math.isinf(each.angle_deg):
            raise InputError("a detection must hold finite numbers, and NaN for an angle that is unknown")
    return checks.real("time_s", fields["time_s"]), detections


def map_message(radar_map: RangeDopplerMap) -> Any:
    axes = {
        "rows": len(radar_map.power),
        "range_bin_m": radar_map.range_bin_m,
        "velocity_bin_mps": radar_map.velocity_bin_mps,
        "zone_m": radar_map.zone_m,
    }
    # Powers in watts can lie below the range of single precision.
    return to_pdu(axes, radar_map.power / max(float(radar_map.power.max()), 1e-300))


def map_of(message: Any) -> RangeDopplerMap:
    power, axes = (
        vector_of(message, "map"),
        fields_of(pmt.car(message), "map", "rows", "range_bin_m", "velocity_bin_mps"),
    )
    bins = (axes["range_bin_m"], axes["velocity_bin_mps"])
    return RangeDopplerMap(power.reshape(axes["rows"], -1), *bins, axes.get("zone_m", 0.0))


class DisplayPace:
    """Says when a picture is worth building a message for: no more often than an eye can follow."""

    def __init__(self) -> None:
        self._next_s = 0.0

    def is_due(self) -> bool:
        now_s = time.monotonic()
        due = now_s >= self._next_s
        self._next_s = now_s + _DISPLAY_PERIOD_S if due else self._next_s
        return due


def with_phases(calibration: Calibration | None, message: Any) -> Calibration:
    """The calibration with the transmit phases of an Echo Aligner's `calibration` message."""
    phases_deg = tuple(fields_of(message, "calibration", "tx_phase_deg")["tx_phase_deg"])
    if not calibration:
        raise InputError("it has no calibration of its own; give it the Echo Aligner's file")
    return dataclasses.replace(calibration, tx=dataclasses.replace(calibration.tx, phase_deg=phases_deg))
