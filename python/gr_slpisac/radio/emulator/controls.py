"""The methods that an emulated block shares with gr-uhd's, under the same names and arguments."""

import types
from typing import Any

from gr_slpisac.radio.timing import spec_samples, to_seconds
from gr_slpisac.radio.usrp import load_uhd

_MASTER_CLOCKS_HZ = (200e6, 184.32e6, 245.76e6, 250e6, 122.88e6, 125e6, 153.6e6, 30.72e6)
_TUNING_RANGE_HZ = (10e6, 100e9)
_LOCKED = types.SimpleNamespace(to_bool=lambda: True)


class FrontEnd:
    """A receiver's settings. Like a USRP, it grants the nearest rate that a master clock divides into."""

    def __init__(self, channels: int, boards: int = 1) -> None:
        self._boards, self._rate_hz = boards, 0.0
        self._frequencies_hz = [0.0] * channels

    def get_num_mboards(self) -> int:
        return self._boards

    def set_subdev_spec(self, spec: str, mboard: int = 0) -> None:
        pass

    def set_antenna(self, ant: str, chan: int = 0) -> None:
        pass

    def set_gain(self, gain: float, chan: int = 0) -> None:
        pass

    def set_samp_rate(self, rate: float) -> None:
        granted = (clock / max(1, round(clock / rate)) for clock in _MASTER_CLOCKS_HZ)
        self._rate_hz = min(granted, key=lambda each: abs(each - rate))

    def get_samp_rate(self) -> float:
        return self._rate_hz

    def set_center_freq(self, tune_request: Any, chan: int = 0) -> None:
        wanted_hz = getattr(tune_request, "target_freq", tune_request)
        self._frequencies_hz[chan] = min(max(wanted_hz, _TUNING_RANGE_HZ[0]), _TUNING_RANGE_HZ[1])

    def get_center_freq(self, chan: int = 0) -> float:
        return self._frequencies_hz[chan]

    def get_sensor_names(self, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def get_sensor(self, name: str, chan: int = 0) -> Any:
        return _LOCKED


class TimedFrontEnd(FrontEnd):
    """One side, "tx" or "rx", of an emulated device that has a clock."""

    def __init__(self, device: Any, side: str) -> None:
        super().__init__(len(device.chains[side].gain_db), device.scenario.radio.emulated_boards)
        self._device, self._side = device, side
        self._command_time: int | None = None
        self._retuned = False

    def set_clock_source(self, source: str, mboard: int = 0) -> None:
        pass

    def set_time_source(self, source: str, mboard: int = 0) -> None:
        pass

    def get_mboard_sensor_names(self, mboard: int = 0) -> list[str]:
        return ["ref_locked"]

    def get_mboard_sensor(self, name: str, mboard: int = 0) -> Any:
        return _LOCKED

    def set_gain(self, gain: float, chan: int = 0) -> None:
        setattr(self._device, f"{self._side}_gain_db", gain)

    def get_time_now(self, mboard: int = 0) -> Any:
        return load_uhd().time_spec(*to_seconds(self._device.look_at_clock(), self._device.rate))

    def set_time_now(self, time_spec: Any, mboard: int = 0) -> None:
        self._device.set_time(spec_samples(time_spec, self._device.rate))

    def set_time_unknown_pps(self, time_spec: Any) -> None:
        self.set_time_now(time_spec)

    def set_command_time(self, time_spec: Any, mboard: int = 0) -> None:
        self._command_time = spec_samples(time_spec, self._device.rate)

    def clear_command_time(self, mboard: int = 0) -> None:
        self._command_time = None

    def set_center_freq(self, tune_request: Any, chan: int = 0) -> None:
        super().set_center_freq(tune_request, chan)
        timed = self._command_time is not None and self._command_time > self._device.now
        self._device.tune(self._side, chan, self.get_center_freq(chan), timed)
        self._retuned = True
