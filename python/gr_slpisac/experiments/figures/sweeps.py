"""The picture of a user's own sweep."""

from matplotlib.figure import Figure

from gr_slpisac.experiments.figures.common import draw_curve
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.plots import new_figure

_QUANTITIES = {
    "isl_db": "Normalised ISL, mean of dB",
    "zone_db": "Level in the zone, mean of dB",
    "symbol_error_rate": "Symbol error rate",
    "feasible_share": "Share with every constraint met",
    "targets_found": "Share of targets found",
}


def draw_sweep(rows: list[Row], keys: list[str]) -> Figure:
    """The first key runs along x, and each combination of the others is a curve."""
    quantities = [name for name in _QUANTITIES if name in rows[0]]
    figure, curves = new_figure(4 * len(quantities), 4), dict[str, list[Row]]()
    is_numeric = all(isinstance(row[keys[0]], int | float) for row in rows)
    for row in rows:
        label = ", ".join(f"{key.split('.')[-1]} {_plain(row[key])}" for key in keys[1:])
        curves.setdefault(label, []).append({**row, "x": row[keys[0]] if is_numeric else _plain(row[keys[0]])})
    panels = figure.subplots(1, len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        for label, own in curves.items():
            draw_curve(axes, own, "x", quantity, label=label, marker="o")
        is_logarithmic = quantity == "symbol_error_rate" and any(row[quantity] > 0 for row in rows)
        axes.set(xlabel=keys[0], ylabel=_QUANTITIES[quantity], yscale="log" if is_logarithmic else "linear")
    if len(keys) > 1:
        panels[0].legend(fontsize=8)
    return figure


def _plain(value: object) -> str:
    # Matplotlib would read the text between two dollar signs as mathematics.
    return str(value).replace("$", r"\$")
