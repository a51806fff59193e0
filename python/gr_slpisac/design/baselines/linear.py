"""The two waveforms that need no search."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import squared_magnitude
from gr_slpisac.design.frame_task import FrameSolution, FrameTask
from gr_slpisac.waveform.training import zadoff_chu_sequence


def zadoff_chu(task: FrameTask) -> FrameSolution:
    """Radar only: the same sequence in every symbol, steered at the target. It fills the whole band."""
    problem = task.problem
    steering = np.exp(-1j * np.angle(problem.look_row[0]))
    symbol = zadoff_chu_sequence(problem.num_carriers)[:, None] * steering
    return FrameSolution(
        np.tile(symbol, (problem.num_frames, problem.frame_shape[0], 1, 1)), np.zeros(problem.num_frames)
    )


def zero_forcing(task: FrameTask) -> FrameSolution:
    """Every user gets the same margin and no interference. The frame has the full mean power, at any modulus."""
    constraints, problem = task.constraints, task.problem
    precoder = np.linalg.pinv(constraints.rows[:, :, :-1], rcond=1e-9) * constraints.required[:, :, None]
    spectrum = np.moveaxis(precoder @ np.moveaxis(problem.frames, 1, -1), -1, 1)
    power = squared_magnitude(spectrum).mean(axis=(1, 2, 3), keepdims=True)
    samples = fft.ifft(spectrum / np.sqrt(np.maximum(power, 1e-300)), axis=2, norm="ortho")
    return FrameSolution(samples, np.zeros(problem.num_frames))
