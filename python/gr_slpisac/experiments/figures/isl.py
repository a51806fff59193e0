"""ISL against the number of antennas, for several numbers of users."""

from matplotlib.figure import Figure

from gr_slpisac.experiments.figures.common import PAPER, STYLES, distinct, draw_curve, renamed, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.sweeping import Row, sweep
from gr_slpisac.plots import new_figure

_LINES = {"alm-rcg": {"linestyle": "-", "marker": "o"}, "mm-admm": {"linestyle": "--", "marker": "s"}}


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    vary: dict[str, list[object]] = {
        "solver.method": [*_LINES],
        "frame.num_users": [2, 4] if quick else [2, 3, 4],
        "frame.num_antennas": [4, 6, 8] if quick else [4, 5, 6, 7, 8, 10],
    }
    return renamed(sweep(PAPER.changed({"seed": seed}), vary, 3 if quick else 40, runner, "isl"))


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 4.4)
    left, right = figure.subplots(1, 2)
    for index, users in enumerate(distinct(rows, "num_users")):
        for method, line in _LINES.items():
            own, label = (where(rows, method=method, num_users=users), f"{STYLES[method][0].split()[0]}, {users} users")
            draw_curve(left, own, "num_antennas", "isl_db", color=f"C{index}", label=label, **line)
            draw_curve(right, own, "num_antennas", "feasible_share", color=f"C{index}", label=label, **line)
    left.set(xlabel="Antennas", ylabel="Normalised ISL, mean of dB", title="All draws; both solvers stop at -100 dB")
    right.set(
        xlabel="Antennas",
        ylabel="Share of draws",
        title=f"Every constraint met ({rows[0]['trials']} draws a point)",
        ylim=(-0.03, 1.03),
    )
    right.legend(fontsize=8)
    return figure


def findings(rows: list[Row]) -> list[str]:
    return [
        f"{method}, {users} users: "
        + ", ".join(
            f"{row['isl_db']:.0f} dB at {row['num_antennas']} ({row['infeasible']} infeasible)"
            for row in where(rows, method=method, num_users=users)
        )
        for method in _LINES
        for users in distinct(rows, "num_users")
    ]
