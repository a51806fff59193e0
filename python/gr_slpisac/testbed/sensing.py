"""The radar on one method's bursts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.errors import InputError
from gr_slpisac.radar import Detection, Integrator
from gr_slpisac.radar.integration import Interval
from gr_slpisac.radar.maps.look import LookMap
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.reference import Reference
from gr_slpisac.testbed.timing import shift_size, shifted
from gr_slpisac.testbed.trains import Train
from gr_slpisac.waveform.delay import DELAY_MARGIN


@dataclass(frozen=True, eq=False)
class Sensed:
    """What the radar made of one method's bursts.

    Attributes:
        intervals: The time and the estimator's targets of each.
        look: The last one's map, with the scenario's filter.
        reciprocal: The same with the filter that divides a waveform's sidelobes out.
    """

    intervals: list[tuple[float, list[Detection]]]
    look: LookMap
    reciprocal: LookMap


def as_radiated(frame: Array, calibration: Calibration | None) -> Array:
    """An (antennas, samples) frame behind the transmit chains, as far as they are known."""
    if calibration is None:
        return frame
    return calibration.tx.shaped(frame)[:, DELAY_MARGIN:-DELAY_MARGIN] * calibration.tx.gains[:, None]


def sense(plan: Plan, train: Train, is_heard: Array, reference: Reference, turn: int) -> Sensed:
    """For the method that has this turn. Times count from the train's first burst."""
    config = plan.scenario.frame
    settings = plan.scenario.radar
    settings = dataclasses.replace(settings, integrate_frames=min(settings.integrate_frames, plan.bursts))
    calibration = reference.calibration
    rx_response = calibration.rx.response(shift_size(config.frame_length)).T if calibration else None
    first_s = turn * plan.slot_samples / config.sample_rate_hz

    integrator = Integrator(config, settings, plan.period_samples)
    intervals: list[Interval] = []
    slots = range(turn, len(is_heard), len(plan.methods))
    for index, slot in enumerate(slots):
        tx = as_radiated(train.sent.frames[slot], calibration)
        capture = train.heard.samples[slot, : config.num_rx_antennas]
        rx = shifted(capture, reference.starts[slot], config.frame_length, rx_response)
        if not is_heard[slot]:
            # It then counts as missing, and keeps its place in the interval.
            rx[:] = np.nan
        finished = integrator.collect(tx, rx, index * plan.period_samples)
        if slot == slots[-1]:
            finished += integrator.finish()
        intervals += finished
    if not intervals:
        raise InputError(
            f"only {is_heard[slots].sum()} of {plan.bursts} bursts were heard, "
            f"too few for an interval of {settings.integrate_frames}"
        )
    last = intervals[-1]
    # A search of one frame takes as long as that of a whole interval, so only the last is made.
    searched = intervals if settings.integrate_frames > 1 else [last]
    found = [(first_s + interval.time_s, interval.search().detections) for interval in searched]
    look_deg = plan.scenario.goal.looks_deg[0]
    dividing = dataclasses.replace(last, settings=dataclasses.replace(settings, filter="reciprocal"))
    return Sensed(found, last.look(look_deg), dividing.look(look_deg))
