"""All that differs between link versions, as interfaces. `versions.protocol_of` gives a frame's protocol object.

Version 2 is in `v2.py`, and version 1 in `v1/`. Code that serves both asks the protocol, and never the version.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypedDict

import zmq

from gr_slpisac.arrays import Array
from gr_slpisac.link.csi.reports import ChannelReport, ReportFormat
from gr_slpisac.link.mac.packets import Packet, PacketQueue
from gr_slpisac.link.mac.precoders import CONSTANT_MODULUS, PrecoderModel
from gr_slpisac.link.mac.slots import SlotClock
from gr_slpisac.link.phy.coding import CodeFactory
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.mcs import Scheme
from gr_slpisac.link.phy.modem import Modem
from gr_slpisac.link.phy.sounding import ChannelTracker
from gr_slpisac.link.plan import FramePlan, UserState
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.link.users import UserTable
from gr_slpisac.waveform import Constellation, FrameConfig


class AnyStation(Protocol):
    """The base station's side of either version. `Station` documents the methods."""

    users: UserTable
    clock: SlotClock

    @property
    def framers(self) -> Sequence[PacketQueue]: ...

    def set_constellations(self, constellations: Sequence[Constellation]) -> None: ...

    def hear(self, reports: list[ChannelReport], frame: int) -> None: ...

    def plan_size(self, frame: int) -> int: ...

    def plan(
        self, frame: int, spare_antennas: float, count: int = 1, precoder: PrecoderModel = CONSTANT_MODULUS
    ) -> FramePlan: ...

    def targets_db(self, plan: FramePlan, highest_db: Any) -> Any: ...

    def designed(
        self, plan: FramePlan, user_snr_db: Sequence[Sequence[float]], given_up: Sequence[int], is_met: bool
    ) -> None: ...

    def troubles(self) -> dict[int, str]: ...

    def user_states(self) -> list[UserState]: ...


class Header(NamedTuple):
    """The MCS that a frame names, if any; how well the header fits, up to 1; and the (symbols,) that carry data."""

    mcs: Scheme | None
    agreement: float
    data_symbols: Array


class Signalling(ABC):
    """The part of a user's `Receiver` that depends on the version. It is called in this order for each frame."""

    # The newest frame's, if frames have one.
    number: int | None = None
    is_number_sure = True

    @abstractmethod
    def read_number(self, pilots: Array) -> Array:
        """Take the number from (3, carriers) pilots, and return the factors that make the three alike."""

    @abstractmethod
    def make_report(self, tracker: ChannelTracker) -> ChannelReport:
        """The CSI to feed back, once the tracker has taken the frame's sounding."""

    @abstractmethod
    def read_header(self, payload: Array, power: float, interference: Array) -> Header:
        """From the (symbols, active subcarriers) payload, its mean power, and the interference power on each value."""


class PacketCounts(Protocol):
    """Packets that were `delivered`, `rejected` as damaged or incomplete, and `missed` in the sequence."""

    delivered: int
    rejected: int
    missed: int


class BlockSummary(TypedDict, total=False):
    """What a user knows of its blocks, in a version whose frames say whom they serve."""

    scheme: str
    delivery: float
    blocks_decoded: int
    blocks_failed: int


class Decoder(ABC):
    """The part of a user's `Terminal` that depends on the version. `rejections` counts the frames that gave nothing."""

    deframer: PacketCounts
    # The modem that both ends agreed on; None if each frame names its own.
    modem: Modem | None = None

    def __init__(self) -> None:
        self.rejections: Counter[Rejection] = Counter()
        self.blocks_decoded = 0
        self.blocks_failed = 0

    @abstractmethod
    def receive(self, frame: ReceivedFrame) -> tuple[list[Packet], ChannelReport]:
        """The packets that this frame completes, and the report on it."""

    @property
    @abstractmethod
    def has_decoded(self) -> bool:
        """Whether any block has come through, even an empty one."""

    @abstractmethod
    def summary(self) -> BlockSummary: ...

    def _count_bad_crc(self, frame: ReceivedFrame) -> None:
        self.rejections[Rejection.INTERFERENCE if frame.is_disturbed else Rejection.BAD_CRC] += 1


class LinkProtocol(ABC):
    """One version of the link.

    Attributes:
        reports: The layout of its channel reports.
        server_socket_type: The base station's ZeroMQ socket for feedback.
        client_socket_type: A user's.
        has_handshake: Whether users say hello, and the base station can answer them.
        has_uplink: Whether users can send packets back beside their reports.
        predicts_channel: Whether the base station precodes for each frame's time on air. Frames must then not queue.
    """

    reports: ReportFormat
    server_socket_type: int
    client_socket_type: int
    has_handshake: bool
    has_uplink: bool
    predicts_channel: bool

    @abstractmethod
    def check_frame(self, config: FrameConfig) -> None:
        """Refuse a frame that is too small for this version's signalling."""

    @abstractmethod
    def report_numbers(self, config: FrameConfig) -> int:
        """A report's `sequence` wraps around at this."""

    @abstractmethod
    def make_station(
        self, config: FrameConfig, link: LinkSettings, make_code: CodeFactory, has_fixed_margin: bool
    ) -> AnyStation:
        """The base station's side. `has_fixed_margin` says that the solver is asked for a margin, and no more."""

    @abstractmethod
    def make_signalling(self, config: FrameConfig, user: int) -> Signalling:
        """For one user's receiver."""

    @abstractmethod
    def make_decoder(self, config: FrameConfig, user: int, link: LinkSettings, make_code: CodeFactory) -> Decoder:
        """For one user's terminal."""

    @abstractmethod
    def set_up_client(self, socket: zmq.Socket) -> None:
        """Say what a user's socket does with reports that cannot be sent."""

    @abstractmethod
    def receive_sender(self, socket: zmq.Socket) -> bytes:
        """The identity of the next message's sender, without waiting; empty if messages have none."""
