"""Varying any parameters of a scenario."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.design.own_method import is_importable, names_code, source_fingerprint
from gr_slpisac.errors import InputError
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns, proportion
from gr_slpisac.experiments.trials import scenario_trial
from gr_slpisac.scenario import Scenario

Row = dict[str, Any]

MAX_TRIALS = 10**7
# A trial is one frame with a known channel, so these have no part in it.
_WITHOUT_EFFECT = ("frames", "version", "impairments", "link", "radio", "calibration")


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Sequence[Any]],
    trials: int,
    runner: Runner | None = None,
    label: str = "sweep",
) -> list[Row]:
    """Monte-Carlo results over a grid of settings.

    Args:
        scenario: The settings that are not varied.
        vary: The values to try, for each dotted key of the scenario.
        trials: Random frames for each combination of values.
        runner: Runs the trials; by default, on all local cores.
        label: The progress bar's.

    Returns:
        One row for each combination, with its values and its statistics by column name.
    """
    trials = checks.whole("trials", trials, 1)
    limits.check_size("the sweep", trials * math.prod(map(len, vary.values())), MAX_TRIALS)
    for key, values in vary.items():
        if key.split(".")[0] in _WITHOUT_EFFECT:
            raise InputError(f"{key} has no effect on a sweep, whose trials are single frames on a known channel")
        if not len(values):
            raise InputError(f"{key} has no values to sweep")
    points = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    scenarios = [scenario.changed(point) for point in points]
    work: list[dict[str, Any]] = [{"scenario": each, "trial": trial} for each in scenarios for trial in range(trials)]
    own = {
        each.solver.method: source_fingerprint(each.solver.method)
        for each in scenarios
        if names_code(each.solver.method)
    }
    for arguments in work:
        arguments |= {"code": own[method]} if (method := arguments["scenario"].solver.method) in own else {}
    results = (runner or Runner()).map(scenario_trial, work, label, alone=not all(map(is_importable, own)))
    rows = [{**point, **_summarise(results[at * trials : (at + 1) * trials])} for at, point in enumerate(points)]
    # A point without a zone has no level of one, and a table needs the same columns throughout.
    blank = {name: math.nan for row in rows for name in row}
    return [blank | row for row in rows]


def _summarise(results: list[Row]) -> Row:
    """Frames that miss a constraint stay in every figure, and are counted."""

    def values(name: str) -> list[float]:
        return [result[name] for result in results]

    met = int(sum(values("constraints_met")))
    row = {
        "trials": len(results),
        "infeasible": len(results) - met,
        **columns("feasible_share", proportion(met, len(results))),
        **columns("isl_db", bootstrap(values("isl_db"))),
        "median_isl_db": float(np.median(values("isl_db"))),
        **columns("margin_ratio", bootstrap(values("margin_ratio"), np.median)),
        **columns("symbol_error_rate", bootstrap(values("symbol_error_rate"))),
    }
    for name in ("expected_error_rate", "zone_db", "targets_found"):
        row |= columns(name, bootstrap(values(name))) if name in results[0] else {}
    # An amplifier must carry the highest peak, and not the mean.
    row["peak_db"] = max(values("peak_db"))
    return row
