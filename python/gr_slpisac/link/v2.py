"""Version 2 of the link: numbered frames that name each user's MCS, and reports that acknowledge them."""

import zmq

from gr_slpisac.errors import InputError
from gr_slpisac.link.csi.reports import AcknowledgingReports
from gr_slpisac.link.csi.sockets import NO_WAIT, OVERSIZE_BYTES, QUEUED_REPORTS
from gr_slpisac.link.late_station import LateStation
from gr_slpisac.link.mac.decoder import SegmentDecoder
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.phy.header import HEADER_SYMBOLS
from gr_slpisac.link.phy.signalling import NumberedSignalling
from gr_slpisac.link.protocol import LinkProtocol
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.station import Station
from gr_slpisac.waveform import FrameConfig

# The header then takes at most a third of a user's symbols.
_FEWEST_SYMBOLS = 3 * HEADER_SYMBOLS


class Version2(LinkProtocol):
    """The protocol object of link version 2."""

    reports = AcknowledgingReports()
    server_socket_type = zmq.ROUTER
    client_socket_type = zmq.DEALER
    has_handshake = True
    has_uplink = True
    predicts_channel = True

    def check_frame(self, config: FrameConfig) -> None:
        if config.symbols_per_frame < _FEWEST_SYMBOLS:
            raise InputError(f"link_version 2 needs {_FEWEST_SYMBOLS} symbols for each user in a frame, or more")

    def report_numbers(self, config: FrameConfig) -> int:
        return config.frame_numbers

    def make_station(
        self, config: FrameConfig, link: LinkSettings, make_code: CodeFactory, has_fixed_margin: bool
    ) -> Station:
        station_type = LateStation if link.precode_late else Station
        return station_type(config, link, make_code)

    def make_signalling(self, config: FrameConfig, user: int) -> NumberedSignalling:
        return NumberedSignalling(config, user)

    def make_decoder(
        self, config: FrameConfig, user: int, link: LinkSettings, make_code: CodeFactory
    ) -> SegmentDecoder:
        return SegmentDecoder(config, user, make_code)

    def set_up_client(self, socket: zmq.Socket) -> None:
        # The predictor wants every report, but none waits for a base station that is away: its numbers will be new.
        socket.immediate = True
        socket.sndhwm = QUEUED_REPORTS
        socket.maxmsgsize = OVERSIZE_BYTES

    def receive_sender(self, socket: zmq.Socket) -> bytes:
        return socket.recv(NO_WAIT)
