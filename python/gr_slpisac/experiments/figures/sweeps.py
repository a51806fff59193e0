"""The picture of a user's own sweep."""

import math
from typing import Any

from matplotlib.figure import Figure

from gr_slpisac.experiments.figures.common import column, draw_curve
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.plots import new_figure

_QUANTITIES = {
    "isl_db": "Normalised ISL, mean of dB",
    "zone_db": "Level in the zone, mean of dB",
    "symbol_error_rate": "Symbol error rate",
    "feasible_share": "Share with every constraint met",
    "targets_found": "Share of targets found",
}
_LONGEST_LABEL, _GROUP_WIDTH = 36, 0.5


def draw_sweep(rows: list[Row], keys: list[str]) -> Figure:
    """The first key runs along x, and each combination of the others is a curve."""
    quantities = [name for name in _QUANTITIES if name in rows[0]]
    is_numeric = all(isinstance(row[keys[0]], int | float) for row in rows)
    names = list(dict.fromkeys(str(row[keys[0]]) for row in rows))
    figure, curves = new_figure(4 * len(quantities), 4 if is_numeric else 5), dict[tuple[str, ...], list[Row]]()
    for row in rows:
        x = row[keys[0]] if is_numeric else names.index(str(row[keys[0]]))
        curves.setdefault(tuple(str(row[key]) for key in keys[1:]), []).append({**row, "x": x})
    panels = figure.subplots(1, len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        for index, (values, own) in enumerate(curves.items()):
            label = ", ".join(
                f"{key.split('.')[-1]} {_plain(value)}" for key, value in zip(keys[1:], values, strict=True)
            )
            if is_numeric:
                draw_curve(axes, own, "x", quantity, label=label, marker="o")
            else:
                _draw_points(axes, own, quantity, _GROUP_WIDTH * ((index + 0.5) / len(curves) - 0.5), label)
        if not is_numeric:
            axes.set_xticks(range(len(names)), list(map(_plain, names)), rotation=40, ha="right", fontsize=8)
            axes.set_xlim(-0.5, len(names) - 0.5)
        axes.set(xlabel=keys[0], ylabel=_QUANTITIES[quantity])
        _scale_y(axes, quantity, column(rows, quantity))
    if len(keys) > 1:
        panels[0].legend(fontsize=8)
    return figure


def _draw_points(axes: Any, rows: list[Row], quantity: str, shift: float, label: str) -> None:
    """Names have no order, so no line joins them. Bars are the confidence intervals."""
    places = [row["x"] + shift for row in rows]
    (drawn,) = axes.plot(places, column(rows, quantity), "o", label=label)
    if f"{quantity}_low" in rows[0]:
        axes.vlines(places, column(rows, f"{quantity}_low"), column(rows, f"{quantity}_high"), drawn.get_color())
    axes.grid(True, alpha=0.3)


def _scale_y(axes: Any, quantity: str, values: list[float]) -> None:
    if quantity in ("feasible_share", "targets_found"):
        axes.set_ylim(-0.05, 1.05)
    elif quantity == "symbol_error_rate" and min(values) > 0:
        axes.set_yscale("log")
    elif quantity == "symbol_error_rate":
        # A point with no errors stays in view, at 0 under the lowest decade.
        lowest = 10.0 ** math.floor(math.log10(min((value for value in values if value > 0), default=1e-3)))
        axes.set_yscale("symlog", linthresh=lowest)
        axes.set_ylim(-0.1 * lowest, max(3 * max(values), 1.5 * lowest))


def _plain(text: str) -> str:
    # The end of a path or of a method's name says the most.
    short = text if len(text) <= _LONGEST_LABEL else "\N{HORIZONTAL ELLIPSIS}" + text[1 - _LONGEST_LABEL :]
    # Matplotlib would read the text between two dollar signs as mathematics.
    return short.replace("$", r"\$")
