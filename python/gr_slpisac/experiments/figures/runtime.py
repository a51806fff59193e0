"""Time and peak memory against users and subcarriers."""

import time
import tracemalloc

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.design import SolverOptions, design_frames
from gr_slpisac.design.alm.native_backend import kernel_variants
from gr_slpisac.experiments.figures.common import PAPER, distinct, draw_curve, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import draw_problem, trial_seed
from gr_slpisac.plots import new_figure

_SOLVERS = {
    "MM-ADMM, NumPy": ({"method": "mm-admm"}, "C0", "s"),
    "ALM-RCG, NumPy": ({"backend": "numpy"}, "C3", "o"),
    "ALM-RCG, kernel": ({"backend": "native"}, "C5", "*"),
}
_AXES = {"num_users": "Users", "num_carriers": "Subcarriers"}
_TRACED_DRAWS = 2


def runtime_trial(parameter: str, value: int, solver: str, seed: int, traced: bool) -> Row:
    # Power grows with the subcarriers, so that each one's share, and the problem's difficulty, stay the same.
    growth = value / PAPER.frame.num_carriers if parameter == "num_carriers" else 1
    powers = {
        "frame.tx_power_w": PAPER.frame.tx_power_w * growth,
        "goal.illumination_w": PAPER.goal.illumination_w * growth,
    }
    problem = draw_problem(PAPER.changed({f"frame.{parameter}": value, **powers}), seed)
    options = SolverOptions(**_SOLVERS[solver][0])  # type: ignore[arg-type]
    started_s = time.perf_counter()
    report = design_frames(problem, options).reports[0]
    result = {"seconds": time.perf_counter() - started_s, "met": report.constraints_met, "isl_db": report.isl_db}
    # Tracing slows the solver, so it has a run of its own. It cannot see the kernel's memory.
    if traced and options.backend != "native":
        tracemalloc.start()
        design_frames(problem, options)
        result["peak_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return result


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    values = {"num_users": [1, 3] if quick else [1, 2, 3, 4], "num_carriers": [16, 32] if quick else [16, 32, 64, 128]}
    solvers, draws = list(_SOLVERS)[: 3 if kernel_variants() else 2], 2 if quick else 12
    points = [
        {"parameter": name, "value": value, "solver": solver}
        for name in values
        for value in values[name]
        for solver in solvers
    ]
    work = [
        {**point, "seed": trial_seed(seed, draw), "traced": draw < _TRACED_DRAWS - quick}
        for point in points
        for draw in range(draws)
    ]
    results, rows = runner.map(runtime_trial, work, "runtime", alone=True), []
    for index, point in enumerate(points):
        own = results[index * draws : (index + 1) * draws]
        seconds = [each["seconds"] for each in own]
        rows.append(
            {
                **point,
                **columns("median_s", bootstrap(seconds, np.median)),
                **columns("mean_s", bootstrap(seconds)),
                "peak_mb": max((each["peak_mb"] for each in own if "peak_mb" in each), default=np.nan),
                "isl_db": float(np.mean([each["isl_db"] for each in own])),
                "draws": draws,
                "infeasible": sum(not each["met"] for each in own),
            }
        )
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(13, 7)
    grid = figure.subplots(2, 3)
    quantities = {"median_s": "Median time (s)", "mean_s": "Mean time (s)", "peak_mb": "Peak NumPy memory (MB)"}
    for panels, (parameter, name) in zip(grid, _AXES.items(), strict=True):
        for axes, (quantity, label) in zip(panels, quantities.items(), strict=True):
            for solver in distinct(rows, "solver"):
                own = where(rows, parameter=parameter, solver=solver)
                draw_curve(
                    axes, own, "value", quantity, label=solver, color=_SOLVERS[solver][1], marker=_SOLVERS[solver][2]
                )
            ticks = where(rows, parameter=parameter, solver="ALM-RCG, NumPy")
            axes.set(
                yscale="linear" if quantity == "peak_mb" else "log",
                ylabel=label,
                xlabel=f"{name} (infeasible draws of {ticks[0]['draws']})",
            )
            axes.set_xticks(
                [row["value"] for row in ticks], [f"{row['value']}\n({row['infeasible']})" for row in ticks]
            )
    grid[0, 0].legend(fontsize=8)
    return figure


def findings(rows: list[Row]) -> list[str]:
    baseline, lines = where(rows, solver="MM-ADMM, NumPy"), []
    for solver in distinct(rows, "solver")[1:]:
        for quantity in ("median_s", "mean_s"):
            ratios = [
                slow[quantity] / fast[quantity] for slow, fast in zip(baseline, where(rows, solver=solver), strict=True)
            ]
            lines.append(
                f"{solver}: {min(ratios):.2f} to {max(ratios):.1f} times as fast as MM-ADMM, "
                f"by the {quantity[:-2]} time"
            )
    return lines
