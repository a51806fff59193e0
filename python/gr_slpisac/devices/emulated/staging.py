"""The emulated room as it is set up for a calibration."""

import dataclasses
from dataclasses import dataclass

from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Scene, Target
from gr_slpisac.sim.scene import rcs_for_snr_db

# Of a reference whose RCS the scenario does not give.
_REFERENCE_SNR_DB = 30.0
# What a `Target` accepts.
_LARGEST_RCS_DBSM = 200


@dataclass(frozen=True)
class Stage:
    """What reflects during a calibration. If `reference_stays`, it is one of the scenario's own targets."""

    scene: Scene
    others: tuple[Target, ...]
    reference: tuple[Target, ...]
    reference_stays: bool


def audible_noise_w(scene: Scene) -> float:
    """Levels are set against the noise, so a scene without any is given a trace."""
    return scene.noise_power_w or 1e-30


def stage_for(scenario: Scenario, tx_power_w: float, angle_deg: float | None = None) -> Stage:
    """A cable is a reflector with nothing else around. `angle_deg` moves a reflector from the scenario's place."""
    setup = scenario.calibration
    range_m, usual_deg = setup.place
    angle_deg = usual_deg if angle_deg is None else angle_deg
    is_cable = setup.cable_length_m is not None
    scene = dataclasses.replace(Scene() if is_cable else scenario.scene, noise_power_w=audible_noise_w(scenario.scene))
    targets = () if is_cable else scenario.targets
    own = tuple(target for target in targets if target == Target(range_m, 0, angle_deg, target.rcs_dbsm))
    others = tuple(target for target in targets if target not in own)
    if own:
        return Stage(scene, others, own, reference_stays=True)
    rcs_dbsm = setup.rcs_dbsm
    if rcs_dbsm is None or is_cable:
        rcs_dbsm = rcs_for_snr_db(scenario.frame, scene, range_m, tx_power_w, _REFERENCE_SNR_DB)
        rcs_dbsm = min(max(rcs_dbsm, -_LARGEST_RCS_DBSM), _LARGEST_RCS_DBSM)
    return Stage(scene, others, (Target(range_m, 0, angle_deg, rcs_dbsm),), reference_stays=False)
