"""The flowgraphs of the base station and of calibration. They take a sink and a source, real or emulated."""

import dataclasses
import math
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks import (
    DetectionWriter,
    FrameRecorder,
    FrameRepeater,
    TargetEstimator,
    TargetTracker,
    run_flowgraph,
)
from gr_slpisac.blocks.frame_block import FrameBlock, Port
from gr_slpisac.blocks.loopback import scenario_transmitter
from gr_slpisac.blocks.runtime import gr
from gr_slpisac.blocks.wiring import feed, ports
from gr_slpisac.errors import InputError
from gr_slpisac.radio.aligner import EchoAligner
from gr_slpisac.radio.calibrating import SEARCH_SAMPLES, estimate_calibration, probe_config, probe_samples
from gr_slpisac.radio.monitor import RadioMonitor
from gr_slpisac.radio.scheduler import BurstScheduler
from gr_slpisac.radio.timing import BurstPlan
from gr_slpisac.radio.usrp import enlarge_buffers
from gr_slpisac.scenario import RadioSettings, Scenario
from gr_slpisac.waveform import Calibration, FrameConfig

_CALIBRATION_TIMEOUT_S = 120


class _BurstLoop(gr.top_block):
    """Frames go out through `scheduler`, and come back with their echoes through `aligner`."""

    def __init__(
        self, name: str, config: FrameConfig, radio: RadioSettings, frames: Any, usrp: tuple[Any, Any], **aligning: Any
    ) -> None:
        gr.top_block.__init__(self, name)
        sink, source = usrp
        self.scheduler, self.aligner = (BurstScheduler(config, radio, sink), EchoAligner(config, radio, **aligning))
        enlarge_buffers(source, config.num_rx_antennas)
        bursts = ports(self.scheduler, config.num_antennas)
        self.aligned = ports(self.aligner, config.num_antennas + config.num_rx_antennas)
        feed(self, ports(frames, config.num_antennas), self.scheduler)
        feed(self, bursts, sink)
        feed(self, ports(source, config.num_rx_antennas) + bursts, self.aligner)


class BaseStation(_BurstLoop):
    """Sends `frames` frames, or without end if that is 0: fresh ones for its users, or those of `replay`."""

    def __init__(
        self,
        scenario: Scenario,
        usrp: tuple[Any, Any],
        calibration: Calibration | None = None,
        frames: int = 0,
        replay: str = "",
        record: str = "",
        track: bool = False,
        detections: str = "",
    ) -> None:
        config, plan = scenario.frame, BurstPlan.of(scenario.frame, scenario.radio)
        frames = math.ceil(frames / plan.frames) * plan.frames
        if replay and track:
            raise InputError("frames that were designed beforehand cannot follow a track")
        transmitter = None if replay else scenario_transmitter(scenario, frames, calibration)
        origin = transmitter or FrameRepeater(config, replay, frames)
        super().__init__("base station", config, scenario.radio, origin, usrp, calibration=calibration)
        self.transmitter, self.plan = transmitter, plan
        self.monitor = RadioMonitor([self.scheduler, self.aligner])
        for block in usrp:
            self.msg_connect(block, "async_msgs", self.monitor, "async_msgs")
        self.estimator = TargetEstimator(config, scenario.radar, plan.frame_period)
        recorders = [FrameRecorder(config, record, plan.frame_period, scenario.goal.look_angle_deg)] if record else []
        self.consumers: list[Any] = [self.estimator, *recorders]
        for block in self.consumers:
            feed(self, self.aligned, block)
        if detections:
            self.consumers.append(DetectionWriter(detections))
            self.msg_connect(self.estimator, "detections", self.consumers[-1], "detections")
        self.tracker = None
        if track:
            interval_s = scenario.radar.interval_s(plan.frame_period / config.sample_rate_hz)
            self.tracker = TargetTracker(config, interval_s, lead_s=scenario.radio.lead_s + interval_s)
            self.msg_connect(self.estimator, "detections", self.tracker, "detections")
            self.msg_connect(self.tracker, "look_angle_deg", transmitter, "look_angle_deg")

    def is_complete(self) -> bool:
        """Whether the last frame has been through. A block that waits for datagrams never ends by itself."""
        return self.aligner.has_ended and all(block.stopping.is_set() for block in self.consumers)

    def summary(self) -> dict[str, Any]:
        latest, result = self.estimator.latest, self.monitor.summary()
        designed = {**self.transmitter.totals.summary(), **self.transmitter.summary()} if self.transmitter else {}
        return {
            **designed,
            **result,
            "frames": result["bursts"] * self.plan.frames,
            "frames_not_estimated": self.estimator.frames_skipped,
            "detections": [vars(each) for each in latest.detections] if latest else [],
            **({"tracks": [vars(each) for each in self.tracker.tracks]} if self.tracker else {}),
        }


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
    loop = _BurstLoop("calibration", config, radio, probes, usrp, extra_samples=SEARCH_SAMPLES)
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
