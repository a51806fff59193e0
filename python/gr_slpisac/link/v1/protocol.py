"""Version 1 of the link: frames without a number or a header, and reports without acknowledgements."""

import zmq

from gr_slpisac.link.csi.reports import ReportFormat
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.protocol import LinkProtocol
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.v1.station import Version1Station
from gr_slpisac.link.v1.user import REPORT_NUMBERS, FixedModemDecoder, NoSignalling
from gr_slpisac.waveform import FrameConfig


class _Version1Reports(ReportFormat):
    version = 1

    def agreed_numbers(self, config: FrameConfig) -> list[int]:
        """No frame names its modulation, so both ends must have the same."""
        orders = [each.qam_order << 16 if each.qam_order else each.psk_order for each in config.constellations]
        if len(set(orders)) == 1:
            orders = orders[:1]
        return super().agreed_numbers(config) + orders


class Version1(LinkProtocol):
    """The protocol object of link version 1."""

    reports = _Version1Reports()
    server_socket_type = zmq.PULL
    client_socket_type = zmq.PUSH
    has_handshake = False
    has_uplink = False
    predicts_channel = False

    def check_frame(self, config: FrameConfig) -> None:
        """It signals nothing, so any link frame will do."""

    def report_numbers(self, config: FrameConfig) -> int:
        return REPORT_NUMBERS

    def make_station(
        self, config: FrameConfig, link: LinkSettings, make_code: CodeFactory, has_fixed_margin: bool
    ) -> Version1Station:
        # A target that the user has fixed is an SNR over the noise alone.
        counts_errors = link.automatic_snr or not has_fixed_margin
        return Version1Station(config, link, make_code, counts_errors)

    def make_signalling(self, config: FrameConfig, user: int) -> NoSignalling:
        return NoSignalling(user)

    def make_decoder(
        self, config: FrameConfig, user: int, link: LinkSettings, make_code: CodeFactory
    ) -> FixedModemDecoder:
        return FixedModemDecoder(config, user, link, make_code)

    def set_up_client(self, socket: zmq.Socket) -> None:
        # The base station uses only the newest report, so only that one waits.
        socket.conflate = True

    def receive_sender(self, socket: zmq.Socket) -> bytes:
        return b""
