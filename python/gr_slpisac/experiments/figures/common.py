"""The paper's setting, and how its curves are drawn."""

from collections.abc import Sequence
from typing import Any

from gr_slpisac.design import SolverOptions
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.scenario import Scenario

PAPER = Scenario(solver=SolverOptions(isl_db=-100))
STYLES = {
    "alm-rcg": ("ALM-RCG", "C3", "o"),
    "mm-admm": ("MM-ADMM (reconstruction)", "C0", "s"),
    "comm-only": ("Communication only", "C2", "^"),
    "zadoff-chu": ("Zadoff-Chu", "k", "x"),
    "reciprocal": ("Reciprocal filter", "C1", "d"),
    "zero-forcing": ("Zero forcing", "C4", "v"),
}


def where(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def column(rows: Sequence[Row], name: str) -> list[Any]:
    return [row[name] for row in rows]


def distinct(rows: Sequence[Row], name: str) -> list[Any]:
    return list(dict.fromkeys(column(rows, name)))


def renamed(rows: Sequence[Row]) -> list[Row]:
    """A sweep's rows, with each dotted key cut to its last part."""
    return [{key.split(".")[-1]: value for key, value in row.items()} for row in rows]


def style(method: str) -> dict[str, Any]:
    return dict(zip(("label", "color", "marker"), STYLES[method], strict=True))


def draw_curve(axes: Any, rows: Sequence[Row], x: str, y: str, **line: Any) -> None:
    """A line, shaded over its confidence interval if the rows have one."""
    (drawn,) = axes.plot(column(rows, x), column(rows, y), **{"markersize": 4, "linewidth": 1.3, **line})
    if f"{y}_low" in rows[0]:
        axes.fill_between(
            column(rows, x),
            column(rows, f"{y}_low"),
            column(rows, f"{y}_high"),
            color=drawn.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    axes.grid(True, alpha=0.3)


def infeasible_note(rows: Sequence[Row]) -> str:
    """For rows that each say how many of the method's draws missed a constraint."""
    counts = {method: where(rows, method=method)[0] for method in ("alm-rcg", "mm-admm")}
    parts = [f"{row['infeasible']} for {STYLES[method][0].split()[0]}" for method, row in counts.items()]
    return f"{counts['alm-rcg']['draws']} channel draws, all included; constraints were missed in {' and '.join(parts)}"
