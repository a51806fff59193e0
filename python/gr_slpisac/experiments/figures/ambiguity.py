"""The ambiguity functions of the paper's four waveforms, for one channel draw."""

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.arrays import squared_magnitude, to_db
from gr_slpisac.design import ambiguity, beam_power, design
from gr_slpisac.experiments.figures.common import PAPER, STYLES, column, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import draw_problem, trial_seed
from gr_slpisac.plots import new_figure

_METHODS = ("alm-rcg", "mm-admm", "comm-only", "zadoff-chu")
_FLOOR_DB = -140


def ambiguity_trial(method: str, seed: int) -> list[Row]:
    problem = draw_problem(PAPER, trial_seed(seed, 0))
    frame = design(problem, PAPER.changed({"solver.method": method}).solver)
    level_db = np.fft.fftshift(to_db(squared_magnitude(ambiguity(beam_power(problem, frame.samples)))))
    achieved = {"method": method, "isl_db": frame.report.isl_db, "margin_ratio": frame.report.margin_ratio}
    rows, columns = level_db.shape
    return [
        {**achieved, "doppler_bin": row - rows // 2, "delay_bin": place - columns // 2, "level_db": float(level)}
        for (row, place), level in np.ndenumerate(level_db)
    ]


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    results = runner.map(ambiguity_trial, [{"method": method, "seed": seed} for method in _METHODS], "ambiguity")
    return [row for rows in results for row in rows]


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(10, 6.5)
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, method in zip(grid.flat, _METHODS, strict=True):
        own = where(rows, method=method)
        cells = (
            np.reshape(column(own, name), (PAPER.frame.num_symbols, -1))
            for name in ("delay_bin", "doppler_bin", "level_db")
        )
        mesh = axes.pcolormesh(*cells, vmin=_FLOOR_DB, vmax=0, shading="nearest")
        margin = "no data" if method == "zadoff-chu" else f"margin {own[0]['margin_ratio']:.2f}"
        axes.set(
            title=f"{STYLES[method][0]}\nISL {own[0]['isl_db']:.0f} dB, {margin}",
            xlabel="Delay bin",
            ylabel="Doppler bin",
        )
        axes.label_outer()
    figure.colorbar(mesh, ax=grid, label="20 log10 |ambiguity| (dB)")
    return figure


def findings(rows: list[Row]) -> list[str]:
    return [f"{method}: ISL {where(rows, method=method)[0]['isl_db']:.1f} dB" for method in _METHODS]
