"""A user's part of a flowgraph."""

from typing import Any

from gr_slpisac.blocks.receive.user_receiver import PacketChecker, UserReceiver
from gr_slpisac.link import LinkSettings
from gr_slpisac.waveform import FrameConfig


class CheckedUser:
    """A receiver whose packets are checked, if the link has test packets. `receiving` is for the `UserReceiver`."""

    def __init__(
        self, flowgraph: Any, source: Any, config: FrameConfig, user: int, link: LinkSettings, **receiving: Any
    ) -> None:
        self.receiver = UserReceiver(config, user, link, **receiving)
        self.checker = PacketChecker(user)
        self._expects_test_packets = link.test_packet_bytes > 0
        flowgraph.connect(source, self.receiver)
        flowgraph.msg_connect(self.receiver, "packets", self.checker, "packets")

    def summary(self) -> dict[str, Any]:
        # To the checker, an application's packet is a damaged test packet.
        corrupt = self.checker.corrupt if self._expects_test_packets else 0
        return {**self.receiver.summary(), "packets_corrupt": corrupt}


def users_summary(users: list[CheckedUser]) -> dict[str, Any]:
    """The users' packet counts added up, and under `users` each one's summary."""
    summaries = [user.summary() for user in users]
    return {
        "packets_delivered": sum(each["packets_delivered"] for each in summaries),
        "packets_rejected": sum(each["packets_rejected"] for each in summaries),
        "packets_corrupt": sum(each["packets_corrupt"] for each in summaries),
        "users": summaries,
    }
