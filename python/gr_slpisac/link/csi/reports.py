"""The message in which a user reports its channel. docs/formats.md has the layout."""

import math
import struct
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

MAGIC, VERSION = b"SCSI", 2
# Magic, version, user, frame fingerprint, sequence number, noise power, error power.
_HEADER = struct.Struct("<4sHHIIff")
# In version 2: whether the channel is this frame's, and the two histories.
_OUTCOMES = struct.Struct("<IQQ")
HISTORY_FRAMES = 64
_VALUE = np.dtype("<c8")


@dataclass(frozen=True, eq=False)
class ChannelReport:
    """One user's CSI feedback. The last three fields are sent only in link version 2.

    Attributes:
        user: The user's index, from 0.
        sequence: A count of frames; in version 2, the number of the frame that was measured.
        channel: (carriers, antennas) in FFT order, for samples of modulus 1.
        noise_power: The noise on one subcarrier, in the units of the channel's squared magnitude.
        error_power: What the CSI error adds to that noise, in the same units.
        is_fresh: False if interference hit the measured frame.
        decoded: Bit i says that the frame i before the measured one was decoded.
        undisturbed: Bit i says that that frame was found and free of interference.
    """

    user: int
    sequence: int
    channel: Array
    noise_power: float
    error_power: float = 0.0
    is_fresh: bool = True
    decoded: int = 0
    undisturbed: int = 0


@lru_cache(maxsize=16)
def fingerprint(config: FrameConfig) -> int:
    """Differs between two ends that were set up for different frames."""
    orders = [each.qam_order << 16 or each.psk_order for each in config.constellations]
    sizes = [config.num_antennas, config.num_carriers, config.num_symbols, config.cp_length]
    if not config.is_numbered:
        sizes += orders if len(set(orders)) > 1 else orders[:1]
    return zlib.crc32(np.array(sizes, "<u4").tobytes() + config.active.astype(np.uint8).tobytes())


def message_bytes(config: FrameConfig) -> int:
    return (
        _HEADER.size + _OUTCOMES.size * config.is_numbered + config.num_carriers * config.num_antennas * _VALUE.itemsize
    )


def encode_report(config: FrameConfig, report: ChannelReport) -> bytes:
    """Pack CSI feedback into one message.

    Args:
        config: The frame configuration.
        report: The user's report.
    """
    powers = (min(report.noise_power, 1e38), min(report.error_power, 1e38))
    header = _HEADER.pack(MAGIC, 1 + config.is_numbered, report.user, fingerprint(config), report.sequence, *powers)
    if config.is_numbered:
        header += _OUTCOMES.pack(report.is_fresh, report.decoded, report.undisturbed)
    return header + report.channel.astype(_VALUE, copy=False).tobytes()


def decode_report(config: FrameConfig, message: bytes) -> ChannelReport:
    """Unpack CSI feedback.

    Raises `InputError`, and nothing else, for any message that is not a report for this frame.

    Args:
        config: The frame configuration.
        message: What `encode_report` made.
    """
    if len(message) < _HEADER.size or not message.startswith(MAGIC):
        raise InputError("the message is not a channel report")
    _, version, user, frame, sequence, noise_power, error_power = _HEADER.unpack_from(message)
    if version != 1 + config.is_numbered:
        raise InputError(f"the report has version {version}, and link_version here is {1 + config.is_numbered}")
    if frame != fingerprint(config):
        raise InputError(f"user {user} is set up for another frame configuration")
    if len(message) != message_bytes(config):
        raise InputError(f"the report has {len(message)} bytes; expected {message_bytes(config)}")
    if user >= config.num_users:
        raise InputError(f"the report is from user {user}, and there are {config.num_users}")
    is_fresh, decoded, undisturbed = _OUTCOMES.unpack_from(message, _HEADER.size) if config.is_numbered else (1, 0, 0)
    offset = _HEADER.size + _OUTCOMES.size * config.is_numbered
    channel = np.frombuffer(message, _VALUE, offset=offset).astype(complex).reshape(config.num_carriers, -1)
    if not (
        0 < noise_power < math.inf and 0 <= error_power < math.inf and math.isfinite(np.vdot(channel, channel).real)
    ):
        raise InputError("the report's channel or powers are not finite and positive")
    return ChannelReport(user, sequence, channel, noise_power, error_power, bool(is_fresh), decoded, undisturbed)
