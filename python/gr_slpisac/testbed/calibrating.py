"""Calibrating from trains of probes. Unless the radio is timed, they must first be laid onto each other."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.fit import estimate_calibration
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, probe_config, probe_samples, static_part, total_power
from gr_slpisac.errors import InputError
from gr_slpisac.radar.range_zero import find_range_zero
from gr_slpisac.scenario import Scenario
from gr_slpisac.testbed.timing import Arrivals, delay_between, find_arrivals, shifted
from gr_slpisac.testbed.trains import Sent, Train, padded, shortest_period_samples
from gr_slpisac.waveform import FrameConfig, assemble_frames
from gr_slpisac.waveform.delay import delay_ramp

# Each step's name, and whether the reflector is there. The room on both sides of it cancels steady drift.
STEPS_WITH_ROOM = {"room_before": False, "reflector": True, "room_after": False}
STEPS_WITHOUT_ROOM = {"reference": True}

# Two captures of one room that agree within this, in samples, show a radio that always starts at the same moment.
_SAME_START_SAMPLES = 0.003
# And within this phase, in radians, one whose oscillators keep their phase.
_SAME_PHASE_RAD = 0.01
# The reflector's echo is taken to be a polynomial of this degree across the band, which follows the chains' droop.
_REFLECTOR_DEGREE = 2
# The room's delay is tried in steps of this many samples, of which a peak is several wide.
_TRIAL_STEP_SAMPLES = 0.125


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
    if setup.delay_s * config.sample_rate_hz > SEARCH_SAMPLES / 2:
        raise InputError(f"the reference is too far away: its delay must be under {SEARCH_SAMPLES // 2} samples")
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
    """From the trains of `STEPS_WITH_ROOM` or of `STEPS_WITHOUT_ROOM`. A poor fit raises `InputError`."""
    config = scenario.frame
    for train in trains:
        if train.heard.clipped_bursts(slice(config.num_rx_antennas)):
            raise InputError("the receiver clipped during calibration; lower the gains, or add attenuation")
    probed = [_Probed(train, find_arrivals(config, train, is_timed)) for train in trains]
    if len(probed) > 1:
        probed = _laid_together(scenario, probed, is_timed)
    # The fit looks for the reference from the start of what it is given, and finds the loop delay by that.
    lead = _first_start(probed[0]) - trains[0].sent.pad_samples if is_timed else config.cp_length
    halves = [_halves(config, each, lead) for each in probed]
    probe = trains[0].sent.frames[0].astype(complex)
    if len(halves) == 1:
        return estimate_calibration(config, scenario.radio, scenario.calibration, probe, halves[0])
    before, present, after = halves
    return estimate_calibration(
        config,
        scenario.radio,
        scenario.calibration,
        probe,
        present,
        rooms=np.array([before.mean(axis=0), after.mean(axis=0)]),
        reflector_stays=bool(trains[1].heard.notes.get("reflector_stays")),
    )


def _first_start(probed: _Probed) -> float:
    return float(probed.arrivals.starts[probed.arrivals.is_heard][0])


def _laid_together(scenario: Scenario, probed: list[_Probed], is_timed: bool) -> list[_Probed]:
    """The three of `STEPS_WITH_ROOM`, with the room at one delay in all."""
    before, present, after = probed
    config = scenario.frame
    room = before.arrivals.static_channel
    if is_timed or _starts_alike(config, before, after):
        return [dataclasses.replace(each, delay_samples=_first_start(before) - _first_start(each)) for each in probed]
    zero_samples = find_range_zero(config, room).delay_samples
    reflector_samples = zero_samples + scenario.calibration.delay_s * config.sample_rate_hz
    laid = [before]
    for each, reflector in ((present, reflector_samples), (after, None)):
        delay_samples, turn = _onto_room(config, each.arrivals.static_channel, room, reflector)
        laid.append(dataclasses.replace(each, delay_samples=delay_samples, turn=turn))
    return laid


def _starts_alike(config: FrameConfig, before: _Probed, after: _Probed) -> bool:
    """Many a user's own radio is timed too. Its trains are then best left as they are."""
    first = before.arrivals.static_channel
    second = after.arrivals.static_channel
    delay_samples = delay_between(config, second, first)
    moved_samples = _first_start(after) + delay_samples - _first_start(before)
    turn_rad = np.angle(np.vdot(first, second * delay_ramp(config.num_carriers, -delay_samples)[:, None, None]))
    return bool(abs(moved_samples) < _SAME_START_SAMPLES and abs(turn_rad) < _SAME_PHASE_RAD)


def _onto_room(
    config: FrameConfig, channel: Array, room: Array, reflector_samples: float | None
) -> tuple[float, complex]:
    """The delay of the room within a channel, and the turn that undoes its phase there.

    A reflector at `reflector_samples` of the room's delays would sway both, so all that it could explain is ignored.
    """
    is_used = room.any(axis=(1, 2))
    tones = config.carrier_indices[is_used]
    basis = np.zeros((len(tones), 0))
    if reflector_samples is not None:
        smooth = np.polynomial.legendre.legvander(tones / np.abs(tones).max(), _REFLECTOR_DEGREE)
        basis, _ = np.linalg.qr(smooth * delay_ramp(config.num_carriers, reflector_samples)[is_used, None])

    def without_reflector(values: Array, delay_samples: float) -> Array:
        advanced = values.reshape(len(values), -1) * delay_ramp(config.num_carriers, -delay_samples)[:, None]
        return advanced[is_used] - basis @ (basis.conj().T @ advanced[is_used])

    own = without_reflector(room, 0.0)

    def misfit(delay_samples: float) -> float:
        other = without_reflector(channel, delay_samples)
        return total_power(other) - 2 * float(abs(np.vdot(own, other)))

    trials = np.arange(-config.cp_length, config.cp_length, _TRIAL_STEP_SAMPLES)
    rough = min(trials, key=misfit)
    bounds = (rough - _TRIAL_STEP_SAMPLES, rough + _TRIAL_STEP_SAMPLES)
    best = optimize.minimize_scalar(misfit, bounds=bounds, method="bounded").x
    return float(best), complex(np.exp(-1j * np.angle(np.vdot(own, without_reflector(channel, best)))))


def _halves(config: FrameConfig, probed: _Probed, lead: float) -> Array:
    """(2, rx antennas, samples): the mean echo of each half of the bursts, from `lead` before their starts on."""
    train = probed.train
    length = train.sent.frames.shape[2] + SEARCH_SAMPLES
    slots = np.flatnonzero(probed.arrivals.is_heard)
    starts = probed.arrivals.starts + probed.delay_samples - lead
    captures = train.heard.samples[:, : config.num_rx_antennas]
    echoes = np.array([shifted(captures[slot], starts[slot], length) for slot in slots])
    middle = -(-len(slots) // 2)
    # A single burst stands for both.
    halves = [slice(middle), slice(middle if len(slots) > 1 else 0, None)]
    return probed.turn * np.array([static_part(slots[half], echoes[half]) for half in halves])
