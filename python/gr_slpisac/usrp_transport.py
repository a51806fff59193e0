"""How much a USRP's link to the host holds while the host is busy, and the device arguments that set it."""

import re

# Values of UHD's `type`, and the model that behaves so.
_MODEL_OF_TYPE = {"b200": "b210", "n3xx": "n310", "x300": "x310", "x4xx": "x410"}

# A B210's channels share 16 USB transfers by default, which is 2 ms of two channels at 7.68 MS/s. These are 0.1 s.
# A base station and two users still fit in the 16 MB that Linux allows by default.
USB_FRAMES_PER_CHANNEL = 384
USB_FRAME_BYTES = 8176
_USB_FRAME_SAMPLES = 2040
# Each channel of a networked USRP has a socket. UHD asks for 20 ms of the link's rate, which is this on 10 GbE, and
# a tenth of it on 1 GbE.
SOCKET_BYTES = 25_000_000
_BYTES_PER_SAMPLE = 4
# A user's radio of no stated type gets this one's setting, which does the others no harm.
USER_MODEL = "b210"
# For an emulated radio of no model.
_UNNAMED_SAMPLES = 1 << 20


def device_values(device: str) -> dict[str, str]:
    """UHD's device arguments, by key."""
    pairs = (entry.partition("=") for entry in device.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


def model_of(device: str, otherwise: str = "") -> str:
    """The model that the device arguments name, if they do."""
    return _MODEL_OF_TYPE.get(device_values(device).get("type", ""), otherwise)


def with_transport(device: str, model: str, rx_channels: int) -> str:
    """The device arguments, with room in the transport unless they set that themselves.

    Args:
        device: UHD's device arguments. Empty ones stay empty.
        model: A key of `RADIO_MODELS`, for arguments that name no type. Without either, nothing is added.
        rx_channels: How many channels receive.
    """
    model = model_of(device, model)
    if not (model and device.strip()):
        return device
    key, value = _setting(model, rx_channels)
    # A number after a key gives it for one board.
    if any(re.fullmatch(rf"{key}\d*", given) for given in device_values(device)):
        return device
    return f"{device.strip().rstrip(',')},{key}={value}"


def with_user_transport(device: str) -> str:
    """The same for a user's radio."""
    return with_transport(device, USER_MODEL, rx_channels=1)


def transport_samples(device: str, model: str, rx_channels: int) -> int:
    """What the transport holds for each channel, once `with_transport` has had its say."""
    model = model_of(device, model)
    if not model:
        return _UNNAMED_SAMPLES
    key, value = _setting(model, rx_channels)
    given = device_values(device).get(key, "")
    if given.isdecimal():
        value = int(given)
    if model == "b210":
        return value * _USB_FRAME_SAMPLES // rx_channels
    return value // _BYTES_PER_SAMPLE


def _setting(model: str, rx_channels: int) -> tuple[str, int]:
    if model == "b210":
        return "num_recv_frames", USB_FRAMES_PER_CHANNEL * rx_channels
    return "recv_buff_size", SOCKET_BYTES
