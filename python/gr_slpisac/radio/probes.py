"""Sending a calibration's probes until enough have come back whole."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks import FrameRepeater, running
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port
from gr_slpisac.blocks.core.messages import FRAME_TIME
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.core.wiring import feed
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, probe_config, probe_samples, turned_onto
from gr_slpisac.calibration.steps import check_unclipped, mean_halves
from gr_slpisac.errors import InputError
from gr_slpisac.radio.burst_loop import BurstLoop
from gr_slpisac.scenario import Scenario

# Beyond the probes' own time. The emulated clock may run far slower than real time.
_TIMEOUT_S = 120
_POLL_S = 0.02
# Each attempt sends twice as many as the last, so the third bears the loss of four in five.
_ATTEMPTS = 3
# Losing a quarter of the probes costs about 1 dB.
_ENOUGH_SHARE = 0.75


@dataclass(frozen=True)
class Probed:
    """One measurement.

    Attributes:
        tx: (antennas, length), the probe as sent.
        halves: (2, rx antennas, length + SEARCH_SAMPLES), the mean echo of each half of the bursts.
    """

    tx: Array
    halves: Array


class _Collector(FrameBlock):
    """Keeps the probe, and up to `most` echoes by their `frame_time`."""

    def __init__(self, antennas: int, receivers: int, length: int, most: int) -> None:
        super().__init__("Calibration", [Port(length)] * (antennas + receivers), [])
        self._antennas = antennas
        self._most = most
        self.tx = np.zeros((antennas, length), np.complex64)
        self.echoes: dict[int, Array] = {}

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        streams = np.stack(inputs, axis=1)
        self.tx = streams[0, : self._antennas]
        for frame, tag in self.frame_tags(0, FRAME_TIME).items():
            if len(self.echoes) < self._most:
                self.echoes[pmt.to_uint64(tag)] = streams[frame, self._antennas :].copy()
        return []


class ProbeRun(BurstLoop):
    """A flowgraph that sends `bursts` probes. Without a calibration, it keeps echoes at any loop delay."""

    def __init__(
        self, scenario: Scenario, usrp: tuple[Any, Any], bursts: int, calibration: Calibration | None = None
    ) -> None:
        config = probe_config(scenario.frame)
        extra = 0 if calibration else SEARCH_SAMPLES
        length = config.frame_length + extra
        # No probe may reach into the next one's echo.
        least_period_s = 2 * (length + scenario.radio.pad_samples) / config.sample_rate_hz
        period_s = max(scenario.radio.burst_period_s, least_period_s)
        radio = dataclasses.replace(scenario.radio, mode="burst", burst_period_s=period_s, adapt_lead=False)
        probes = FrameRepeater(config, probe_samples(config), bursts)
        super().__init__("calibration", config, radio, probes, usrp, calibration=calibration, extra_samples=extra)
        self._probe_length = config.frame_length
        self._timeout_s = _TIMEOUT_S + bursts * period_s
        most = 0 if calibration else 2 * scenario.calibration.bursts
        self._collector = _Collector(config.num_antennas, config.num_rx_antennas, length, most)
        feed(self, self.aligned, self._collector)
        self.ignore_users()

    def send(self) -> None:
        """Run to the end, and free the radio."""
        # A source notices the end only when its large buffer is full, so it is stopped.
        with running(self, self._timeout_s) as ended:
            while not (ended.wait(_POLL_S) or self._collector.stopping.is_set()):
                pass
        self.monitor.wait_for_last_burst()
        self.release_radio()
        check_unclipped(self.aligner.clipped)

    @property
    def whole_bursts(self) -> int:
        """At least so many went out whole and were heard whole."""
        if self._collector.echoes:
            return len(self._whole_times())
        counts = self.monitor.counts
        return max(self.aligner.aligned + self.aligner.not_radiated - counts["late"] - counts["underflows"], 0)

    def _whole_times(self) -> list[int]:
        plan = self.scheduler.plan
        first_start = (self.aligner.origin or 0) - plan.pad + plan.cut
        return [time for time in self._collector.echoes if not self.scheduler.ledger.is_spoilt(first_start + time)]

    def averaged(self) -> Probed:
        """The whole bursts, in two halves. A single burst stands for both."""
        times = np.array(self._whole_times())
        slots = times // self.scheduler.plan.period
        echoes = _in_one_phase(slots, np.array([self._collector.echoes[time] for time in times.tolist()], complex))
        return Probed(self._collector.tx[:, : self._probe_length].astype(complex), mean_halves(slots, echoes))

    def losses(self) -> str:
        """Why too few came back, and what to do."""
        counts = self.monitor.counts
        unsent = counts["late"] + counts["underflows"]
        if unsent > self.aligner.discarded:
            return f"{unsent} were late or underflowed; raise lead_s, close other programs, or lower the sample rate"
        return (
            f"the receiver overflowed, and lost {self.aligner.discarded}; lower the sample rate, "
            "and see what `slpisac doctor` says of the host"
        )


def probe(scenario: Scenario, usrp: tuple[Any, Any], bursts: int, calibration: Calibration | None = None) -> ProbeRun:
    """The first run in which most of `bursts` probes came back whole."""
    for attempt in range(_ATTEMPTS):
        sent = bursts * 2**attempt
        run = ProbeRun(scenario, usrp, sent, calibration)
        run.send()
        if run.whole_bursts >= _ENOUGH_SHARE * bursts:
            return run
    raise InputError(f"only {run.whole_bursts} of {sent} probes came back whole: {run.losses()}")


def _in_one_phase(slots: Array, echoes: Array) -> Array:
    """After an overflow the receiver starts again, at any phase. So each unbroken run is turned onto the longest."""
    runs = np.split(echoes, np.flatnonzero(np.diff(slots) > 1) + 1)
    reference = max(runs, key=len).mean(axis=0)
    return np.concatenate([turned_onto(run, np.broadcast_to(reference, run.shape)) for run in runs])
