"""The methods that an emulated block shares with gr-uhd's, under the same names and arguments."""

import math
import types
from typing import Any

from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.radio.protocol import StandIn
from gr_slpisac.radio.timing import spec_samples, to_seconds
from gr_slpisac.radio.usrp import load_uhd
from gr_slpisac.scenario import RadioSettings
from gr_slpisac.scenario.radio_models import FASTEST_FREE_CLOCK_HZ, SLOWEST_FREE_CLOCK_HZ, RadioModel
from gr_slpisac.usrp_transport import device_values

_LOCKED = types.SimpleNamespace(to_bool=lambda: True)


class FrontEnd:
    """A receiver's settings. Like a USRP, it refuses an unknown antenna, and for all else grants the nearest it can."""

    def __init__(self, channels: int, boards: int = 1, limits: RadioModel | None = None, side: str = "rx") -> None:
        self._boards = boards
        self._limits = limits or RadioModel()
        self._side = side
        self._clocks_hz = self._limits.master_clocks_hz
        self._rate_hz = 0.0
        self._frequencies_hz = [0.0] * channels
        self._gains_db = [0.0] * channels
        # The digital oscillator's part of the last tune.
        self._digital_hz = 0.0

    def get_num_mboards(self) -> int:
        return self._boards

    def set_subdev_spec(self, spec: str, mboard: int = 0) -> None:
        pass

    def set_antenna(self, ant: str, chan: int = 0) -> None:
        known = self._limits.antennas(self._side)
        if known and ant not in known:
            raise RuntimeError(f"it has no {self._side.upper()} antenna {ant!r}; choose from {', '.join(known)}")

    def set_gain(self, gain: float, chan: int = 0) -> None:
        self._gains_db[chan] = _clipped(gain, *self._limits.gains_db(self._side))

    def get_gain(self, chan: int = 0) -> float:
        return self._gains_db[chan]

    def set_samp_rate(self, rate: float) -> None:
        if self._clocks_hz:
            clock_hz, decimation = self._clock_for(rate)
            self._rate_hz = clock_hz / decimation
        else:
            slowest_hz = SLOWEST_FREE_CLOCK_HZ / self._limits.most_decimation
            self._rate_hz = _clipped(rate, slowest_hz, FASTEST_FREE_CLOCK_HZ)

    def _clock_for(self, rate_hz: float) -> tuple[float, int]:
        """The master clock and the decimation that come nearest to this rate."""
        most = self._limits.most_decimation
        if not self._clocks_hz:
            decimation = int(_clipped(FASTEST_FREE_CLOCK_HZ // rate_hz, 1, most))
            return rate_hz * decimation, decimation
        choices = [(clock_hz, int(_clipped(round(clock_hz / rate_hz), 1, most))) for clock_hz in self._clocks_hz]
        return min(choices, key=lambda choice: abs(choice[0] / choice[1] - rate_hz))

    def get_samp_rate(self) -> float:
        return self._rate_hz

    def set_center_freq(self, tune_request: Any, chan: int = 0) -> None:
        """The synthesiser takes its nearest step, and unless told otherwise the digital oscillator the rest."""
        uhd = load_uhd()
        request = tune_request if isinstance(tune_request, uhd.tune_request_t) else uhd.tune_request(tune_request)
        wanted_hz = _clipped(request.target_freq, *self._limits.frequency_hz)
        analogue_hz = round(wanted_hz / self._limits.tuning_step_hz) * self._limits.tuning_step_hz
        is_manual = request.dsp_freq_policy == uhd.tune_request.POLICY_MANUAL
        self._digital_hz = request.dsp_freq if is_manual else wanted_hz - analogue_hz
        self._frequencies_hz[chan] = analogue_hz + self._digital_hz

    def get_center_freq(self, chan: int = 0) -> float:
        return self._frequencies_hz[chan]

    def get_sensor_names(self, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def get_sensor(self, name: str, chan: int = 0) -> Any:
        return _LOCKED


class TimedFrontEnd(FrontEnd, StandIn):
    """One side, "tx" or "rx", of an emulated device that has a clock."""

    def __init__(self, device: EmulatedDevice, side: str) -> None:
        radio = device.scenario.radio
        # The users' channels follow these, and are no part of the radar's chains.
        self._chains = len(device.chains[side].gain_db)
        users = len(radio.user_channels) if side == "rx" else 0
        super().__init__(self._chains + users, radio.emulated_boards, radio.limits, side)
        self.radio = device
        self._device = device
        self._clocks_hz = _master_clocks_hz(radio)
        self._command_time: int | None = None
        # Whether a source's next packet gets `rx_time` and the rest.
        self._owes_tags = False

    def _ticks_per_sample(self) -> int:
        _, decimation = self._clock_for(self._device.rate)
        return decimation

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
        if chan < self._chains:
            self._device.sides[self._side].gain_db = self.get_gain(chan)

    def get_time_now(self, mboard: int = 0) -> Any:
        return load_uhd().time_spec(*to_seconds(self._device.look_at_clock(), self._device.rate))

    def get_time_last_pps(self, mboard: int = 0) -> Any:
        whole_s, _ = to_seconds(self._device.now, self._device.rate)
        return load_uhd().time_spec(whole_s, 0.0)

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
        if chan < self._chains:
            self._device.sides[self._side].tune(chan, self.get_center_freq(chan), self._digital_hz, is_on_time)
        self._owes_tags = True


def _master_clocks_hz(radio: RadioSettings) -> tuple[float, ...]:
    """Without device arguments any of the model's clocks will do; with them, the one they state or the default."""
    clocks_hz = radio.limits.master_clocks_hz
    if not (radio.model and radio.device):
        return clocks_hz
    try:
        stated_hz = float(device_values(radio.device)["master_clock_rate"])
    except (KeyError, ValueError):
        return clocks_hz[:1]
    return (stated_hz,) if 0 < stated_hz < math.inf else clocks_hz[:1]


def _clipped(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)
