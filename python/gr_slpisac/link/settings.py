"""What the two ends of a link must agree on, and how the base station treats its users."""

from dataclasses import dataclass

from gr_slpisac import checks
from gr_slpisac.errors import InputError
from gr_slpisac.link.mac.packets import MAX_PAYLOAD_BYTES
from gr_slpisac.link.phy.header import HEADER_SYMBOLS
from gr_slpisac.waveform import FrameConfig

DEFAULT_ENDPOINT = "tcp://127.0.0.1:52460"
MOST_FRAMES_PER_PLAN = 32
_MAX_CARRIERS = 4096


@dataclass(frozen=True)
class LinkSettings:
    """How a link feeds back CSI and carries packets. The last three fields need a frame of `link_version` 2.

    Attributes:
        endpoint: The ZeroMQ address to which CSI feedback goes.
        keys: A folder of CURVE keys for the feedback.
        fec: Use forward error correction.
        automatic_snr: The goal's SNR target is only the highest that is used.
        stale_frames: A user is dropped after this many frames without feedback.
        queue_packets: The most packets that may wait for each user.
        test_packet_bytes: If not 0, idle users get test packets of this size, 8 or more, and not filler.
        adapt_rate: Each user gets the modulation, and with `fec` the code rate, that it can decode, and users who
            cannot be served together take turns.
        retransmit: Whatever a user does not acknowledge is sent again.
        frames_per_plan: Up to this many frames share one channel, one choice of users and rates, and one call of the
            solver: as many as the users' Doppler shifts allow, or as it takes to skip no slots.
    """

    endpoint: str = DEFAULT_ENDPOINT
    keys: str = ""
    fec: bool = False
    automatic_snr: bool = False
    stale_frames: int = 100
    queue_packets: int = 256
    test_packet_bytes: int = 0
    adapt_rate: bool = False
    retransmit: bool = False
    frames_per_plan: int = 1

    def __post_init__(self) -> None:
        checks.store(
            self,
            stale_frames=checks.whole("stale_frames", self.stale_frames, 1),
            queue_packets=checks.whole("queue_packets", self.queue_packets, 1, 1 << 20),
            frames_per_plan=checks.whole("frames_per_plan", self.frames_per_plan, 1, MOST_FRAMES_PER_PLAN),
            test_packet_bytes=checks.whole("test_packet_bytes", self.test_packet_bytes, 0, MAX_PAYLOAD_BYTES),
        )
        if 0 < self.test_packet_bytes < 8:
            raise InputError(f"test_packet_bytes must be 0, or 8 or more, not {self.test_packet_bytes}")

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse settings that these frames cannot signal.

        Args:
            config: The frame configuration.
        """
        for name in ("adapt_rate", "retransmit", "frames_per_plan"):
            if (
                getattr(self, name) != getattr(LinkSettings, name)
                and config.layout == "link"
                and not config.is_numbered
            ):
                raise InputError(f"{name} needs link_version 2 in the frame, at both ends")


def check_link_frame(config: FrameConfig) -> None:
    """Refuse a frame that cannot carry a link."""
    if config.layout != "link":
        raise InputError('a link needs the frame layout "link", which has a preamble and sounding')
    if config.num_active < 12:
        raise InputError(f"a link needs at least 12 active subcarriers, not {config.num_active}")
    if config.is_numbered and config.symbols_per_frame < 3 * HEADER_SYMBOLS:
        raise InputError(f"link_version 2 needs {3 * HEADER_SYMBOLS} symbols for each user in a frame, or more")
    checks.whole("a link's num_carriers", config.num_carriers, high=_MAX_CARRIERS)
