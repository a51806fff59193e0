"""What the two ends of a link must agree on, and how the base station treats its users."""

from dataclasses import dataclass

from gr_slpisac import aliases, checks
from gr_slpisac.errors import InputError
from gr_slpisac.link.mac.packets import MAX_PAYLOAD_BYTES, SMALLEST_TEST_PAYLOAD_BYTES
from gr_slpisac.waveform import FrameConfig

DEFAULT_ENDPOINT = "tcp://127.0.0.1:52460"
MOST_FRAMES_PER_PLAN = 32
# For a run that needs test packets, if its settings have none.
USUAL_TEST_PACKET_BYTES = 100
_MOST_QUEUED_PACKETS = 1 << 20
# Beyond it, a user counts as being in trouble.
_HIGHEST_BLER_TARGET = 0.5
_NEED_VERSION_2 = ("adapt_rate", "retransmit", "frames_per_plan")


@dataclass(frozen=True)
class LinkSettings:
    """How a link feeds back CSI and carries packets. Adapting, retransmitting and plans need `link_version` 2.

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
        in_order: With `retransmit`, an application gets its packets in order: later ones wait for one that was lost.
        bler_target: The share of blocks that `adapt_rate` lets fail, up to 0.5. If 0, it is 0.03 with `retransmit`, and
            0.008 without.
        precode_late: Each frame is precoded alone, from the newest reports, just before the radio needs it. A plan
            then shares only its choice of users and rates. It makes no difference in `link_version` 1.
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
    in_order: bool = False
    bler_target: float = 0.0
    precode_late: bool = False

    def __post_init__(self) -> None:
        checks.store(
            self,
            stale_frames=checks.whole("stale_frames", self.stale_frames, 1),
            queue_packets=checks.whole("queue_packets", self.queue_packets, 1, _MOST_QUEUED_PACKETS),
            frames_per_plan=checks.whole("frames_per_plan", self.frames_per_plan, 1, MOST_FRAMES_PER_PLAN),
            test_packet_bytes=checks.whole("test_packet_bytes", self.test_packet_bytes, 0, MAX_PAYLOAD_BYTES),
            bler_target=checks.real("bler_target", self.bler_target, 0),
        )
        if self.bler_target > _HIGHEST_BLER_TARGET:
            raise InputError(
                f"bler_target must be at most {_HIGHEST_BLER_TARGET}, not {self.bler_target:g}; "
                "it is a share, so 3% is 0.03"
            )
        if 0 < self.test_packet_bytes < SMALLEST_TEST_PAYLOAD_BYTES:
            raise InputError(
                f"test_packet_bytes must be 0, or {SMALLEST_TEST_PAYLOAD_BYTES} or more, not {self.test_packet_bytes}"
            )

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse settings that these frames cannot signal.

        Args:
            config: The frame configuration.
        """
        if config.layout != "link" or config.is_numbered:
            return
        for name in _NEED_VERSION_2:
            if getattr(self, name) != getattr(LinkSettings, name):
                raise InputError(f"{name} needs link_version 2 in the frame, at both ends")


aliases.reach_old_names(__name__)
