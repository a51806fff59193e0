"""A user's side of a link: from the frames that it finds to packets, and to the reports that it owes."""

from collections import Counter

from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.mac.packets import Packet
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.modem import Modem
from gr_slpisac.link.protocol import BlockSummary
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.waveform import FrameConfig


class TerminalSummary(BlockSummary):
    """A user's counts of packets and, in version 2, of blocks."""

    packets_delivered: int
    packets_rejected: int
    packets_missed: int
    bytes_delivered: int


class Terminal:
    """A user's end of the link: from received frames to packets and CSI reports.

    Args:
        config: The frame configuration.
        user: The user's index, from 0.
        link: The link's settings.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(self, config: FrameConfig, user: int, link: LinkSettings, make_code: CodeFactory) -> None:
        self._decoder = protocol_of(config).make_decoder(config, user, link, make_code)
        self.deframer = self._decoder.deframer
        self.bytes_delivered = 0

    @property
    def modem(self) -> Modem | None:
        """In version 1, the one that both ends agreed on, which may be replaced. In version 2, None."""
        return self._decoder.modem

    @modem.setter
    def modem(self, modem: Modem) -> None:
        self._decoder.modem = modem

    @property
    def blocks_decoded(self) -> int:
        """So far. Only version 2 counts blocks."""
        return self._decoder.blocks_decoded

    @property
    def blocks_failed(self) -> int:
        """Those that were clearly meant for this user, and did not decode."""
        return self._decoder.blocks_failed

    @property
    def has_decoded(self) -> bool:
        """Whether any block has come through, even an empty one."""
        return self._decoder.has_decoded

    @property
    def rejections(self) -> Counter[Rejection]:
        """How many frames gave this user nothing, by reason."""
        return self._decoder.rejections

    def receive(self, frame: ReceivedFrame) -> tuple[list[Packet], ChannelReport]:
        """The packets that this frame completes, and the report on it.

        Args:
            frame: The next from `Receiver.push`.
        """
        packets, report = self._decoder.receive(frame)
        self.bytes_delivered += sum(len(packet.payload) for packet in packets)
        return packets, report

    def summary(self) -> TerminalSummary:
        """Counts so far. `delivery` is the share of the last 100 blocks for this user that it decoded."""
        return {
            "packets_delivered": self.deframer.delivered,
            "packets_rejected": self.deframer.rejected,
            "packets_missed": self.deframer.missed,
            "bytes_delivered": self.bytes_delivered,
            **self._decoder.summary(),
        }
