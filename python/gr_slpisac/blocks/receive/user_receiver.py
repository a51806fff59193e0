"""A user's end of the data link."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block, keeps_old_value
from gr_slpisac.blocks.core.messages import DisplayPace, bytes_of, to_message, to_pdu
from gr_slpisac.blocks.core.pacing import Pacing
from gr_slpisac.blocks.receive.gaps import GapCounter
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.blocks.transmit.link_transmitter import link_config, link_modem
from gr_slpisac.link import FeedbackClient, LinkSettings, ReceivedFrame, Receiver, Terminal
from gr_slpisac.link.csi.channel_log import ChannelLog
from gr_slpisac.link.mac.packets import is_test_payload
from gr_slpisac.link.terminal import CLEAR_HEADER
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig

# The first estimates of channel and noise are rough, and packets precoded for them would be lost.
_SETTLING_FRAMES = 4
_LARGEST_PIECE, _PAUSE_S = 1 << 16, 0.002
_QUALITIES = ("snr_db", "evm_percent", "frequency_offset_hz", "clock_offset_ppm")


class UserReceiver(Block):
    """Finds link frames in a continuous stream, corrects CFO and timing, feeds back CSI, and gives out packets.

    - Stream input: the user's received samples. Gaps that a source's `rx_time` shows count as `overflows`.
    - Message outputs: `packets` (PDUs), `report` (for each frame), `symbols` (for a constellation plot) and `channel`
      (each frame's estimate, (active subcarriers, antennas)).

    Args:
        config: The frame configuration, in the link layout. None is the paper's frame in that layout.
        user: Which user it is, from 0.
        link: The same link settings as the Link Transmitter's. None is the defaults.
        record: An .npz or .mat file for its channel estimates, which is written when it stops; empty for none.
        sends_feedback: If false it only listens, as it should to a recording.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        user: int = 0,
        link: LinkSettings | None = None,
        *,
        record: str = "",
        sends_feedback: bool = True,
    ) -> None:
        super().__init__("User Receiver", [np.complex64])
        self._config, self._link = link_config(config), link or LinkSettings()
        self._user = checks.whole("user", user, 0, self._config.num_users - 1)
        self._modulated, self._record, self._sends_feedback = self._config, record, sends_feedback
        self._client: FeedbackClient | None = None
        self._pace, self._touch = DisplayPace(), DisplayPace()
        self._ports = {name: self.add_message_output(name) for name in ("packets", "report", "symbols", "channel")}
        # Called with each frame.
        self.observer: Callable[[ReceivedFrame], None] | None = None
        self.on_reset()

    def on_reset(self) -> None:
        self._receiver = Receiver(self._config, self._user)
        self._terminal = Terminal(self._modulated, self._user, self._link, ConvolutionalCode)
        self._log = ChannelLog(self._config, self._record) if self._record else None
        self.deframer, self.frames, self.samples_taken = self._terminal.deframer, 0, 0
        self.latest: ReceivedFrame | None = None
        # The newest frame that was meant for this user, as far as it can tell.
        self.latest_own: ReceivedFrame | None = None
        self.complaints: list[str] = []
        self._gaps = GapCounter(self._config.sample_rate_hz)

    @keeps_old_value
    def set_modulation(self, psk_order: int = 4, qam_order: int = 0) -> None:
        """Set this user's modulation, as the Link Transmitter has been told. Frames of version 2 say it themselves.

        Args:
            psk_order: Points of the PSK constellation.
            qam_order: 16, 64 or 256; 0 means PSK.
        """
        if self._terminal.modem:
            config = self._config.with_modulation(psk_order, qam_order)
            self._terminal.modem, self._modulated = link_modem(config, self._user, self._link), config

    def on_start(self) -> None:
        self._pacing = Pacing(self._config.sample_rate_hz, _PAUSE_S)
        self._gaps.forget_time()
        if self._sends_feedback:
            self._client = FeedbackClient(self._config, self._link.endpoint, self._link.keys)

    def on_stop(self) -> None:
        if self._client:
            self._client.close()
            self._client = None
        if self._log:
            self._log.save()

    def summary(self) -> dict[str, Any]:
        """Counts so far, and the quality of the newest frame."""
        return {
            "user": self._user,
            "frames": self.frames,
            "overflows": self._gaps.count,
            **self._terminal.summary(),
            **{name: getattr(self.latest_own or self.latest, name, math.nan) for name in _QUALITIES},
        }

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        # A deep backlog is taken in pieces, so that a stop is noticed soon.
        samples, began_s = inputs[0][:_LARGEST_PIECE], time.monotonic()
        self._gaps.look(self, len(samples))
        if modem := self._terminal.modem:
            self._receiver.constellation = modem.constellation
        if self._client and self._touch.is_due():
            self._hear_base_station(self._client)
        with taking_turn():
            for frame in self._receiver.push(samples):
                self._deliver(frame)
        self.consume(0, len(samples))
        self.samples_taken += len(samples)
        if len(samples) == len(inputs[0]):
            self._pacing.pause(len(samples), began_s)
        return 0

    def _hear_base_station(self, client: FeedbackClient) -> None:
        client.keep_in_touch(self._user)
        while client.complaints:
            if (complaint := client.complaints.pop(0)) not in self.complaints:
                self.complaints.append(complaint)
                warnings.warn(f"User Receiver: {complaint}", stacklevel=1)

    def _deliver(self, frame: ReceivedFrame) -> None:
        self.frames, self.latest = self.frames + 1, frame
        if is_own := frame.number is None or frame.header_agreement > CLEAR_HEADER:
            self.latest_own = frame
        if self.observer:
            self.observer(frame)
        packets, report = self._terminal.receive(frame)
        if self._client and self.frames > _SETTLING_FRAMES:
            self._client.send(report)
        time_s = frame.start / self._config.sample_rate_hz
        if self._log:
            self._log.add(frame, time_s)
        if frame.estimate is not None and self.has_subscribers(self._ports["channel"]):
            self.message_port_pub(
                self._ports["channel"], to_pdu({"user": self._user, "time_s": time_s}, frame.estimate)
            )
        for packet in packets if self.has_subscribers(self._ports["packets"]) else ():
            metadata = {"user": self._user, "sequence": packet.sequence}
            self.message_port_pub(self._ports["packets"], to_pdu(metadata, packet.payload))
        if self.has_subscribers(self._ports["report"]):
            self.message_port_pub(self._ports["report"], to_message(self.summary()))
        if is_own and self.has_subscribers(self._ports["symbols"]) and self._pace.is_due():
            self.message_port_pub(self._ports["symbols"], to_pdu({"user": self._user}, frame.symbols))


class PacketChecker(Block):
    """Checks one user's test packets against what the base station must have sent.

    - Message input: `packets`, from a User Receiver. They are counted in the attributes `good` and `corrupt`.

    Args:
        user: Which user it is, from 0.
    """

    def __init__(self, user: int = 0) -> None:
        super().__init__("Packet Checker")
        self._user = checks.whole("user", user)
        self.on_message("packets", self._check, bytes_of)
        self.on_reset()

    def on_reset(self) -> None:
        self.good = self.corrupt = 0

    def _check(self, payload: bytes) -> None:
        is_good = is_test_payload(self._user, payload)
        self.good, self.corrupt = self.good + is_good, self.corrupt + (not is_good)
