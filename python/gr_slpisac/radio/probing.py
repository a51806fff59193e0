"""The calibration procedure: send probes, and average their echoes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks import FrameRepeater, run_flowgraph
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.wiring import feed
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.fit import SEARCH_SAMPLES, estimate_calibration, probe_config, probe_samples
from gr_slpisac.errors import InputError
from gr_slpisac.radar.maps.range_doppler import taper
from gr_slpisac.radio.burst_loop import BurstLoop
from gr_slpisac.scenario import Scenario

_CALIBRATION_TIMEOUT_S = 120
_ATTEMPTS, _RESTORING_BURSTS = 3, 65


class _Averager(FrameBlock):
    """The mean of each half of the bursts, under a window that takes out whatever moves."""

    def __init__(self, streams: int, length: int, bursts: int) -> None:
        super().__init__("Calibration", [Port(length)] * streams, [])
        self._weights = taper("hann", -(-bursts // 2))
        self._totals, self._sums = np.zeros((2, streams, length), complex), np.zeros(2)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        for number, frame in enumerate(np.stack(inputs, axis=1), self.frames_done):
            half, place = divmod(number, len(self._weights))
            self._totals[half] += self._weights[place] * frame
            self._sums[half] += self._weights[place]
        return []

    @property
    def halves(self) -> Array:
        """(2, streams, length). A single burst stands for both."""
        used = [0, int(self._sums[1] > 0)]
        return self._totals[used] / self._sums[used, None, None]


def _probe(scenario: Scenario, usrp: tuple[Any, Any], bursts: int, calibration: Calibration | None = None) -> Any:
    """Run the probes until all went on the air whole, and return that flowgraph."""
    config, extra = probe_config(scenario.frame), 0 if calibration else SEARCH_SAMPLES
    length = config.frame_length + extra
    period_s = max(scenario.radio.burst_period_s, 2 * (length + scenario.radio.pad_samples) / config.sample_rate_hz)
    radio = dataclasses.replace(scenario.radio, mode="burst", burst_period_s=period_s, adapt_lead=False)
    for _ in range(_ATTEMPTS):
        probes = FrameRepeater(config, probe_samples(config), bursts)
        loop = BurstLoop("calibration", config, radio, probes, usrp, calibration=calibration, extra_samples=extra)
        loop.averager = _Averager(len(loop.aligned), length, bursts)
        feed(loop, loop.aligned, loop.averager)
        run_flowgraph(loop, _CALIBRATION_TIMEOUT_S + bursts * period_s)
        loop.release_radio()
        if not loop.averager.frames_done:
            raise InputError("no probe came back whole: the receiver overflowed; lower the sample rate")
        if loop.aligner.clipped:
            raise InputError("the receiver clipped during calibration; lower the gains, or add attenuation")
        if calibration or not (loop.monitor.counts["late"] or loop.monitor.counts["underflows"]):
            return loop
    raise InputError(f"probes were late or underflowed in {_ATTEMPTS} attempts; raise lead_s, or lower the sample rate")


def calibrate(
    scenario: Scenario, usrp: tuple[Any, Any], *, place_reflector: Callable[[bool], None] | None = None
) -> Calibration:
    """Send probes, and measure the radio against the scenario's reference. A poor fit raises `InputError`.

    Args:
        scenario: Its `calibration` describes the reference.
        usrp: The sink and the source, brought up.
        place_reflector: For `subtract_room` on a real radio. It returns once the reflector is in place, if it is
            given True, or out of the room, if False.
    """
    config, setup = scenario.frame, scenario.calibration
    if setup.delay_s * config.sample_rate_hz > SEARCH_SAMPLES / 2:
        raise InputError(f"the reference is too far away: its delay must be under {SEARCH_SAMPLES // 2} samples")
    stage = getattr(usrp[0], "stage_reference", None)
    subtracts = setup.cable_length_m is None and (bool(stage) if setup.subtract_room is None else setup.subtract_room)
    place = stage or (place_reflector if subtracts else lambda is_there: None)
    if place is None:
        raise InputError("subtract_room needs somebody to move the reflector; give place_reflector")
    measured, stays = [], False
    try:
        # The room on both sides of the reflector cancels steady drift, and shows whether anything else changed.
        for is_there in (False, True, False) if subtracts else (True,):
            stays = bool(place(is_there)) and bool(stage)
            measured.append(_probe(scenario, usrp, setup.bursts).averager.halves)
    finally:
        if stage:
            stage(None)
    tx, rx = np.split(measured[len(measured) // 2], [config.num_antennas], axis=1)
    rooms = np.array([each[:, config.num_antennas :].mean(axis=0) for each in measured[::2]]) if subtracts else None
    probe = tx[0, :, : probe_config(config).frame_length]
    return estimate_calibration(config, scenario.radio, setup, probe, rx, rooms=rooms, reflector_stays=stays)


def restore(scenario: Scenario, usrp: tuple[Any, Any], calibration: Calibration) -> Calibration:
    """A saved calibration with the phases that the radio has now, from its stored room. It needs no reflector.

    One without a room is returned as it is, unless the scenario's model has phases that never repeat.
    """
    if not calibration.room:
        if scenario.radio.limits.phases == "random":
            raise InputError(
                f"the phases of an {scenario.radio.model} change at every start, and this calibration holds no room "
                "to restore them from; calibrate against a reflector with subtract_room = true"
            )
        return calibration
    tracker = _probe(scenario, usrp, _RESTORING_BURSTS, calibration).aligner.correction.tracker
    if not tracker.is_trusted:
        raise InputError(
            f"the calibration no longer fits: leakage and clutter differ by {min(tracker.fit.misfit, 1):.1%} of their "
            "power from those stored with it; antennas, cables or the room have changed, so calibrate again"
        )
    return dataclasses.replace(tracker.calibration, phase_error_deg=tracker.error_deg)
