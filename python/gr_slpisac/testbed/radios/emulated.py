"""The emulated radio, one burst at a time. It needs no flowgraph and no clock."""

import numpy as np

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.design.radiated import radiated_isl, radiated_power
from gr_slpisac.devices.emulated.device import LARGEST_READ, EmulatedDevice
from gr_slpisac.errors import InputError
from gr_slpisac.scenario import Scenario
from gr_slpisac.testbed.radios.protocol import TrainRadio
from gr_slpisac.testbed.trains import Heard, Sent

# About what a host takes to design a train. The users' channels go on fading meanwhile.
_BETWEEN_TRAINS_S = 1.0


class EmulatedTrainRadio(TrainRadio):
    """Each train begins with the targets where the scenario puts them."""

    name = "emulated"
    is_timed = True
    needs_somebody = False

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._device = EmulatedDevice(scenario)
        radio = scenario.radio
        _check_limits(scenario)
        for name, side in self._device.sides.items():
            side.gain_db = radio.tx_gain_db if name == "tx" else radio.rx_gain_db
            for channel in range(len(side.frequencies_hz)):
                side.tune(channel, scenario.frame.carrier_hz, digital_hz=0.0, is_on_time=True)
        self._time = self._device.start_receiving()

    def stage_reference(self, is_there: bool | None) -> bool:
        return self._device.stage_reference(is_there)

    def exchange(self, sent: Sent) -> Heard:
        device = self._device
        config = device.config
        count = len(sent.bursts)
        samples = np.empty((count, config.num_rx_antennas + config.num_users, sent.capture_samples), np.complex64)
        is_whole = np.ones(count, bool)
        isl_db = []
        self._time += round(_BETWEEN_TRAINS_S * device.rate)
        device.restart_targets(self._time)
        for index, burst in enumerate(sent.bursts):
            underflow_at = device.draw_underflow(burst.shape[1])
            if underflow_at is not None:
                is_whole[index] = False
                burst = burst[:, : underflow_at + 1]
            device.transmit(self._time, burst)
            device.lose_samples(self._time - device.rx_position)
            self._capture(samples[index])
            isl_db.append(self._radiated_isl_db(sent) if is_whole[index] else None)
            self._time += sent.period_samples
        return Heard(samples, is_whole, {"underflows": int(count - is_whole.sum())}, {"radiated_isl_db": isl_db})

    def _capture(self, samples: Array) -> None:
        receivers = self._device.config.num_rx_antennas
        for first in range(0, samples.shape[1], LARGEST_READ):
            piece = samples[:, first : first + LARGEST_READ]
            piece[:receivers] = self._device.receive(piece.shape[1])
            piece[receivers:] = self._device.receive_users(piece.shape[1])

    def _radiated_isl_db(self, sent: Sent) -> float | None:
        """Of the newest burst, toward the first look; None for a calibration's probe."""
        config = self._device.config
        goal = self._scenario.design_goal
        radiated = self._device.radiated
        if radiated is None or sent.frames.shape[2] != config.frame_length:
            return None
        power = radiated_power(config, radiated[:, sent.pad_samples :], goal.looks_deg[0])
        return float(to_db(radiated_isl(config, power, goal.zone_bins(config))))


def _check_limits(scenario: Scenario) -> None:
    """What the model would not grant."""
    radio = scenario.radio
    limits = radio.limits
    for name, value, (lowest, highest) in (
        ("tx_gain_db", radio.tx_gain_db, limits.tx_gain_db),
        ("rx_gain_db", radio.rx_gain_db, limits.rx_gain_db),
        ("carrier_hz", scenario.frame.carrier_hz, limits.frequency_hz),
        ("sample_rate_hz", scenario.frame.sample_rate_hz, (0, limits.fastest_rate_hz)),
    ):
        if radio.model and not lowest <= value <= highest:
            raise InputError(f"{name} is {value:g}, and a {radio.model} gives {lowest:g} to {highest:g}")
