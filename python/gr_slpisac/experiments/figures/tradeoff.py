"""What the SNR target costs: ISL, symbol errors and the share of channels that can support it."""

from matplotlib.figure import Figure

from gr_slpisac.experiments.figures.common import PAPER, distinct, draw_curve, renamed, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.sweeping import Row, sweep
from gr_slpisac.plots import new_figure

_PANELS = {
    "isl_db": "Normalised ISL, mean of dB",
    "symbol_error_rate": "Symbol error rate",
    "feasible_share": "Share with every constraint met",
}


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    vary: dict[str, list[object]] = {
        "solver.priority": ["communication", "sensing"],
        "goal.snr_target_db": [*range(0, 17, 4 if quick else 2)],
    }
    return renamed(sweep(PAPER.changed({"seed": seed}), vary, 8 if quick else 200, runner, "tradeoff"))


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(12, 4)
    panels = figure.subplots(1, len(_PANELS))
    for axes, (quantity, label) in zip(panels, _PANELS.items(), strict=True):
        for priority, marker in zip(distinct(rows, "priority"), "os", strict=True):
            draw_curve(
                axes,
                where(rows, priority=priority),
                "snr_target_db",
                quantity,
                label=f"{priority.capitalize()} first",
                marker=marker,
            )
        axes.set(xlabel="SNR target (dB)", ylabel=label, yscale="log" if quantity == "symbol_error_rate" else "linear")
    panels[0].legend()
    figure.suptitle(f"ALM-RCG on {rows[0]['trials']} channel draws, all included; it stops at -100 dB", fontsize=10)
    return figure


def findings(rows: list[Row]) -> list[str]:
    return [
        f"{row['snr_target_db']} dB: {row['feasible_share']:.0%} feasible, ISL {row['isl_db']:.0f} dB, "
        f"error rate {row['symbol_error_rate']:.1e}"
        for row in where(rows, priority="communication")
    ]
