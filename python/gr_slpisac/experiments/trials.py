"""One random frame of a scenario, and what becomes of it."""

from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.design import Problem, design_frames, received_symbols
from gr_slpisac.radar import estimate_frame
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import ChannelProcess, EchoSimulator
from gr_slpisac.sim.noise import complex_noise, generator
from gr_slpisac.waveform import assemble_frames, draw_symbols


def trial_seed(seed: int, trial: int) -> int:
    """The same for every point of a sweep, so that its curves differ by the parameter and not by luck."""
    return int(generator(seed, "trial", trial).integers(2**62))


def draw_problem(scenario: Scenario, seed: int, frames: int = 1, first_frame: int = 0) -> Problem:
    """Random symbols, on channels from the scenario's fading."""
    config = scenario.frame
    channel = ChannelProcess(config, scenario.fading, seed).responses(first_frame, frames)
    shape = (frames, config.num_symbols, config.num_carriers, config.num_users)
    symbols = draw_symbols(generator(seed, "symbols", first_frame), config.constellations, shape)
    goal = scenario.design_goal.at_frame(first_frame)
    return Problem.for_frames(config, goal, channel[:1] if (channel == channel[:1]).all() else channel, symbols)


def symbol_error_rate(problem: Problem, samples: Array, rng: np.random.Generator, repeats: int = 20) -> float:
    """For perfectly synchronised users, over several draws of the noise and of the channel's error.

    A QAM user estimates its gain from each frame that it receives.
    """
    clean, sent = (part[:, :, problem.active_mask] for part in (received_symbols(problem, samples), problem.frames))
    spectrum = fft.fft(samples.reshape(-1, *problem.frame_shape), axis=2, norm="ortho")[:, :, problem.active_mask]
    noise_amplitudes, errors = np.sqrt(np.atleast_2d(problem.noise_power_w))[:, None, None], 0
    for _ in range(repeats):
        noisy = clean + noise_amplitudes * complex_noise(rng, clean.shape)
        if problem.channel_error_db is not None:
            mistaken = complex_noise(rng, (len(clean), *clean.shape[2:], problem.num_antennas))
            noisy += np.einsum("fnkt,fmnt->fmnk", mistaken, spectrum) * np.sqrt(problem.error_gains)[:, None, None]
        for frame in range(len(clean)):
            for user, kind in enumerate(problem.modulations.of_frame(frame)):
                wanted = kind.nearest_index(sent[frame, ..., user])
                errors += np.count_nonzero(kind.decide(noisy[frame, ..., user]) != wanted)
    return errors / (repeats * clean.size)


def scenario_trial(scenario: Scenario, trial: int, code: int = 0) -> dict[str, Any]:
    """Design a frame for a known channel, count symbol errors, and look for the scenario's targets.

    `code` only tells versions of a user's own method apart, in a journal of trials.
    """
    seed = trial_seed(scenario.seed, trial)
    config = scenario.frame
    problem = draw_problem(scenario, seed)
    designs = design_frames(problem, scenario.solver)
    report = designs.reports[0]
    result = {
        "isl_db": report.isl_db,
        "peak_db": report.peak_db,
        "margin_ratio": report.margin_ratio,
        "constraints_met": report.constraints_met,
        "expected_error_rate": report.symbol_error_rate,
        **({"zone_db": report.zone_db} if problem.zone_bins else {}),
        "symbol_error_rate": symbol_error_rate(problem, designs.samples, generator(seed, "user noise")),
    }
    if scenario.targets:
        frames = assemble_frames(config, designs.samples / config.radiated_scale) * config.radiated_scale
        echoes = EchoSimulator(config, scenario.targets, scenario.scene, seed).receive(frames)
        detections = estimate_frame(config, frames[:, 0], echoes[:, 0], scenario.radar).detections
        found = [
            any(
                abs(each.range_m - target.range_m) < config.range_bin_m / 2
                and abs(each.velocity_mps - target.velocity_mps) < config.velocity_bin_mps / 2
                for each in detections
            )
            for target in scenario.targets
        ]
        result["targets_found"] = float(np.mean(found))
    return result
