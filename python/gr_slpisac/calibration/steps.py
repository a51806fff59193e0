"""The steps of a calibration, whether a flowgraph sends its probes or an experiment does."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.calibration.fit import estimate_calibration
from gr_slpisac.calibration.model import Calibration
from gr_slpisac.calibration.probe import SEARCH_SAMPLES, static_part
from gr_slpisac.errors import InputError
from gr_slpisac.scenario import Scenario

# It returns once the reflector is in place, if it is given True, or out of the room, if False.
PlaceReflector = Callable[[bool], None]

# Over the nearest burst's distance from the others, in energy. Phase noise and people make sound ones differ too.
_SPOILT_DISTANCE = 30.0
# Distances are differences of energies, and so only this exact.
_ROUNDING_SHARE = 1e-6


def calibration_steps(subtracts_room: bool) -> dict[str, bool]:
    """Each step's name, and whether the reference is there.

    Args:
        subtracts_room: The room is probed before and after the reflector. That cancels steady drift, and shows whether
            anything else changed.
    """
    if subtracts_room:
        return {"room_before": False, "reflector": True, "room_after": False}
    return {"reference": True}


def check_reference_in_reach(scenario: Scenario) -> None:
    """Refuse a reference whose delay leaves too little of the search for the radio's own."""
    if scenario.calibration.delay_s * scenario.frame.sample_rate_hz > SEARCH_SAMPLES / 2:
        raise InputError(f"the reference is too far away: its delay must be under {SEARCH_SAMPLES // 2} samples")


def check_unclipped(clipped_bursts: int) -> None:
    """Refuse a step in which the receiver clipped at all."""
    if clipped_bursts:
        raise InputError("the receiver clipped during calibration; lower the gains, or add attenuation")


def mean_halves(slots: Array, echoes: Array) -> Array:
    """(2, rx antennas, samples): the mean echo of each half of a step's bursts. A single burst stands for both.

    Bursts that interference or a slip has spoilt are left out.

    Args:
        slots: (bursts,), rising: the period in which each was sent.
        echoes: (bursts, rx antennas, samples).
    """
    is_sound = _like_the_rest(echoes)
    slots = slots[is_sound]
    echoes = echoes[is_sound]
    middle = math.ceil(len(slots) / 2)
    halves = [slice(middle), slice(middle if len(slots) > 1 else 0, None)]
    return np.array([static_part(slots[half], echoes[half]) for half in halves])


def _like_the_rest(echoes: Array) -> Array:
    """(bursts,): whether each is about as near to the others as they are to each other."""
    rows = echoes.reshape(len(echoes), -1)
    energies = squared_magnitude(rows).sum(axis=1)
    distances = energies[:, None] + energies - 2 * (rows @ rows.conj().T).real
    # The lower quartile, so that most may be spoilt. Each is also at a distance of 0 from itself.
    to_others = np.sort(distances, axis=1)[:, min(1 + len(rows) // 4, len(rows) - 1)]
    return to_others <= _SPOILT_DISTANCE * to_others.min() + _ROUNDING_SHARE * energies.min()


def fit_steps(scenario: Scenario, tx: Array, halves: Sequence[Array], reflector_stays: bool) -> Calibration:
    """The calibration that the steps give. A poor fit raises `InputError`.

    Args:
        scenario: Its `calibration` describes the reference.
        tx: (antennas, length), the probe as sent.
        halves: For each of `calibration_steps`, its (2, rx antennas, length + SEARCH_SAMPLES) `mean_halves`.
        reflector_stays: Whether the reflector belongs to the room that is stored.
    """
    if len(halves) == 1:
        present = halves[0]
        rooms = None
    else:
        before, present, after = halves
        rooms = np.array([before.mean(axis=0), after.mean(axis=0)])
    return estimate_calibration(
        scenario.frame, scenario.radio, scenario.calibration, tx, present, rooms=rooms, reflector_stays=reflector_stays
    )
