"""Both objectives and the linear baselines: symbol errors against the channel's error, and against the ISL."""

from typing import Any

from matplotlib.figure import Figure

from gr_slpisac.experiments.figures.common import PAPER, draw_curve, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.sweeping import Row, sweep
from gr_slpisac.plots import new_figure

_ISL_DB = -40
# About the peak of a constant-modulus frame after interpolation, so that those keep about their power.
_PEAK_DB = 7.0
_DESIGNS: dict[str, tuple[dict[str, Any], str, str]] = {
    "Lowest error rate": ({"solver.objective": "error-rate"}, "C3", "o"),
    "Margin at 10 dB (the paper's)": ({}, "C0", "s"),
    "Zero forcing": ({"solver.method": "zero-forcing"}, "C4", "v"),
    "Regularised, with a radar beam": ({"solver.method": "rzf-radar"}, "C2", "^"),
}
_PANELS = {
    "equal mean power": ("channel_error_db", "Channel error (dB)", f"Equal mean power; ISL asked: {_ISL_DB} dB"),
    "equal peak power": ("channel_error_db", "Channel error (dB)", "Equal peak after interpolation"),
    "isl": ("isl_db", "Normalised ISL reached, mean of dB", "Equal mean power, exact channel"),
}


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    errors_db = {"goal.channel_error_db": [*range(-40, -5, 15 if quick else 5)]}
    rows = []
    for name, (changes, _, _) in _DESIGNS.items():
        # A linear precoder has the ISL that it has.
        isls_db = [_ISL_DB] if "solver.method" in changes else [*range(-10, -75, -30 if quick else -10)]
        panels: tuple[tuple[dict[str, Any], dict[str, Any]], ...] = (
            ({}, errors_db),
            ({"solver.amplifier_peak_db": _PEAK_DB}, errors_db),
            ({}, {"solver.isl_db": isls_db}),
        )
        for panel, (more, vary) in zip(_PANELS, panels, strict=True):
            scenario = PAPER.changed({"seed": seed, "solver.isl_db": _ISL_DB, **changes, **more})
            for row in sweep(scenario, vary, 3 if quick else 100, runner, "objectives"):
                asked = {
                    "channel_error_db": row.pop("goal.channel_error_db", ""),
                    "asked_isl_db": row.pop("solver.isl_db", _ISL_DB),
                }
                rows.append({"design": name, "panel": panel, **asked, **row})
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(13, 4.4)
    panels = figure.subplots(1, len(_PANELS), sharey=True)
    for axes, (panel, (x, label, title)) in zip(panels, _PANELS.items(), strict=True):
        for name, (_, colour, marker) in _DESIGNS.items():
            own = where(rows, design=name, panel=panel)
            draw_curve(axes, own, x, "symbol_error_rate", label=name, color=colour, marker=marker, markersize=6)
        axes.set(xlabel=label, title=title, yscale="log")
    panels[0].set_ylabel("Symbol error rate, counted")
    panels[0].legend(fontsize=9)
    figure.suptitle(f"The paper's setting; the mean of {rows[0]['trials']} channel draws, all included", fontsize=10)
    return figure


def findings(rows: list[Row]) -> list[str]:
    lines = []
    for name in _DESIGNS:
        exact = where(rows, design=name, panel="isl", asked_isl_db=_ISL_DB)[0]
        mean, peak = (where(rows, design=name, panel=panel, channel_error_db=-25)[0] for panel in list(_PANELS)[:2])
        lines.append(
            f"{name}: ISL {exact['isl_db']:.0f} dB, error rate {exact['symbol_error_rate']:.1e}; with -25 dB of "
            f"channel error {mean['symbol_error_rate']:.1e}, and at equal peak {peak['symbol_error_rate']:.1e}"
        )
    return lines
