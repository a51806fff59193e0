"""The emulated air: each user's samples, published over ZeroMQ for a listener in any process."""

import struct

import zmq

from gr_slpisac.arrays import Array
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.link.csi.feedback import Endpoint

# Each message begins with the user's index.
AIR_TOPIC = struct.Struct("<H")
# Messages that may wait at each end: about half a second, at the source's largest reads.
QUEUED_READS = 256
# A silence of more samples than this, as between two runs, is left out.
_LONGEST_SILENCE = 1 << 18
# The first byte of ZeroMQ's news of a subscription.
_SUBSCRIBES = b"\1"


class AirSocket:
    """The base station's end, at a ZeroMQ address."""

    def __init__(self, address: str) -> None:
        self._listening: set[bytes] = set()
        self._endpoint = Endpoint(zmq.XPUB)
        self._endpoint.socket.sndhwm = QUEUED_READS
        self._endpoint.attach(address, bind=True)

    def close(self) -> None:
        self._endpoint.close()

    def listeners(self, users: range) -> list[int]:
        """Those of these users who listen now."""
        socket = self._endpoint.socket
        while socket.poll(0):
            news = socket.recv()
            if news.startswith(_SUBSCRIBES):
                self._listening.add(news[1:])
            else:
                self._listening.discard(news[1:])
        return [user for user in users if AIR_TOPIC.pack(user) in self._listening]

    def send(self, user: int, samples: Array) -> None:
        if len(samples):
            self._endpoint.socket.send(AIR_TOPIC.pack(user) + samples.tobytes())


class AirPublisher:
    """It publishes the whole emulator's samples, and works them out only for users who listen."""

    def __init__(self, device: EmulatedDevice) -> None:
        self._device = device
        self._socket = AirSocket(device.scenario.radio.emulated_air)

    def close(self) -> None:
        self._socket.close()

    def publish(self, count: int) -> list[int]:
        """Send the users' part of the `count` samples that the radar has just heard. Returns each user's number."""
        device = self._device
        users = range(device.config.num_users)
        until = device.since_first_burst(device.rx_position)
        if until is None:
            return [0] * len(users)
        listeners = self._socket.listeners(users)
        return [self._publish_to(user, until, count, user in listeners) for user in users]

    def _publish_to(self, user: int, until: int, count: int, is_listening: bool) -> int:
        downlink = self._device.downlink
        with self._device.lock:
            if not is_listening:
                downlink.skip(user, until)
                return 0
            downlink.skip(user, until - count - _LONGEST_SILENCE)
            samples = downlink.read(user, until)
        self._socket.send(user, samples)
        return len(samples)
