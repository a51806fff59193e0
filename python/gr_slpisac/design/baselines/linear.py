"""The waveforms that need no search."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.design.metrics import measure
from gr_slpisac.design.scaling import Constraints
from gr_slpisac.waveform.training import zadoff_chu_sequence

_LEAST_OWN_GAIN = 0.05
_NULL_SHALLOWNESS = (1e-3, 0.03, 0.1, 0.3, 1.0, 100.0)
_MOST_RADAR_SHARE, _BISECTIONS = 0.99, 14


def zadoff_chu(task: FrameTask) -> FrameSolution:
    """Radar only: the same sequence in every symbol, steered at the target. It fills the whole band."""
    problem = task.problem
    steering = np.exp(-1j * np.angle(problem.look_row[0]))
    symbol = zadoff_chu_sequence(problem.num_carriers)[:, None] * steering
    return FrameSolution(
        np.tile(symbol, (problem.num_frames, problem.frame_shape[0], 1, 1)), np.zeros(problem.num_frames)
    )


def zero_forcing(task: FrameTask) -> FrameSolution:
    """Each user gets the same share of its margin, and no interference, at the full mean power and any modulus."""
    constraints, problem = task.constraints, task.problem
    precoder = (
        np.linalg.pinv(constraints.rows[:, :, : problem.num_users], rcond=1e-9) * _amplitudes(constraints)[:, :, None]
    )
    spectrum = np.moveaxis(precoder @ np.moveaxis(problem.frames, 1, -1), -1, 1)
    power = squared_magnitude(spectrum).mean(axis=(1, 2, 3), keepdims=True)
    samples = fft.ifft(spectrum / np.sqrt(np.maximum(power, 1e-300)), axis=2, norm="ortho")
    return FrameSolution(samples, np.zeros(problem.num_frames))


def _amplitudes(constraints: Constraints) -> Array:
    """(channels, carriers, users): the gain along each row that gives the required margin."""
    return constraints.required / constraints.unit_distance[:, None]


def regularised_with_radar(task: FrameTask) -> FrameSolution:
    """Regularised zero forcing, plus a radar beam for each look.

    The beams carry random phases and get the least power that gives the illumination; the users get the rest. Each
    frame takes the depth of the beams' nulls toward the users that lights the target with the fewest errors.
    """
    constraints, problem = task.constraints, task.problem
    users, active, amplitudes = problem.num_users, constraints.active, _amplitudes(constraints)
    rows, size = constraints.rows[:, :, :users], problem.num_carriers * problem.num_antennas
    adjoint, gram = rows.conj().swapaxes(2, 3), rows @ rows.conj().swapaxes(2, 3)
    # The MMSE regulariser: all the users' noise on their rows, with the channel's error, over the power.
    noise = 2 * (constraints.required / np.maximum(constraints.noise_ratio, 1e-300)[:, None]) ** 2
    regulariser = np.maximum(noise.sum(axis=(1, 2)) / size, 1e-9)[:, None, None, None] * np.eye(users)
    inverse = adjoint @ np.linalg.inv(gram + regulariser)
    # Regularising shrinks each user's own gain, which QAM cannot bear.
    own_gains = np.maximum(np.einsum("cnkt,cntk->cnk", rows, inverse).real, _LEAST_OWN_GAIN)
    data = np.moveaxis((inverse * (amplitudes / own_gains)[:, :, None]) @ np.moveaxis(problem.frames, 1, -1), -1, 1)

    looks = problem.look_rows.swapaxes(0, 1) * active[:, None, None] / np.sqrt(problem.num_antennas)
    toward = looks.conj().swapaxes(1, 2)
    phases = np.random.default_rng(0).random((problem.num_carriers, problem.num_looks, problem.frame_shape[0]))
    candidates, scores = [], []
    for shallowness in _NULL_SHALLOWNESS:
        beams = toward - adjoint @ np.linalg.solve(gram + shallowness * np.eye(users), rows @ toward)
        radar = np.moveaxis(beams @ np.exp(2j * np.pi * phases), -1, 1)
        spectrum, level = _lit(_at_full_power(data), _at_full_power(radar), looks[active], constraints)
        candidates.append(fft.ifft(spectrum, axis=2, norm="ortho"))
        rates = np.exp(measure(problem, candidates[-1] * problem.amplitude).log_error_rates)
        dimness = np.where(level >= constraints.level_floor, 0, 2 - level / max(constraints.level_floor, 1e-300))
        scores.append((rates * problem.served_mask).mean(axis=1) + dimness)
    return FrameSolution(np.array(candidates)[np.argmin(scores, axis=0), np.arange(len(data))], np.zeros(len(data)))


def _at_full_power(spectrum: Array) -> Array:
    return spectrum / np.sqrt(np.maximum(squared_magnitude(spectrum).mean(axis=(1, 2, 3), keepdims=True), 1e-300))


def _lit(data: Array, radar: Array, looks: Array, constraints: Constraints) -> tuple[Array, Array]:
    """The mixture with the least radar that gives the illumination, and each frame's level toward its dimmest look."""

    def mixed(share: Array) -> tuple[Array, Array]:
        spectrum = _at_full_power(np.sqrt(1 - share) * data + np.sqrt(share) * radar)
        beams = np.einsum("nlt,fmnt->flmn", looks, spectrum[:, :, constraints.active])
        return spectrum, squared_magnitude(beams).mean(axis=(2, 3)).min(axis=1)

    low, high = np.zeros((len(data), 1, 1, 1)), np.full((len(data), 1, 1, 1), _MOST_RADAR_SHARE)
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        is_lit = mixed(share)[1].reshape(share.shape) > constraints.level_floor
        low, high = np.where(is_lit, (low, share), (share, high))
    return mixed(high)
