"""A user's side of a link of version 1."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.mac.packets import Packet
from gr_slpisac.link.phy.coding import CodeFactory, Uncoded
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.modem import Modem
from gr_slpisac.link.phy.sounding import ChannelTracker
from gr_slpisac.link.protocol import BlockSummary, Decoder, Header, Signalling
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.v1.packets import Deframer
from gr_slpisac.waveform import FrameConfig

# A report's sequence number has 32 bits.
REPORT_NUMBERS = 2**32


class NoSignalling(Signalling):
    """Frames carry no number and no header.

    Args:
        user: The user's index, from 0.
    """

    def __init__(self, user: int) -> None:
        self._user = user
        self._reports = 0

    def read_number(self, pilots: Array) -> Array:
        return np.ones((len(pilots), 1))

    def read_header(self, payload: Array, power: float, interference: Array) -> Header:
        return Header(None, 0.0, payload.ravel())

    def make_report(self, tracker: ChannelTracker) -> ChannelReport:
        """The average of the estimates, since the base station uses a report as it is."""
        self._reports += 1
        return ChannelReport(
            user=self._user,
            sequence=self._reports % REPORT_NUMBERS,
            channel=tracker.on_all_carriers(tracker.channel),
            noise_power=tracker.reported_noise_power,
            error_power=tracker.error_power,
        )


class FixedModemDecoder(Decoder):
    """Decodes every frame with the modem that both ends agreed on. It takes the arguments of `Terminal`."""

    deframer: Deframer
    modem: Modem

    def __init__(self, config: FrameConfig, user: int, link: LinkSettings, make_code: CodeFactory) -> None:
        super().__init__()
        self.modem = Modem(config, user, make_code if link.fec else Uncoded)
        self.deframer = Deframer(user)
        self._has_seen_header = False

    def receive(self, frame: ReceivedFrame) -> tuple[list[Packet], ChannelReport]:
        block = self.modem.demodulate(frame.symbols, frame.weights)
        rejected_before = self.deframer.rejected
        packets = self.deframer.push(block)
        if self.deframer.has_valid_header(block):
            self._has_seen_header = True
            if self.deframer.rejected > rejected_before and not packets:
                self._count_bad_crc(frame)
        else:
            self.rejections[Rejection.NO_HEADER] += 1
        return packets, frame.report

    @property
    def has_decoded(self) -> bool:
        # A block has no CRC of its own, so an idle link shows only in good headers with no bad packet behind them.
        is_idle = self._has_seen_header and not self.deframer.rejected
        return self.deframer.delivered > 0 or is_idle

    def summary(self) -> BlockSummary:
        """A user cannot tell which frames were meant for it, so it counts no blocks."""
        return {}
