"""What must hold before a real radio is opened."""

from gr_slpisac.errors import InputError
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.usrp_transport import model_of, with_transport
from gr_slpisac.waveform import FrameConfig


def check_consent(device: str, frequency_hz: float | None) -> None:
    """A real radio is opened only for a device and a frequency that the user stated."""
    if not device.strip():
        raise InputError("no device is given, so nothing is opened; give --device, or rehearse on the emulated radio")
    if not frequency_hz:
        raise InputError(
            "no frequency is given, so nothing is opened; give --frequency-hz, one that you are licensed for"
        )


def check_b210_channels(model: str, config: FrameConfig, radio: RadioSettings) -> None:
    """UHD refuses two channels on one side of a B210 and one on the other."""
    if model == "b210" and config.num_antennas != len(radio.receive_channels(config)):
        raise InputError("a B210 needs as many receive channels as transmit channels")


def device_to_open(config: FrameConfig, radio: RadioSettings) -> str:
    """The base station's device arguments, with room in the transport, once it may be opened."""
    check_consent(radio.device, config.carrier_hz)
    check_b210_channels(model_of(radio.device, radio.model), config, radio)
    return with_transport(radio.device, radio.model, len(radio.receive_channels(config)))
