"""A user's part of a flowgraph."""

from typing import Any

from gr_slpisac.blocks.receive.user_receiver import PacketChecker, UserReceiver
from gr_slpisac.link import LinkSettings
from gr_slpisac.waveform import FrameConfig


class CheckedUser:
    """A receiver whose packets are checked. `receiving` is for the `UserReceiver`."""

    def __init__(
        self, flowgraph: Any, source: Any, config: FrameConfig, user: int, link: LinkSettings, **receiving: Any
    ) -> None:
        self.receiver, self.checker = UserReceiver(config, user, link, **receiving), PacketChecker(user)
        flowgraph.connect(source, self.receiver)
        flowgraph.msg_connect(self.receiver, "packets", self.checker, "packets")

    def summary(self) -> dict[str, Any]:
        return {**self.receiver.summary(), "packets_corrupt": self.checker.corrupt}


def users_summary(users: list[CheckedUser]) -> dict[str, Any]:
    each = [user.summary() for user in users]
    counts = ("packets_delivered", "packets_rejected", "packets_corrupt")
    return {**{name: sum(user[name] for user in each) for name in counts}, "users": each}
