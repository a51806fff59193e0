"""The calibration procedure: send probes, and average their echoes."""

import dataclasses
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks import (
    FrameRepeater,
    run_flowgraph,
)
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.wiring import feed
from gr_slpisac.errors import InputError
from gr_slpisac.radio.burst_loop import BurstLoop
from gr_slpisac.radio.calibrating import SEARCH_SAMPLES, estimate_calibration, probe_config, probe_samples
from gr_slpisac.scenario import Scenario
from gr_slpisac.waveform import Calibration

_CALIBRATION_TIMEOUT_S = 120


class _Averager(FrameBlock):
    def __init__(self, streams: int, length: int) -> None:
        super().__init__("Calibration", [Port(length)] * streams, [])
        self.total = np.zeros((streams, length), complex)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        self.total += np.stack(inputs).sum(axis=1)
        return []


def calibrate(scenario: Scenario, usrp: tuple[Any, Any]) -> Calibration:
    """Send probes, and measure the radio against the scenario's reference. The radio must be brought up."""
    config, setup = probe_config(scenario.frame), scenario.calibration
    if setup.delay_s * config.sample_rate_hz > SEARCH_SAMPLES / 2:
        raise InputError(f"the reference is too far away: its delay must be under {SEARCH_SAMPLES // 2} samples")
    length = config.frame_length + SEARCH_SAMPLES
    period_s = max(scenario.radio.burst_period_s, 2 * (length + scenario.radio.pad_samples) / config.sample_rate_hz)
    radio = dataclasses.replace(scenario.radio, mode="burst", burst_period_s=period_s)
    probes = FrameRepeater(config, probe_samples(config), setup.bursts)
    loop = BurstLoop("calibration", config, radio, probes, usrp, extra_samples=SEARCH_SAMPLES)
    averager = _Averager(len(loop.aligned), length)
    feed(loop, loop.aligned, averager)
    run_flowgraph(loop, _CALIBRATION_TIMEOUT_S + setup.bursts * period_s)
    loop.disconnect_all()
    if not averager.frames_done:
        raise InputError("no probe came back whole: the receiver overflowed; lower the sample rate")
    if loop.aligner.clipped:
        raise InputError("the receiver clipped during calibration; lower the gains, or add attenuation")
    tx, rx = np.split(averager.total, [config.num_antennas])
    return estimate_calibration(scenario.frame, scenario.radio, setup, tx[:, : config.frame_length], rx)
