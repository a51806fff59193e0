"""The methods that an emulated block shares with gr-uhd's, under the same names and arguments."""

import re
import types
from typing import Any

from gr_slpisac.radio.timing import spec_samples, to_seconds
from gr_slpisac.radio.usrp import load_uhd
from gr_slpisac.scenario.radio_models import RadioModel

# The range of a master clock that follows the rate, with two channels in use.
_FREE_CLOCK_HZ = (5e6, 30.72e6)
_LOCKED = types.SimpleNamespace(to_bool=lambda: True)


class FrontEnd:
    """A receiver's settings. Like a USRP, it refuses an unknown antenna, and for all else grants the nearest it can."""

    def __init__(self, channels: int, boards: int = 1, limits: RadioModel | None = None, side: str = "rx") -> None:
        self._boards, self._rate_hz, self._limits, self._side = boards, 0.0, limits or RadioModel(), side
        self._clocks_hz = self._limits.master_clocks_hz
        self._frequencies_hz, self._gains_db = [0.0] * channels, [0.0] * channels
        self._digital_hz = 0.0

    def get_num_mboards(self) -> int:
        return self._boards

    def set_subdev_spec(self, spec: str, mboard: int = 0) -> None:
        pass

    def set_antenna(self, ant: str, chan: int = 0) -> None:
        if (known := getattr(self._limits, f"{self._side}_antennas")) and ant not in known:
            raise RuntimeError(f"it has no {self._side.upper()} antenna {ant!r}; choose from {', '.join(known)}")

    def set_gain(self, gain: float, chan: int = 0) -> None:
        self._gains_db[chan] = _clipped(gain, getattr(self._limits, f"{self._side}_gain_db"))

    def get_gain(self, chan: int = 0) -> float:
        return self._gains_db[chan]

    def set_samp_rate(self, rate: float) -> None:
        most = self._limits.most_decimation
        granted = [clock / _clipped(round(clock / rate), (1, most)) for clock in self._clocks_hz]
        free = _clipped(rate, (_FREE_CLOCK_HZ[0] / most, _FREE_CLOCK_HZ[1]))
        self._rate_hz = min(granted, key=lambda each: abs(each - rate), default=free)

    def get_samp_rate(self) -> float:
        return self._rate_hz

    def set_center_freq(self, tune_request: Any, chan: int = 0) -> None:
        """The synthesiser takes its nearest step, and unless told otherwise the digital oscillator the rest."""
        wanted_hz = _clipped(getattr(tune_request, "target_freq", tune_request), self._limits.frequency_hz)
        analogue_hz = round(wanted_hz / self._limits.tuning_step_hz) * self._limits.tuning_step_hz
        is_manual = getattr(tune_request, "dsp_freq_policy", None) == load_uhd().tune_request.POLICY_MANUAL
        self._digital_hz = tune_request.dsp_freq if is_manual else wanted_hz - analogue_hz
        self._frequencies_hz[chan] = analogue_hz + self._digital_hz

    def get_center_freq(self, chan: int = 0) -> float:
        return self._frequencies_hz[chan]

    def get_sensor_names(self, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def get_sensor(self, name: str, chan: int = 0) -> Any:
        return _LOCKED


class TimedFrontEnd(FrontEnd):
    """One side, "tx" or "rx", of an emulated device that has a clock."""

    def __init__(self, device: Any, side: str) -> None:
        radio = device.scenario.radio
        super().__init__(len(device.chains[side].gain_db), radio.emulated_boards, radio.limits, side)
        self._device = device
        # Without device arguments, any of the model's clocks will do.
        if radio.model and radio.device:
            stated = re.search(r"master_clock_rate=(\d+\.?\d*(?:[eE]\+?\d{1,2})?)", radio.device)
            self._clocks_hz = (float(stated[1]) or 1.0,) if stated else self._clocks_hz[:1]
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
        super().set_gain(gain, chan)
        self._device.sides[self._side].gain_db = self.get_gain(chan)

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
        is_on_time = self._device.run_command(chan, self._command_time)
        self._device.sides[self._side].tune(chan, self.get_center_freq(chan), self._digital_hz, is_on_time)
        self._retuned = True


def _clipped(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
