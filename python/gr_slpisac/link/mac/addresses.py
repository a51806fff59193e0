"""Which user an IP packet is for. It is learnt from what the users send, as a switch learns its ports."""

from collections.abc import Sequence
from typing import NamedTuple

# A user who routes a whole network, or makes addresses up, cannot fill the memory.
_MOST_ADDRESSES = 4096


class _HeaderLayout(NamedTuple):
    source: slice
    destination: slice


# By the version in a header's first four bits.
_LAYOUTS = {
    4: _HeaderLayout(slice(12, 16), slice(16, 20)),
    6: _HeaderLayout(slice(8, 24), slice(24, 40)),
}


def _layout_of(packet: bytes) -> _HeaderLayout | None:
    """None if this is no IP packet."""
    layout = _LAYOUTS.get(packet[0] >> 4) if packet else None
    return layout if layout and len(packet) >= layout.destination.stop else None


class AddressTable:
    """The user behind each IPv4 or IPv6 address that has sent a packet."""

    def __init__(self) -> None:
        # The one that was heard from longest ago comes first.
        self._users: dict[bytes, int] = {}

    def learn(self, user: int, packet: bytes) -> None:
        """Note a packet's source address. Anything but an IP packet is passed over.

        Args:
            user: The index of the user who sent it.
            packet: From its IP header on.
        """
        layout = _layout_of(packet)
        if not layout:
            return
        source = packet[layout.source]
        self._users.pop(source, None)
        self._users[source] = user
        if len(self._users) > _MOST_ADDRESSES:
            del self._users[next(iter(self._users))]

    def users_for(self, packet: bytes, present: Sequence[bool]) -> list[int]:
        """The user who has the packet's destination. If that is unknown or has gone, all who are present.

        Args:
            packet: From its IP header on.
            present: (users,), who is heard from.
        """
        layout = _layout_of(packet)
        user = self._users.get(packet[layout.destination]) if layout else None
        if user is not None and present[user]:
            return [user]
        return [index for index, is_present in enumerate(present) if is_present]
