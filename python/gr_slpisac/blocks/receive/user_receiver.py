"""A user's end of the data link."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block, keeps_old_value
from gr_slpisac.blocks.core.messages import DisplayPace, bytes_of, to_message, to_pdu
from gr_slpisac.blocks.transmit.link_transmitter import link_config, link_modem
from gr_slpisac.link import Deframer, FeedbackClient, LinkSettings, ReceivedFrame, Receiver
from gr_slpisac.link.packets import is_test_payload
from gr_slpisac.waveform import FrameConfig

# The first estimates of channel and noise are rough, and packets precoded for them would be lost.
_SETTLING_FRAMES = 4
_LARGEST_PIECE = 1 << 14
_QUALITIES = ("snr_db", "evm_percent", "frequency_offset_hz", "clock_offset_ppm")


class UserReceiver(Block):
    """Finds link frames in a continuous stream, sends their channel back, and gives out their packets.

    Message outputs: `packets` (PDUs), `report` (for each frame) and `symbols` (for a constellation plot).
    """

    def __init__(self, config: FrameConfig | None = None, user: int = 0, link: LinkSettings | None = None) -> None:
        super().__init__("User Receiver", [np.complex64])
        self._config, self._link = link_config(config), link or LinkSettings()
        self._user = checks.whole("user", user, 0, self._config.num_users - 1)
        self._modem = link_modem(self._config, self._user, self._link)
        self._client: FeedbackClient | None = None
        self._pace = DisplayPace()
        self._ports = {name: self.add_message_output(name) for name in ("packets", "report", "symbols")}
        # Called with each frame.
        self.observer: Callable[[ReceivedFrame], None] | None = None
        self.on_reset()

    def on_reset(self) -> None:
        self._receiver, self.deframer = Receiver(self._config, self._user), Deframer(self._user)
        self.frames = 0
        self.latest: ReceivedFrame | None = None

    @keeps_old_value
    def set_modulation(self, psk_order: int = 4, qam_order: int = 0) -> None:
        """This user's, as the Link Transmitter has been told."""
        self._modem = link_modem(self._config.with_modulation(psk_order, qam_order), self._user, self._link)

    def on_start(self) -> None:
        self._client = FeedbackClient(self._config, self._link.endpoint, self._link.keys)

    def on_stop(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    def summary(self) -> dict[str, Any]:
        """Counts so far, and the quality of the newest frame."""
        return {
            "user": self._user,
            "frames": self.frames,
            "packets_delivered": self.deframer.delivered,
            "packets_rejected": self.deframer.rejected,
            "packets_missed": self.deframer.missed,
            **{name: getattr(self.latest, name, math.nan) for name in _QUALITIES},
        }

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        # A deep backlog is taken in pieces, so that a stop is noticed soon.
        samples = inputs[0][:_LARGEST_PIECE]
        self._receiver.constellation = self._modem.constellation
        for frame in self._receiver.push(samples):
            self._deliver(frame)
        self.consume(0, len(samples))
        return 0

    def _deliver(self, frame: ReceivedFrame) -> None:
        self.frames, self.latest = self.frames + 1, frame
        if self.observer:
            self.observer(frame)
        if self._client and self.frames > _SETTLING_FRAMES:
            self._client.send(frame.report)
        for packet in self.deframer.push(self._modem.demodulate(frame.symbols)):
            metadata = {"user": self._user, "sequence": packet.sequence}
            self.message_port_pub(self._ports["packets"], to_pdu(metadata, packet.payload))
        if self.has_subscribers(self._ports["report"]):
            self.message_port_pub(self._ports["report"], to_message(self.summary()))
        if self.has_subscribers(self._ports["symbols"]) and self._pace.is_due():
            self.message_port_pub(self._ports["symbols"], to_pdu({"user": self._user}, frame.symbols))


class PacketChecker(Block):
    """Checks one user's test packets against what the base station must have sent."""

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
