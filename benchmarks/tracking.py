"""The tracker beside Stone Soup's, on two walkers whose paths cross, by Stone Soup's GOSPA metric.

Stone Soup is no dependency. Install it in an environment of its own, and run `python -m benchmarks tracking` there.
"""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from benchmarks.common import Cases
from gr_slpisac.arrays import Array
from gr_slpisac.radar import Detection, Tracker
from gr_slpisac.scenario import load_scenario
from gr_slpisac.sim.noise import generator

_RUNS, _STEPS, _STEP_S, _CUT_OFF_M = 50, 30, 0.192, 2.0
_DETECTION_PROBABILITY, _GHOSTS = 0.95, 0.1
# Of angle in radians, range and range rate.
_ERRORS = np.array([np.radians(1.5), 0.15, 0.1])
_START = datetime(2000, 1, 1)
# From an interval's time and its (detections, 3) measurements, to each track's place as x + jy.
Step = Callable[[float, Array], dict[Any, complex]]


def _crossing(seed: int) -> Iterator[tuple[float, Array, Array]]:
    """Each interval's time, true places and measurements. Both pass one spot within a second of each other."""
    rng = generator(seed, "crossing")
    spot = rng.uniform(7, 9) * np.exp(1j * rng.uniform(-0.4, 0.4))
    headings = rng.uniform(0, 2 * np.pi) + np.array([0, rng.uniform(0.5, np.pi)])
    velocities, meeting_s = (
        rng.uniform(0.8, 1.5, 2) * np.exp(1j * headings),
        _STEPS * _STEP_S / 2 + rng.uniform(-0.5, 0.5, 2),
    )
    for time_s in _STEP_S * np.arange(_STEPS):
        places = spot + velocities * (time_s - meeting_s)
        true = np.stack([np.angle(places), np.abs(places), (velocities * places.conj()).real / np.abs(places)], axis=1)
        seen = (true + _ERRORS * rng.standard_normal(true.shape))[rng.random(2) < _DETECTION_PROBABILITY]
        yield time_s, places, np.vstack([seen, rng.uniform([-1, 2, -2], [1, 14, 2], (rng.poisson(_GHOSTS), 3))])


def _ours() -> Step:
    tracker = Tracker.for_frames(load_scenario("examples/scenarios/n310_4x2.toml").frame, _STEP_S)

    def step(time_s: float, seen: Array) -> dict[Any, complex]:
        tracks = tracker.update(time_s, [Detection(m, mps, np.degrees(rad), 45) for rad, m, mps in seen])
        return {each.identity: each.range_m * np.exp(1j * np.radians(each.angle_deg)) for each in tracks}

    return step


def _theirs(diffusion: float) -> Step:
    """An extended Kalman filter on the floor's axes that knows the true errors, with global nearest neighbours."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRangeRate2D
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.angle import Bearing
    from stonesoup.types.detection import Detection as Measurement
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    model = CartesianToBearingRangeRate2D(ndim_state=4, mapping=(0, 2), noise_covar=np.diag(_ERRORS**2))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(diffusion)] * 2))
    updater, deleter = ExtendedKalmanUpdater(model), UpdateTimeStepsDeleter(6)
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=5))
    hits: dict[Any, int] = {}

    def step(time_s: float, seen: Array) -> dict[Any, complex]:
        time = _START + timedelta(seconds=time_s)
        left = {Measurement([Bearing(rad), m, mps], time, measurement_model=model) for rad, m, mps in seen}
        # As in ours, confirmed tracks choose first, and three hits confirm one.
        for tracks in [{each for each in hits if (hits[each] >= 3) == is_sure} for is_sure in (True, False)]:
            for track, hypothesis in associator.associate(tracks, left, time).items():
                track.append(updater.update(hypothesis) if hypothesis else hypothesis.prediction)
                hits[track] += bool(hypothesis)
                left.discard(hypothesis.measurement)
        for track in deleter.delete_tracks(set(hits)):
            del hits[track]
        for each in left:
            rad, m, mps = map(float, each.state_vector.ravel())
            turn = np.kron([[np.cos(rad), -np.sin(rad)], [np.sin(rad), np.cos(rad)]], np.eye(2))
            spread = np.diag([_ERRORS[1], _ERRORS[2], m * _ERRORS[0], 1.0]) ** 2
            hits[Track([GaussianState(turn @ [m, mps, 0, 0], turn @ spread @ turn.T, time)])] = 1
        return {each.id: complex(*each.state_vector[::2, 0]) for each in hits if hits[each] >= 3}

    return step


def _score(make: Callable[[], Step]) -> str:
    from stonesoup.metricgenerator.ospametric import GOSPAMetric
    from stonesoup.types.state import State

    metric, distances_m, kept = GOSPAMetric(p=1, c=_CUT_OFF_M), [], 0
    for seed in range(_RUNS):
        step, owners = make(), []
        for time_s, places, seen in _crossing(seed):
            tracks = step(time_s, seen)
            states = ([State([z.real, z.imag], _START) for z in each] for each in (tracks.values(), places))
            distances_m.append(metric.compute_gospa_metric(*states)[0].value["distance"])
            apart_m = [{name: abs(at - place) for name, at in tracks.items()} for place in places]
            owners.append([min(each, key=each.__getitem__, default=None) for each in apart_m])
        kept += owners[6] == owners[-1]
    return f"GOSPA {np.mean(distances_m):.3f} m; both identities kept in {kept} of {_RUNS} crossings"


def run(cases: Cases) -> Iterator[str]:
    if not importlib.util.find_spec("stonesoup"):
        yield "skipped: Stone Soup is not installed"
        return
    yield f"ours: {_score(_ours)}"
    for diffusion in (0.01, 0.1, 1.0):
        yield f"Stone Soup, with {diffusion} m^2/s^3 of process noise: {_score(functools.partial(_theirs, diffusion))}"
