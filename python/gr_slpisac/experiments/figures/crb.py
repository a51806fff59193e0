"""The estimator's errors beside the Cramer-Rao bound, in the time-domain simulation."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gr_slpisac.arrays import squared_magnitude
from gr_slpisac.design import design_frames
from gr_slpisac.experiments.figures.common import draw_curve
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import draw_problem, trial_seed
from gr_slpisac.plots import new_figure
from gr_slpisac.radar import estimate_frame
from gr_slpisac.scenario import DEMO
from gr_slpisac.sim import EchoSimulator, Target
from gr_slpisac.sim.noise import generator
from gr_slpisac.sim.scene import rcs_for_snr_db
from gr_slpisac.waveform import assemble_frames, steering_vector

_CONFIG = DEMO.frame
_AXES = {
    "range_rmse_m": ("Range RMSE (m)", _CONFIG.range_bin_m, _CONFIG.num_carriers),
    "velocity_rmse_mps": ("Velocity RMSE (m/s)", _CONFIG.velocity_bin_mps, _CONFIG.num_symbols),
}
_REPEATS = 20


def bound_bins(snr_db: float, length: int) -> float:
    """For a flat beam over `length` subcarriers or symbols. The prefixes' share of the energy is not used."""
    snr = 10 ** (snr_db / 10) * _CONFIG.num_carriers / _CONFIG.symbol_length
    return float(np.sqrt(6 / (snr * (1 - 1 / length**2))) / (2 * np.pi))


def crb_trial(snr_db: float, seed: int) -> list[list[float] | None]:
    """(range, velocity) errors for targets at random places; None where there was no detection."""
    frames = assemble_frames(_CONFIG, design_frames(draw_problem(DEMO, seed), DEMO.solver).samples)
    angle_deg, rng = DEMO.goal.looks_deg[0], generator(seed, "places")
    beam_w = float(squared_magnitude(steering_vector(_CONFIG.num_antennas, angle_deg).conj() @ frames[:, 0]).mean())
    per_sample_db = snr_db - 10 * np.log10(_CONFIG.frame_length * _CONFIG.num_rx_antennas)
    errors: list[list[float] | None] = []
    for repeat in range(_REPEATS):
        range_m, velocity_mps = (rng.uniform(1, 7) * _CONFIG.range_bin_m, rng.uniform(-2, 2) * _CONFIG.velocity_bin_mps)
        rcs_dbsm = rcs_for_snr_db(_CONFIG, DEMO.scene, range_m, beam_w * _CONFIG.num_carriers, per_sample_db)
        echoes = EchoSimulator(
            _CONFIG, (Target(range_m, velocity_mps, angle_deg, rcs_dbsm),), DEMO.scene, seed + repeat
        ).receive(frames)
        found = estimate_frame(_CONFIG, frames[:, 0], echoes[:, 0]).detections
        errors.append([found[0].range_m - range_m, found[0].velocity_mps - velocity_mps] if found else None)
    return errors


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    snrs_db, draws = list(range(20, 41, 10 if quick else 5)), 4 if quick else 25
    work = [{"snr_db": snr_db, "seed": trial_seed(seed + snr_db, draw)} for snr_db in snrs_db for draw in range(draws)]
    results, rows = runner.map(crb_trial, work, "crb"), []
    for index, snr_db in enumerate(snrs_db):
        errors = np.array([each for result in results[index * draws : (index + 1) * draws] for each in result if each])
        row: Row = {"snr_db": snr_db, "targets": draws * _REPEATS, "missed": draws * _REPEATS - len(errors)}
        for axis, (name, (_, bin_size, length)) in enumerate(_AXES.items()):
            row |= columns(name, bootstrap(errors[:, axis] ** 2, lambda values: np.sqrt(values.mean())))
            row[f"{name}_bound"] = bin_size * bound_bins(snr_db, length)
        rows.append(row)
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(10, 4)
    for axes, (name, (label, _, _)) in zip(figure.subplots(1, 2), _AXES.items(), strict=True):
        draw_curve(axes, rows, "snr_db", name, label="Estimator", marker="o")
        draw_curve(
            axes,
            rows,
            "snr_db",
            f"{name}_bound",
            label="Cram\N{LATIN SMALL LETTER E WITH ACUTE}r-Rao bound",
            color="k",
            linestyle="--",
        )
        axes.set(yscale="log", xlabel="Echo energy over noise (dB)", ylabel=label)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.legend()
    figure.suptitle(
        f"{rows[0]['targets']} targets off the grid at each point; {sum(row['missed'] for row in rows)} missed in all",
        fontsize=10,
    )
    return figure


def findings(rows: list[Row]) -> list[str]:
    ratios = {name: [row[name] / row[f"{name}_bound"] for row in rows] for name in _AXES}
    return [f"{name}: {min(each):.2f} to {max(each):.2f} times the bound" for name, each in ratios.items()]
