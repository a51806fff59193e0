"""What a user's receiver makes of one frame."""

from dataclasses import dataclass

from gr_slpisac.arrays import Array
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.phy.header import CLEAR_HEADER
from gr_slpisac.link.phy.mcs import Scheme


@dataclass(frozen=True, eq=False)
class ReceivedFrame:
    """One frame as a user received it.

    Attributes:
        start: Its first sample's place in the stream.
        symbols: (symbols, active subcarriers), at a gain of 1: for PSK, that is their mean modulus.
        snr_db: The payload's mean power on a subcarrier, over the noise.
        evm_percent: The EVM against the nearest points. It counts the precoder's constructive interference, which moves
            a point away from the decision boundaries.
        frequency_offset_hz: The estimated CFO.
        clock_offset_ppm: The estimated sample clock offset.
        report: The CSI to feed back.
        weights: Like `symbols`: under 1 where a subcarrier or a symbol has more noise than the rest.
        estimate: This frame's own (active subcarriers, antennas) channel; None if interference hit its sounding.
        is_disturbed: Interference hit some part of the frame.
        number: In version 2, the frame's number.
        scheme: In version 2, the modulation and code rate that its header seems to say.
        header_agreement: How well the header fits, up to 1.
        is_number_sure: False if noise or interference left the number a guess.
        gain: What `symbols` were divided by.
    """

    start: int
    symbols: Array
    snr_db: float
    evm_percent: float
    frequency_offset_hz: float
    clock_offset_ppm: float
    report: ChannelReport
    weights: Array | None = None
    estimate: Array | None = None
    is_disturbed: bool = False
    number: int | None = None
    scheme: Scheme | None = None
    header_agreement: float = 0.0
    is_number_sure: bool = True
    gain: float = 1.0

    @property
    def is_for_this_user(self) -> bool:
        """As far as the user can tell. A frame without a number has no header either, so it may always be."""
        return self.number is None or self.header_agreement > CLEAR_HEADER
