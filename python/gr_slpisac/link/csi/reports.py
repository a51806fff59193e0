"""A user's channel report, and the message that carries it. docs/formats.md has the layout."""

import math
import struct
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

MAGIC = b"SCSI"
# Magic, version, user, frame fingerprint, sequence number, noise power, error power.
_HEADER = struct.Struct("<4sHHIIff")
# The fields of `_Acknowledgements`.
_ACKNOWLEDGEMENTS = struct.Struct("<IQQ")
# The bits in each of its two histories.
HISTORY_FRAMES = 64
_CHANNEL_VALUE = np.dtype("<c8")
# Just within single precision.
_LARGEST_POWER = 1e38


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


class _Acknowledgements(NamedTuple):
    """The last three fields of `ChannelReport`."""

    is_fresh: bool = True
    decoded: int = 0
    undisturbed: int = 0


class ReportFormat:
    """What the messages of all link versions share: a header, then the version's own fields, then the channel."""

    version: int
    _own_bytes = 0

    def agreed_numbers(self, config: FrameConfig) -> list[int]:
        """What the fingerprint covers, beside the active subcarriers."""
        return [config.num_antennas, config.num_carriers, config.num_symbols, config.cp_length]

    def _pack_own(self, report: ChannelReport) -> bytes:
        return b""

    def _unpack_own(self, message: bytes) -> _Acknowledgements:
        return _Acknowledgements()

    def fingerprint(self, config: FrameConfig) -> int:
        """Differs between two ends that were set up for different frames."""
        return _fingerprint(self, config)

    def message_bytes(self, config: FrameConfig) -> int:
        channel_bytes = config.num_carriers * config.num_antennas * _CHANNEL_VALUE.itemsize
        return _HEADER.size + self._own_bytes + channel_bytes

    def encode(self, config: FrameConfig, report: ChannelReport) -> bytes:
        header = _HEADER.pack(
            MAGIC,
            self.version,
            report.user,
            self.fingerprint(config),
            report.sequence,
            min(report.noise_power, _LARGEST_POWER),
            min(report.error_power, _LARGEST_POWER),
        )
        return header + self._pack_own(report) + report.channel.astype(_CHANNEL_VALUE, copy=False).tobytes()

    def decode(self, config: FrameConfig, message: bytes) -> ChannelReport:
        """Raises `InputError`, and nothing else, for any message that is not a report for this frame."""
        if len(message) < _HEADER.size or not message.startswith(MAGIC):
            raise InputError("the message is not a channel report")
        _, version, user, fingerprint, sequence, noise_power, error_power = _HEADER.unpack_from(message)
        if version != self.version:
            raise InputError(f"the report has version {version}, and link_version here is {self.version}")
        if fingerprint != self.fingerprint(config):
            raise InputError(f"user {user} is set up for another frame configuration")
        if len(message) != self.message_bytes(config):
            raise InputError(f"the report has {len(message)} bytes; expected {self.message_bytes(config)}")
        if user >= config.num_users:
            raise InputError(f"the report is from user {user}, and there are {config.num_users}")

        values = np.frombuffer(message, _CHANNEL_VALUE, offset=_HEADER.size + self._own_bytes)
        channel = values.astype(complex).reshape(config.num_carriers, config.num_antennas)
        are_powers_sane = 0 < noise_power < math.inf and 0 <= error_power < math.inf
        if not (are_powers_sane and math.isfinite(np.vdot(channel, channel).real)):
            raise InputError("the report's channel or powers are not finite and positive")
        return ChannelReport(user, sequence, channel, noise_power, error_power, *self._unpack_own(message))


class AcknowledgingReports(ReportFormat):
    """The messages of version 2, which also say what became of the last frames."""

    version = 2
    _own_bytes = _ACKNOWLEDGEMENTS.size

    def _pack_own(self, report: ChannelReport) -> bytes:
        return _ACKNOWLEDGEMENTS.pack(report.is_fresh, report.decoded, report.undisturbed)

    def _unpack_own(self, message: bytes) -> _Acknowledgements:
        is_fresh, decoded, undisturbed = _ACKNOWLEDGEMENTS.unpack_from(message, _HEADER.size)
        return _Acknowledgements(bool(is_fresh), decoded, undisturbed)


@lru_cache(maxsize=16)
def _fingerprint(layout: ReportFormat, config: FrameConfig) -> int:
    numbers = np.array(layout.agreed_numbers(config), "<u4")
    return zlib.crc32(numbers.tobytes() + config.active.astype(np.uint8).tobytes())
