"""The radar on one method's bursts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.radar import Detection, Integrator
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.radar.maps.look import LookMap
from gr_slpisac.radar.stream_window import window_of
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.radiated import Radiated
from gr_slpisac.testbed.reference import Reference
from gr_slpisac.testbed.trains import Train


@dataclass(frozen=True, eq=False)
class Sensed:
    """What the radar made of one method's bursts.

    Attributes:
        intervals: The time and the estimator's targets of each.
        look: The last one's map, with the scenario's filter.
        reciprocal: The same with the filter that divides a waveform's sidelobes out.
        bursts: How many bursts the estimator mended, and how many it left out.
    """

    intervals: list[tuple[float, list[Detection]]]
    look: LookMap
    reciprocal: LookMap
    bursts: BurstCounts


def sense(plan: Plan, train: Train, is_heard: Array, reference: Reference, turn: int, radiated: Radiated) -> Sensed:
    """For the method that has this turn, and its frames. Times count from the train's first burst."""
    config = plan.scenario.frame
    settings = plan.scenario.radar
    settings = dataclasses.replace(settings, integrate_frames=min(settings.integrate_frames, plan.bursts))
    calibration = reference.calibration
    rx_response = calibration.rx.response if calibration else None
    first_s = turn * plan.slot_samples / config.sample_rate_hz

    integrator = Integrator(config, settings, plan.period_samples)
    estimates = []
    last = None
    slots = range(turn, len(is_heard), len(plan.methods))
    for index, (slot, tx) in enumerate(zip(slots, radiated.frames(calibration), strict=True)):
        capture = train.heard.samples[slot, : config.num_rx_antennas]
        rx = window_of(capture, reference.starts[slot], config.frame_length, rx_response).astype(np.complex64)
        if not is_heard[slot]:
            # It then counts as missing, and keeps its place in the interval.
            rx[:] = np.nan
        finished = integrator.collect(tx, rx, index * plan.period_samples)
        if slot == slots[-1]:
            finished += integrator.finish()
        for last in finished:
            if settings.integrate_frames > 1:
                estimates.append(last.search())
    if last is None:
        raise InputError(
            f"only {is_heard[slots].sum()} of {plan.bursts} bursts were heard, "
            f"too few for an interval of {settings.integrate_frames}"
        )
    if settings.integrate_frames == 1:
        # A search of one frame takes as long as that of a whole interval, so only the last is made.
        estimates.append(last.search())
    look_deg = plan.scenario.goal.looks_deg[0]
    return Sensed(
        intervals=[(first_s + each.time_s, each.detections) for each in estimates],
        look=last.look(look_deg),
        reciprocal=last.look(look_deg, "reciprocal"),
        bursts=sum((each.bursts for each in estimates), BurstCounts()),
    )
