"""Opening and setting up a USRP through UHD's own Python package."""

from typing import Any

from gr_slpisac.devices.consent import device_to_open
from gr_slpisac.devices.usrp_setup import UhdTypes, set_up_station
from gr_slpisac.errors import InputError, MissingDependencyError
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.waveform import FrameConfig


def load_pyuhd() -> Any:
    """Importing it opens no device."""
    try:
        import uhd
    except ImportError as error:
        raise MissingDependencyError(
            "--radio usrp needs UHD's Python package: apt install python3-uhd, or conda's uhd"
        ) from error
    return uhd


class _Side:
    """The "tx" or the "rx" side of a `MultiUSRP`, with the methods of gr-uhd's sink and source."""

    def __init__(self, usrp: Any, side: str, channels: tuple[int, ...]) -> None:
        self._usrp = usrp
        self._side = side
        self._channels = channels

    def __getattr__(self, name: str) -> Any:
        """What concerns the motherboards has the same name in both."""
        return getattr(self._usrp, name)

    def _method(self, verb: str, what: str) -> Any:
        return getattr(self._usrp, f"{verb}_{self._side}_{what}")

    def set_subdev_spec(self, spec: str, board: int) -> None:
        self._method("set", "subdev_spec")(load_pyuhd().usrp.SubdevSpec(spec), board)

    def set_samp_rate(self, rate_hz: float) -> None:
        # This is the first call that takes a channel, and the subdevices have been chosen by then.
        available = self._method("get", "num_channels")()
        if max(self._channels) >= available:
            raise InputError(
                f"{self._side.upper()} channel {max(self._channels)} is needed, and the radio has 0 to {available - 1}"
            )
        for channel in self._channels:
            self._method("set", "rate")(rate_hz, channel)

    def get_samp_rate(self) -> float:
        return self._method("get", "rate")(self._channels[0])

    def set_antenna(self, name: str, index: int) -> None:
        self._method("set", "antenna")(name, self._channels[index])

    def set_gain(self, gain_db: float, index: int) -> None:
        self._method("set", "gain")(gain_db, self._channels[index])

    def get_gain(self, index: int) -> float:
        return self._method("get", "gain")(self._channels[index])

    def set_center_freq(self, request: Any, index: int) -> None:
        self._method("set", "freq")(request, self._channels[index])

    def get_center_freq(self, index: int) -> float:
        return self._method("get", "freq")(self._channels[index])

    def get_sensor_names(self, index: int) -> list[str]:
        return self._method("get", "sensor_names")(self._channels[index])

    def get_sensor(self, name: str, index: int) -> Any:
        return self._method("get", "sensor")(name, self._channels[index])


def open_multi_usrp(config: FrameConfig, radio: RadioSettings) -> Any:
    """The device, brought up as for a base station."""
    device = device_to_open(config, radio)
    uhd = load_pyuhd()
    try:
        usrp = uhd.usrp.MultiUSRP(device)
    except (RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"cannot open the USRP {device!r}: {error}") from error

    def analogue_tune_request(frequency_hz: float) -> Any:
        request = uhd.types.TuneRequest(frequency_hz)
        request.dsp_freq_policy = uhd.types.TuneRequestPolicy.manual
        request.dsp_freq = 0.0
        return request

    types = UhdTypes(uhd.types.TimeSpec, uhd.types.TuneRequest, analogue_tune_request)
    sink = _Side(usrp, "tx", radio.channels("tx", config.num_antennas))
    source = _Side(usrp, "rx", radio.receive_channels(config))
    set_up_station(types, sink, source, config, radio)
    return usrp
