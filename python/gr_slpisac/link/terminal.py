"""A user's side of a link: from the frames that it finds to packets, and to the reports that it owes."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from typing import Any

from gr_slpisac.link.csi.reports import HISTORY_FRAMES, ChannelReport
from gr_slpisac.link.mac.packets import Packet
from gr_slpisac.link.mac.segments import Reassembler
from gr_slpisac.link.phy.modem import Code, Modem, Modems, Uncoded
from gr_slpisac.link.phy.receiver import ReceivedFrame
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.v1.packets import Deframer
from gr_slpisac.waveform import FrameConfig

# A block that fails counts against this user only if the header was clearly meant for it.
CLEAR_HEADER = 0.85
_RECENT_FRAMES = 100


class Terminal:
    """A user's end of the link: from received frames to packets and CSI reports.

    In version 1, `modem` is the one that both ends agreed on.

    Args:
        config: The frame configuration.
        user: The user's index, from 0.
        link: The link's settings.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    def __init__(self, config: FrameConfig, user: int, link: LinkSettings, make_code: Callable[[int], Code]) -> None:
        self._config, self._modems = config, Modems(config, user, make_code)
        self.modem = None if config.is_numbered else Modem(config, user, make_code if link.fec else Uncoded)
        self.deframer = Reassembler(user) if config.is_numbered else Deframer(user)
        self._number = self._decoded = self._undisturbed = 0
        self._outcomes: deque[bool] = deque(maxlen=_RECENT_FRAMES)
        self._scheme, self.blocks_decoded, self.blocks_failed, self.bytes_delivered = "none", 0, 0, 0

    def receive(self, frame: ReceivedFrame) -> tuple[list[Packet], ChannelReport]:
        """The packets that this frame completes, and the report on it.

        Args:
            frame: The next from `Receiver.push`.
        """
        if self.modem:
            packets, report = self.deframer.push(self.modem.demodulate(frame.symbols, frame.weights)), frame.report
        else:
            packets = self._decode(frame)
            report = self._with_history(frame, packets is not None)
        self.bytes_delivered += sum(len(packet.payload) for packet in packets or ())
        return packets or [], report

    def _decode(self, frame: ReceivedFrame) -> list[Packet] | None:
        try:
            modem = self._modems[frame.scheme] if frame.scheme else None
        except ValueError:
            # Noise has named a scheme for which the frame is too short.
            return None
        packets = self.deframer.push(modem.demodulate(frame.symbols, frame.weights)) if modem else None
        if packets is not None or frame.header_agreement > CLEAR_HEADER:
            self._scheme = str(frame.scheme)
            self._outcomes.append(packets is not None)
            self.blocks_decoded += packets is not None
            self.blocks_failed += packets is None
        return packets

    def _with_history(self, frame: ReceivedFrame, is_decoded: bool) -> ChannelReport:
        step = min((frame.report.sequence - self._number) % self._config.frame_numbers, HISTORY_FRAMES)
        self._number = frame.report.sequence
        self._decoded = (self._decoded << step | is_decoded) % 2**HISTORY_FRAMES
        self._undisturbed = (self._undisturbed << step | (not frame.is_disturbed)) % 2**HISTORY_FRAMES
        return dataclasses.replace(frame.report, decoded=self._decoded, undisturbed=self._undisturbed)

    def summary(self) -> dict[str, Any]:
        """Counts so far. `delivery` is the share of the last 100 blocks for this user that it decoded."""
        counts = {f"packets_{name}": getattr(self.deframer, name) for name in ("delivered", "rejected", "missed")}
        blocks = {
            "scheme": self._scheme,
            "delivery": sum(self._outcomes) / len(self._outcomes) if self._outcomes else math.nan,
            "blocks_decoded": self.blocks_decoded,
            "blocks_failed": self.blocks_failed,
        }
        return {**counts, "bytes_delivered": self.bytes_delivered, **({} if self.modem else blocks)}
