"""A user's side of version 2's MAC: from a frame's symbols to packets, and to the ACKs in its report."""

import dataclasses

from gr_slpisac.link.csi.reports import HISTORY_FRAMES, ChannelReport
from gr_slpisac.link.mac.arq import RecentDelivery
from gr_slpisac.link.mac.packets import Packet, without_crc
from gr_slpisac.link.mac.segments import Reassembler
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.phy.demodulator import Demodulator
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.modem import Modem, Modems
from gr_slpisac.link.phy.realignment import Realigner
from gr_slpisac.link.protocol import BlockSummary, Decoder
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.waveform import FrameConfig


class _AckHistory:
    """The two bitmaps of a report. Bit i is about the frame i before the newest, and is 0 for one that was missed."""

    def __init__(self, frame_numbers: int) -> None:
        self._frame_numbers = frame_numbers
        self._newest_number = 0
        self.decoded = 0
        self.undisturbed = 0

    def add(self, number: int, is_decoded: bool, is_undisturbed: bool) -> None:
        # The same number again is another frame's, a whole turn of the numbers later.
        frames_passed = (number - self._newest_number) % self._frame_numbers or self._frame_numbers
        frames_passed = min(frames_passed, HISTORY_FRAMES)
        self._newest_number = number
        self.decoded = (self.decoded << frames_passed | is_decoded) % 2**HISTORY_FRAMES
        self.undisturbed = (self.undisturbed << frames_passed | is_undisturbed) % 2**HISTORY_FRAMES


class SegmentDecoder(Decoder):
    """Decodes each frame with the MCS that its header names.

    Args:
        config: The frame configuration.
        user: The user's index, from 0.
        make_code: Gives a code of rate 1/2 for a number of coded bits.
    """

    deframer: Reassembler

    def __init__(self, config: FrameConfig, user: int, make_code: CodeFactory) -> None:
        super().__init__()
        self._user = user
        self.deframer = Reassembler(user)
        self._modems = Modems(config, user, make_code)
        self._demodulator = Demodulator(config, self._is_intact)
        self._realigner = Realigner(config, user)
        self._acks = _AckHistory(config.frame_numbers)
        self._delivery = RecentDelivery()
        self._newest_mcs = "none"

    def receive(self, frame: ReceivedFrame) -> tuple[list[Packet], ChannelReport]:
        packets = self._decode(frame)
        if frame.is_number_sure:
            self._acks.add(frame.report.sequence, is_decoded=packets is not None, is_undisturbed=not frame.is_disturbed)
        else:
            # The number may be that of a frame that was missed. So this one counts as missed, and is sent again.
            self._acks.add(frame.report.sequence, is_decoded=False, is_undisturbed=False)
        report = dataclasses.replace(frame.report, decoded=self._acks.decoded, undisturbed=self._acks.undisturbed)
        return packets or [], report

    def _decode(self, frame: ReceivedFrame) -> list[Packet] | None:
        """The packets that the frame's block completes; None if it does not decode."""
        aligned = self._realigner.as_known(frame)
        block = self._intact_block(aligned)
        if block is None:
            searched = self._realigner.searched(frame)
            block = self._intact_block(searched) if searched else None
            if not (searched and block):
                self._realigner.note_no_block()
                self._count_failure(aligned)
                return None
            aligned = searched
        modem = self._modem_for(aligned)
        self._realigner.note_block(frame, modem.modulate(block) if modem and aligned is not frame else None)
        self.blocks_decoded += 1
        self._note_outcome(aligned, is_decoded=True)
        return self.deframer.push(block)

    def _modem_for(self, frame: ReceivedFrame) -> Modem | None:
        """None without a header, or if noise has named an MCS for which the frame is too short."""
        try:
            return self._modems[frame.scheme] if frame.scheme else None
        except ValueError:
            return None

    def _intact_block(self, frame: ReceivedFrame) -> bytes | None:
        modem = self._modem_for(frame)
        if modem is None:
            return None
        block = self._demodulator.block_of(frame, modem)
        return block if self._is_intact(block) else None

    def _is_intact(self, block: bytes) -> bool:
        return without_crc(self._user, block) is not None

    def _count_failure(self, frame: ReceivedFrame) -> None:
        if frame.scheme and not self._modem_for(frame):
            self.rejections[Rejection.IMPOSSIBLE_MCS] += 1
        elif frame.scheme and frame.is_for_this_user:
            self.blocks_failed += 1
            self._count_bad_crc(frame)
            self._note_outcome(frame, is_decoded=False)
        else:
            # A faint header was worth a try, but its failure does not count against the link.
            self.rejections[Rejection.NO_HEADER] += 1

    def _note_outcome(self, frame: ReceivedFrame, is_decoded: bool) -> None:
        self._newest_mcs = str(frame.scheme)
        self._delivery.add(is_decoded)

    @property
    def has_decoded(self) -> bool:
        return self.blocks_decoded > 0

    def summary(self) -> BlockSummary:
        return BlockSummary(
            scheme=self._newest_mcs,
            delivery=self._delivery.share,
            blocks_decoded=self.blocks_decoded,
            blocks_failed=self.blocks_failed,
        )
