"""The procedures that make a calibration, restore its phases, and check its angles."""

import dataclasses
from typing import Any

from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.angle_check import AngleCheck, check_angle
from gr_slpisac.calibration.diagnosis import why_room_is_unknown
from gr_slpisac.calibration.steps import PlaceReflector, calibration_steps, check_reference_in_reach, fit_steps
from gr_slpisac.errors import InputError
from gr_slpisac.radio.probes import probe
from gr_slpisac.radio.protocol import radio_behind
from gr_slpisac.scenario import Scenario

# The phase tracker fits at its first burst and at every eighth, so this ends on its ninth fit.
_RESTORING_BURSTS = 65
# An angle needs far less precision than sidelobes do. This is 2 degrees of phase, or under 1 of angle.
_CHECK_ERROR_DB = -26.0


def calibrate(
    scenario: Scenario, usrp: tuple[Any, Any], *, place_reflector: PlaceReflector | None = None
) -> Calibration:
    """Send probes, and measure the radio against the scenario's reference. A poor fit raises `InputError`.

    Args:
        scenario: Its `calibration` describes the reference.
        usrp: The sink and the source, brought up.
        place_reflector: For `subtract_room` on a real radio. It returns once the reflector is in place, if it is
            given True, or out of the room, if False.
    """
    return _calibrate(scenario, usrp, place_reflector, staged_deg=None)


def _calibrate(
    scenario: Scenario, usrp: tuple[Any, Any], place_reflector: PlaceReflector | None, staged_deg: float | None
) -> Calibration:
    """`staged_deg` tells an emulated radio to put its reflector elsewhere than usual."""
    setup = scenario.calibration
    radio = radio_behind(usrp[0])
    check_reference_in_reach(scenario)
    wants_room = radio.carries_reflector if setup.subtract_room is None else setup.subtract_room
    subtracts_room = wants_room and setup.cable_length_m is None
    must_ask = subtracts_room and not radio.carries_reflector
    if must_ask and place_reflector is None:
        raise InputError("subtract_room needs somebody to move the reflector; give place_reflector")

    measured = []
    try:
        for is_there in calibration_steps(subtracts_room).values():
            if must_ask and place_reflector:
                place_reflector(is_there)
            reflector_stays = radio.stage_reference(is_there, staged_deg)
            measured.append(probe(scenario, usrp, setup.bursts).averaged())
    finally:
        radio.stage_reference(None)
    return fit_steps(scenario, measured[0].tx, [step.halves for step in measured], reflector_stays)


def restore(scenario: Scenario, usrp: tuple[Any, Any], calibration: Calibration) -> Calibration:
    """A saved calibration with the phases that the radio has now, from its stored room. It needs no reflector.

    One without a room is returned as it is, unless the scenario's model has phases that never repeat.
    """
    calibration.check_restorable(scenario.radio)
    if not calibration.room:
        return calibration
    tracker = probe(scenario, usrp, _RESTORING_BURSTS, calibration).aligner.correction.tracker
    if tracker and tracker.is_trusted:
        return dataclasses.replace(tracker.calibration, phase_error_deg=tracker.error_deg)

    now = probe(scenario, usrp, scenario.calibration.bursts).averaged()
    cause = why_room_is_unknown(scenario.frame, calibration, now.tx, now.halves)
    if cause is None:
        misfit = min(tracker.fit.misfit, 1) if tracker and tracker.fit else 1
        cause = (
            f"leakage and clutter differ by {misfit:.1%} of their power from those stored with it; "
            "antennas, cables or the room have changed, so calibrate again"
        )
    raise InputError(f"the calibration no longer fits: {cause}")


def check_angles(
    scenario: Scenario,
    usrp: tuple[Any, Any],
    calibration: Calibration,
    *,
    place_reflector: PlaceReflector | None = None,
) -> AngleCheck:
    """Where a saved calibration reads a reflector at a second place.

    Args:
        scenario: Its `calibration` gives that place.
        usrp: The sink and the source, brought up.
        calibration: The one to check.
        place_reflector: As for `calibrate`.
    """
    if scenario.calibration.range_m is None:
        raise InputError("angles are checked against a reflector, so give its range_m")
    setup = dataclasses.replace(scenario.calibration, subtract_room=True, max_error_db=_CHECK_ERROR_DB)
    witness = _calibrate(dataclasses.replace(scenario, calibration=setup), usrp, place_reflector, setup.angle_deg)
    return check_angle(scenario.frame, restore(scenario, usrp, calibration), witness, setup.angle_deg)
