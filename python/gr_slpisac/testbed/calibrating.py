"""Calibrating from trains of probes. Unless the radio is timed, they must first be laid onto each other."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.delays import delay_between
from gr_slpisac.calibration.overlay import overlay
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, probe_config, probe_samples
from gr_slpisac.calibration.steps import check_reference_in_reach, check_unclipped, fit_steps, mean_halves
from gr_slpisac.errors import InputError
from gr_slpisac.radar.range_zero import find_range_zero
from gr_slpisac.radar.stream_window import window_of
from gr_slpisac.scenario import Scenario
from gr_slpisac.testbed.timing import Arrivals, find_arrivals
from gr_slpisac.testbed.trains import Sent, Train, padded, shortest_period_samples
from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.delay import delay_ramp

# Two captures of one room that agree within this, in samples, show a radio that always starts at the same moment.
_SAME_START_SAMPLES = 0.003
# And within this phase, in radians, one whose oscillators keep their phase.
_SAME_PHASE_RAD = 0.01
# From so many range bins on, a reflector leaves most of the leakage to go by.
_CLEAR_BINS = 2.5


@dataclass(frozen=True, eq=False)
class _Probed:
    """A train, and what lays it onto the others: each start is `delay_samples` later, and each echo is turned."""

    train: Train
    arrivals: Arrivals
    delay_samples: float = 0.0
    turn: complex = 1.0


def probes(scenario: Scenario, name: str, is_there: bool) -> Sent:
    """The train of one step."""
    config = probe_config(scenario.frame)
    setup = scenario.calibration
    pad_samples = scenario.radio.pad_samples
    check_reference_in_reach(scenario)
    probe = assemble_frames(config, config.dac_amplitude * probe_samples(config)[None])[:, 0]
    bursts = padded(np.tile(probe, (setup.bursts, 1, 1)), pad_samples)
    period_samples = round(scenario.radio.burst_period_s * config.sample_rate_hz)
    period_samples = max(period_samples, shortest_period_samples(config.frame_length, pad_samples))
    if setup.cable_length_m is not None:
        room = f"Join all ports with {setup.cable_length_m:g} m of cable and an attenuator."
    elif is_there:
        room = f"Put the reflector {setup.place_in_words(config)}, and stand clear and still."
    else:
        room = "Take the reflector out of the room, and stand clear and still."
    return Sent(name, f"Probes for the calibration. {room}", bursts, pad_samples, period_samples)


def calibration_from(scenario: Scenario, trains: list[Train], is_timed: bool) -> Calibration:
    """From the trains of `calibration_steps`. A poor fit raises `InputError`."""
    config = scenario.frame
    for train in trains:
        check_unclipped(train.heard.clipped_bursts(slice(config.num_rx_antennas)))
    probed = [_Probed(train, find_arrivals(config, train, is_timed)) for train in trains]
    overlay_error = 0.0
    if len(probed) > 1:
        probed, overlay_error = _laid_together(scenario, probed, is_timed)
    # The fit looks for the reference from the start of what it is given, and finds the loop delay by that.
    lead = _first_start(probed[0]) - trains[0].sent.pad_samples if is_timed else config.cp_length
    halves = [mean_halves(*_laid_echoes(config, each, lead)) for each in probed]
    reflector_stays = bool(trains[len(trains) // 2].heard.notes.get("reflector_stays"))
    calibration = fit_steps(scenario, trains[0].sent.frames[0].astype(complex), halves, reflector_stays)
    if calibration.quality is None or overlay_error == 0:
        return calibration
    # Both measurements share it, so the fit's own judgement cannot see it.
    error_db = max(calibration.quality.error_db, float(to_db(overlay_error)))
    return dataclasses.replace(calibration, quality=dataclasses.replace(calibration.quality, error_db=error_db))


def _first_start(probed: _Probed) -> float:
    return float(probed.arrivals.starts[probed.arrivals.is_heard][0])


def _laid_together(scenario: Scenario, probed: list[_Probed], is_timed: bool) -> tuple[list[_Probed], float]:
    """The three steps, with the room at one delay in all; and the error that this adds, as a ratio."""
    config = scenario.frame
    setup = scenario.calibration
    before, present, after = probed
    if is_timed or _starts_alike(config, before, after):
        start = _first_start(before)
        return [dataclasses.replace(each, delay_samples=start - _first_start(each)) for each in probed], 0.0

    room = before.arrivals.static_channel
    reflector_samples = find_range_zero(config, room).delay_samples + setup.delay_s * config.sample_rate_hz
    with_reflector = overlay(config, present.arrivals.static_channel, room, reflector_samples)
    without = overlay(config, after.arrivals.static_channel, room)
    # What two measurements of the empty room differ by is noise, which does little harm.
    error = with_reflector.doubt * max(with_reflector.misfit - without.misfit, 0)
    if to_db(error) > setup.max_error_db:
        raise InputError(
            f"the calibration's error is {to_db(error):.0f} dB, and max_error_db is {setup.max_error_db:g}: the "
            "captures begin at other moments, and the reflector is too near the leakage to match them; place it "
            f"{_CLEAR_BINS * config.range_bin_m:.0f} m away or more, begin each capture with its burst, or use a cable"
        )
    laid = [
        dataclasses.replace(each, delay_samples=found.delay_samples, turn=found.turn)
        for each, found in ((present, with_reflector), (after, without))
    ]
    return [before, *laid], error


def _starts_alike(config: FrameConfig, before: _Probed, after: _Probed) -> bool:
    """Many a user's own radio is timed too. Its trains are then best left as they are."""
    first = before.arrivals.static_channel
    second = after.arrivals.static_channel
    delay_samples = delay_between(config, second, first)
    moved_samples = _first_start(after) + delay_samples - _first_start(before)
    turn_rad = np.angle(np.vdot(first, second * delay_ramp(config.num_carriers, -delay_samples)[:, None, None]))
    return bool(abs(moved_samples) < _SAME_START_SAMPLES and abs(turn_rad) < _SAME_PHASE_RAD)


def _laid_echoes(config: FrameConfig, probed: _Probed, lead: float) -> tuple[Array, Array]:
    """The (bursts,) slots that were heard, and their (bursts, rx antennas, samples) from `lead` before their starts."""
    train = probed.train
    length = train.sent.frames.shape[2] + SEARCH_SAMPLES
    slots = np.flatnonzero(probed.arrivals.is_heard)
    starts = probed.arrivals.starts + probed.delay_samples - lead
    captures = train.heard.samples[:, : config.num_rx_antennas]
    return slots, probed.turn * np.array([window_of(captures[slot], starts[slot], length) for slot in slots])
