"""Giving every symbol of a hard frame a waveform that meets its margins, or comes as near as it can."""

import time

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.allotment import allot, power_costs
from gr_slpisac.design.alm.frame_search import MET, FrameSearch
from gr_slpisac.design.alm.max_margin import QUICK, THOROUGH, Schedule, raise_margins
from gr_slpisac.design.backend import SymbolResults
from gr_slpisac.design.scaling import Constraints

# The share of the best margin that is spent on ISL when the target is out of reach: see `_affordable_margin`.
_SPENT_SCALE, _LEAST_SPENT, _MOST_SPENT = 0.034, 0.05, 0.2
_REPAIR_CAP = 0.1
_THOROUGH_JOBS, _WEAK_BAND = 16, 0.03
_NEARLY_MET, _TRIES_WHEN_NEAR = 0.985, 3
_MOST_ALLOTMENTS = 2
_GAIN_STEP = 0.8
# Of the weakest user's margin with all the power to itself. The best margin is about 0.3 of that.
_MODEST_SHARE = 0.2


def secure_margins(search: FrameSearch) -> None:
    """Meet every margin, after lowering or giving up the users who are at fault; else hold the best common one."""
    started_s, allotted = time.perf_counter(), allot(search.constraints)
    # This is set-up, which a short deadline would leave no steps after.
    search.give_up_s += time.perf_counter() - started_s
    if allotted is not search.constraints:
        search.begin_again(allotted)
    if search.constraints.outer_cell.any():
        _secure_cells(search)
        return
    for _ in range(_MOST_ALLOTMENTS):
        _secure_common_margin(search)
        worst = float(search.margin.min())
        if worst >= MET or (allotted := allot(search.constraints, worst)) is search.constraints:
            return
        search.begin_again(allotted)
    _secure_common_margin(search)


def _secure_cells(search: FrameSearch) -> None:
    """A lower QAM margin needs a lower gain, and that is one for the frame, so each try begins again.

    If no gain will do, the array is too small, and the user of the highest order is given up.
    """
    asked = search.constraints
    while not _cells_are_met(search):
        first = min(_GAIN_STEP, float(power_costs(asked)[0].sum()) ** -0.5)
        for share in first * _GAIN_STEP ** np.array([0, 1, 2, 4]):
            search.begin_again(asked.scaled(np.full(asked.shares.shape, share)))
            if _cells_are_met(search):
                _spare_the_others(search, asked, share)
                return
        orders = (asked.outer_cell + 1) * asked.required.any(axis=1)
        if np.count_nonzero(orders) < 2:
            return
        asked = asked.scaled(
            1.0 * (np.arange(orders.size) != np.lexsort((power_costs(asked)[0][0], orders[0]))[-1])[None]
        )
        search.begin_again(asked)


def _spare_the_others(search: FrameSearch, asked: Constraints, share: float) -> None:
    """Everyone's margin is met at this share. Try again with only those at fault lowered."""
    common, allotted = search.constraints, allot(asked, share)
    for constraints in () if allotted is asked else (allotted, common):
        search.begin_again(constraints)
        if _cells_are_met(search):
            return


def _cells_are_met(search: FrameSearch) -> bool:
    for attempt in range(3):
        short = np.flatnonzero(search.margin < MET)
        if not len(short) or (attempt and len(short) > len(search.margin) / 2):
            break
        which, samples = search.scatter(short) if attempt else (short, search.best[short])
        search.repair(which, samples, 1.02, 400)
    return bool(search.margin.min() >= MET)


def _secure_common_margin(search: FrameSearch) -> None:
    if search.give_up_s < np.inf or search.task.options.evaluations:
        _secure_modest_margin(search)
    # With small multipliers, a symbol that cannot be repaired still ends near its best margin. That
    # matters under a deadline, which may leave time for nothing more.
    needy = np.flatnonzero((search.margin < MET) | (search.leakage > search.rule.leakage_limit))
    if len(needy):
        search.repair(needy, search.best[needy], 1.02, 80, multiplier_cap=_REPAIR_CAP)
    short = np.flatnonzero(search.margin < MET)
    if len(short):
        _raise_margins(search, short, search.best[short], QUICK)
    _raise_the_weakest(search)
    if search.margin.min() < MET:
        search.goal = _affordable_margin(search)


def _affordable_margin(search: FrameSearch) -> float:
    """A little under the best margin, since the best leaves no freedom for the radar.

    With narrow PSK sectors or few antennas the margin is a small part of the amplitude that the users could get,
    and more of it must go to free the beam.
    """
    best, required = float(search.margin.min()), search.constraints.required[search.channel]
    relative = max(best, 1e-9) * np.sqrt((required**2).sum() / search.best[0].size)
    return best - float(np.clip(_SPENT_SCALE / np.sqrt(relative), _LEAST_SPENT, _MOST_SPENT)) * abs(best)


def _raise_the_weakest(search: FrameSearch) -> None:
    """The worst OFDM symbol sets the frame's margin, so whichever is the worst must have had a thorough try."""
    tries = np.zeros(len(search.margin), int)
    while (worst := search.margin.min()) < MET:
        # Near the target, more tries may yet reach it.
        may_try = tries < (_TRIES_WHEN_NEAR if worst >= _NEARLY_MET else 1)
        if not may_try[search.margin.argmin()]:
            return
        weakest = np.flatnonzero(may_try & (search.margin < min(MET, worst + _WEAK_BAND * abs(worst) + 1e-9)))
        tries[weakest] += 1
        _raise_margins(search, *search.scatter(weakest, _THOROUGH_JOBS), THOROUGH)


def _secure_modest_margin(search: FrameSearch) -> None:
    """Aiming far beyond reach leaves margins negative for a long time; a modest aim is met at once."""
    constraints = search.constraints
    needed = (constraints.required[search.channel] ** 2).sum(axis=0).max()
    modest = min(_MODEST_SHARE * constraints.sine.mean() * np.sqrt(search.best[0].size / (needed + 1e-300)), MET)
    short = np.flatnonzero(search.margin < modest / 2)
    if len(short):
        search.offer(
            short,
            search.run(short, search.best[short], None, 1.1 * modest, modest, 0, tolerance=np.inf, max_evaluations=60),
        )


def _raise_margins(search: FrameSearch, which: Array, samples: Array, schedule: Schedule) -> None:
    def run(samples: Array, duals: Array, aim: Array, evaluations: int) -> SymbolResults:
        outcome = search.run(
            which, samples, duals, aim, 1.004, 0, pad=0, tolerance=np.inf,
            max_evaluations=evaluations, **schedule.rule,
        )  # fmt: skip
        search.offer(which, outcome)
        return outcome

    rounds = raise_margins(search.constraints, search.channel, search.symbols[which], samples, run, schedule)
    for _ in rounds:
        if search.margin[which].min() >= MET:
            break
