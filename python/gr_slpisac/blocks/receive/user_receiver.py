"""A user's end of the data link."""

import math
import time
import warnings
from collections import deque
from collections.abc import Callable

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block, keeps_old_value
from gr_slpisac.blocks.core.messages import DisplayPace, bytes_of, to_message, to_pdu
from gr_slpisac.blocks.core.pacing import Pacing
from gr_slpisac.blocks.receive.gaps import GapCounter
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.blocks.transmit.link_transmitter import link_config, link_modem
from gr_slpisac.link import ChannelReport, FeedbackClient, LinkSettings, ReceivedFrame, Receiver, Resequencer, Terminal
from gr_slpisac.link.csi.channel_log import ChannelLog
from gr_slpisac.link.diagnosis import diagnosis_rows, front_end_troubles, likely_cause
from gr_slpisac.link.mac.packets import Packet, is_test_payload
from gr_slpisac.link.phy.clipping import ClipDetector
from gr_slpisac.link.phy.inversion import InversionDetector
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.link.terminal import TerminalSummary
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.turns import taking_turn
from gr_slpisac.waveform import FrameConfig

# The first estimates of channel and noise are rough, and packets precoded for them would be lost.
_SETTLING_FRAMES = 4
# A deep backlog is taken in pieces, so that a stop is noticed soon.
_LARGEST_PIECE = 1 << 16
# Each call costs time whatever it brings, so a receiver that has caught up lets samples gather for up to this long.
PAUSE_S = 0.002
# Packets share the reports' socket. With so few after each report, those of a whole plan fit its queue.
_UPLINK_PACKETS_PER_REPORT = 8
# The time that it takes to report is a mean over so many frames.
_DELAY_MEMORY_FRAMES = 64
_OUTPUTS = ("packets", "report", "symbols", "channel", "data")


class UserStatus(TerminalSummary):
    """A user's counts so far, and the quality of its newest frame, which is NaN before the first."""

    user: int
    frames: int
    overflows: int
    snr_db: float
    evm_percent: float
    frequency_offset_hz: float
    clock_offset_ppm: float


class UserSummary(UserStatus):
    """`rejections` has a count for each value of `Rejection`. `likely_cause` is empty once anything has decoded.

    `troubles` names a clipping ADC or an inverted spectrum, whether or not anything decodes. `report_delay_s` is the
    recent mean time from a frame's last sample in the input to its report, and 0 before the first.
    """

    samples: int
    rejections: dict[str, int]
    likely_cause: str
    troubles: list[str]
    uplink_packets: int
    uplink_dropped: int
    report_delay_s: float


class UserReceiver(Block):
    """Finds link frames in a continuous stream, corrects CFO and timing, feeds back CSI, and gives out packets.

    - Stream input: the user's received samples. Gaps that a source's `rx_time` shows count as `overflows`.
    - Message input: `uplink`, PDUs that go back to the base station over the feedback network, in link version 2.
    - Message outputs: `packets` (every PDU as it arrives, test packets too), `report` (for each frame), `symbols` (for
      a constellation plot), `channel` (each frame's estimate, (active subcarriers, antennas)) and `data` (the PDUs for
      an application: no test packets, and in order if the link says so).

    Args:
        config: The frame configuration, in the link layout. None is the paper's frame in that layout.
        user: Which user it is, from 0.
        link: The same link settings as the Link Transmitter's. None is the defaults.
        record: An .npz or .mat file for its channel estimates, which is kept whole as it runs; empty for none.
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
        self._config = link_config(config)
        self._link = link or LinkSettings()
        self._user = checks.whole("user", user, 0, self._config.num_users - 1)
        # With the modulation that was set last. Reports still go by the configuration that both ends started with.
        self._modulated_config = self._config
        self._record = record
        self._sends_feedback = sends_feedback
        self._client: FeedbackClient | None = None
        self._symbols_pace = DisplayPace()
        self._contact_pace = DisplayPace()
        self._ports = {name: self.add_message_output(name) for name in _OUTPUTS}
        self.on_message("uplink", self._queue_uplink, bytes_of)
        # Called with each frame. A simulation counts symbol errors by it.
        self.observer: Callable[[ReceivedFrame], None] | None = None
        self.on_reset()

    def on_reset(self) -> None:
        self._receiver = Receiver(self._config, self._user)
        self._terminal = Terminal(self._modulated_config, self._user, self._link, ConvolutionalCode)
        self._clipping = ClipDetector()
        self._inversion = InversionDetector(self._config)
        self._log = ChannelLog(self._config, self._record) if self._record else None
        self.deframer = self._terminal.deframer
        self.frames = 0
        self.samples_taken = 0
        self.latest: ReceivedFrame | None = None
        # The newest frame that was meant for this user, as far as it can tell.
        self.latest_own: ReceivedFrame | None = None
        self.complaints: list[str] = []
        self._gaps = GapCounter(self._config.sample_rate_hz)
        # Nothing is sent again for one who only listens.
        waits_for_gaps = self._link.in_order and self._link.retransmit and self._sends_feedback
        self._resequencer = Resequencer() if waits_for_gaps else None
        self._uplink: deque[bytes] = deque()
        self._uplink_packets = 0
        self._uplink_dropped = 0
        self._uplink_allowance = 0
        self._reports_sent = 0
        self._report_delay_s = 0.0

    @keeps_old_value
    def set_modulation(self, psk_order: int = 4, qam_order: int = 0) -> None:
        """Set this user's modulation, as the Link Transmitter has been told. Frames of version 2 say it themselves.

        Args:
            psk_order: Points of the PSK constellation.
            qam_order: 16, 64 or 256; 0 means PSK.
        """
        if self._terminal.modem:
            config = self._config.with_modulation(psk_order, qam_order)
            self._terminal.modem = link_modem(config, self._user, self._link)
            self._modulated_config = config

    def on_start(self) -> None:
        self._pacing = Pacing(self._config.sample_rate_hz, PAUSE_S)
        self._gaps.forget_time()
        if self._sends_feedback:
            self._client = FeedbackClient(self._config, self._link.endpoint, self._link.keys)

    def on_stop(self) -> None:
        if self._client:
            self._client.close()
            self._client = None
        if self._log:
            self._log.save()

    def summary(self) -> UserSummary:
        """Counts so far, the quality of the newest frame, and the likely cause if nothing has decoded."""
        status = self._status()
        # By key, since the flowgraph's thread may add a reason meanwhile.
        rejections = {
            reason.value: self._receiver.rejections[reason] + self._terminal.rejections[reason] for reason in Rejection
        }
        is_clipping = self._clipping.is_clipping
        is_inverted = self._inversion.is_inverted
        cause = ""
        if not self._terminal.has_decoded:
            cause = likely_cause(
                rejections,
                self.samples_taken,
                status["frames"],
                status["snr_db"],
                is_clipping=is_clipping,
                is_inverted=is_inverted,
            )
        return {
            **status,
            "samples": self.samples_taken,
            "rejections": rejections,
            "likely_cause": cause,
            "troubles": front_end_troubles(is_clipping, is_inverted),
            "uplink_packets": self._uplink_packets,
            "uplink_dropped": self._uplink_dropped,
            "report_delay_s": self._report_delay_s,
        }

    def why_nothing_decodes(self) -> list[str]:
        """Lines to print: what was rejected, and the likely cause. Once anything has decoded, only `troubles`."""
        summary = self.summary()
        rows = diagnosis_rows(summary["rejections"], summary["likely_cause"], summary["troubles"])
        return [f"{name}: {text}" for name, text in rows.items()]

    def _status(self) -> UserStatus:
        """The part of the summary that is cheap enough for each frame's message."""
        frame = self.latest_own or self.latest
        return {
            "user": self._user,
            "frames": self.frames,
            "overflows": self._gaps.count,
            **self._terminal.summary(),
            "snr_db": frame.snr_db if frame else math.nan,
            "evm_percent": frame.evm_percent if frame else math.nan,
            "frequency_offset_hz": frame.frequency_offset_hz if frame else math.nan,
            "clock_offset_ppm": frame.clock_offset_ppm if frame else math.nan,
        }

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        began_s = time.monotonic()
        samples = inputs[0][:_LARGEST_PIECE]
        self._gaps.look(self, len(samples))
        if self._terminal.modem:
            # Set here and not in the setter, so that it cannot change in the middle of a frame.
            self._receiver.constellation = self._terminal.modem.constellation
        if self._client and self._contact_pace.is_due():
            self._hear_base_station(self._client)
        # The newest sample has only just come.
        first_sample_s = began_s - (self.samples_taken + len(inputs[0])) / self._config.sample_rate_hz
        with taking_turn():
            for frame in self._receiver.push(samples):
                self._take_frame(frame, first_sample_s)
            self._watch_front_end(samples)
        self.consume(0, len(samples))
        self.samples_taken += len(samples)
        has_caught_up = len(samples) == len(inputs[0])
        if has_caught_up:
            self._pacing.pause(len(samples), began_s)
        return 0

    def _watch_front_end(self, samples: Array) -> None:
        self._clipping.push(samples, self.frames)
        self._inversion.push(samples, self._receiver.rejections, self.frames)
        for trouble in front_end_troubles(self._clipping.is_clipping, self._inversion.is_inverted):
            self._complain(trouble)

    def _hear_base_station(self, client: FeedbackClient) -> None:
        client.keep_in_touch(self._user, self._report_delay_s)
        while client.complaints:
            self._complain(client.complaints.pop(0))

    def _complain(self, complaint: str) -> None:
        if complaint not in self.complaints:
            self.complaints.append(complaint)
            warnings.warn(f"User Receiver: {complaint}", stacklevel=1)

    def _queue_uplink(self, packet: bytes) -> None:
        if not (self._sends_feedback and protocol_of(self._config).has_uplink):
            self._complain("uplink packets are dropped: they need link_version 2, and feedback that is sent")
            self._uplink_dropped += 1
        elif len(self._uplink) >= self._link.queue_packets:
            self._uplink_dropped += 1
        else:
            self._uplink.append(packet)
        if self._client:
            self._send_uplink(self._client)

    def _send_uplink(self, client: FeedbackClient) -> None:
        while self._uplink and self._uplink_allowance:
            self._uplink_allowance -= 1
            if client.send_packet(self._uplink.popleft()):
                self._uplink_packets += 1
            else:
                self._uplink_dropped += 1

    def _send_report(self, client: FeedbackClient, report: ChannelReport, frame_end_s: float) -> None:
        client.send(report)
        self._reports_sent += 1
        memory_frames = min(self._reports_sent, _DELAY_MEMORY_FRAMES)
        self._report_delay_s += (time.monotonic() - frame_end_s - self._report_delay_s) / memory_frames
        self._uplink_allowance = _UPLINK_PACKETS_PER_REPORT
        self._send_uplink(client)

    def _take_frame(self, frame: ReceivedFrame, first_sample_s: float) -> None:
        """The stream's first sample came at a `time.monotonic()` of `first_sample_s`, if none were lost since."""
        self.frames += 1
        self.latest = frame
        if frame.is_for_this_user:
            self.latest_own = frame
        if self.observer:
            self.observer(frame)
        packets, report = self._terminal.receive(frame)
        if self._client and self.frames > _SETTLING_FRAMES:
            end_s = (frame.start + self._config.frame_length) / self._config.sample_rate_hz
            self._send_report(self._client, report, first_sample_s + end_s)
        time_s = frame.start / self._config.sample_rate_hz
        if self._log:
            self._log.add(frame, time_s)
        self._publish(frame, packets, time_s)

    def _publish(self, frame: ReceivedFrame, packets: list[Packet], time_s: float) -> None:
        ports = self._ports
        if frame.estimate is not None and self.has_subscribers(ports["channel"]):
            self.message_port_pub(ports["channel"], to_pdu({"user": self._user, "time_s": time_s}, frame.estimate))
        if self.has_subscribers(ports["packets"]):
            self._publish_packets("packets", packets)
        if self.has_subscribers(ports["data"]):
            self._publish_packets("data", self._for_application(packets, time_s))
        if self.has_subscribers(ports["report"]):
            self.message_port_pub(ports["report"], to_message(self._status()))
        if frame.is_for_this_user and self.has_subscribers(ports["symbols"]) and self._symbols_pace.is_due():
            self.message_port_pub(ports["symbols"], to_pdu({"user": self._user}, frame.symbols))

    def _for_application(self, packets: list[Packet], time_s: float) -> list[Packet]:
        # Test packets have sequence numbers too, so they go only after the order is known.
        if self._resequencer:
            packets = self._resequencer.push(packets, time_s, self._terminal.blocks_decoded)
        return [packet for packet in packets if not is_test_payload(self._user, packet.payload)]

    def _publish_packets(self, port: str, packets: list[Packet]) -> None:
        for packet in packets:
            metadata = {"user": self._user, "sequence": packet.sequence}
            self.message_port_pub(self._ports[port], to_pdu(metadata, packet.payload))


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
        self.good = 0
        self.corrupt = 0

    def _check(self, payload: bytes) -> None:
        if is_test_payload(self._user, payload):
            self.good += 1
        else:
            self.corrupt += 1
