"""Lowering the sidelobes of a hard frame, at the margin that it holds."""

from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.alm.frame_search import FrameSearch
from gr_slpisac.design.backend import SymbolResults

_AIM = 1.002
# The paper's penalty grows from round to round; these are its inverse.
_SEARCH_WEIGHTS = (0.25, 0.25, 0.15, 0.15, 0.1, 0.1, 0.06, 0.06)
_FINAL_WEIGHTS = (0.1, 0.03, 0.01)
_RESTART_WEIGHT = 0.5
# Restarts take turns. Momentum and slow multipliers carry a symbol through the shallow optima in which conjugate
# gradients stop, but those settle more deeply.
_MOMENTUM = {"heavy_ball": True, "step": 1.25, "momentum": 0.9, "dual_rate": 0.03, "multiplier_cap": 1.5}
_RESTART_RULES: tuple[dict[str, Any], ...] = (_MOMENTUM | {"beam_multipliers": True, "beam_rate": 0.01}, {})
ZONE_WEIGHT, _ZONE_ATTEMPTS, _ZONE_EVALUATIONS = 0.27, 4, 1000
_DIM_ZONE_WEIGHT = 0.05
_MOST_ATTEMPTS = 12
_WORTHWHILE_GAIN = 0.5
# The nearer to flat a frame is, the more fruitless restarts it is worth.
_PROMISING, _VERY_PROMISING, _NEARLY_FLAT = 1e-2, 5e-4, 1e-5
_LEVEL_HEADROOM = 1.005
# The smallest change comes first, and wins a tie.
_LEVEL_STEPS = (1, 0.98, 1.02, 0.95, 1.05, 0.9, 1.1, 1.2)
_SENSING_MARGINS = (0.97, 0.93, 0.88, 0.8, 0.7, 0.55, 0.4, 0.2, 0.0, -1.0, -1e3)


def lower_sidelobes(search: FrameSearch) -> None:
    if search.is_finished():
        return
    if search.constraints.has_zone:
        _clear_zone(search)
        _brighten(search)
        search.return_to_record()
        return
    _anneal(search, search.every_symbol, *_search_level(search))
    _persist(search)
    # The set-point follows the OFDM symbols with the most ripple, which may only be in a local optimum. A dim
    # beam takes the least from the users, so a frame that can be flat at all usually can be there.
    lowest = max(_LEVEL_HEADROOM * search.rule.level_floor, 0.5 * search.first_level)
    if not search.is_finished() and search.isl() < _PROMISING and search.level > 1.03 * lowest:
        search.level = lowest
        _anneal(search, search.every_symbol, search.best, search.no_duals(len(search.best)))
        _persist(search)
        search.return_to_record()
    if not search.is_finished() and (before := search.isl()) < _PROMISING:
        _polish(search)
        if search.isl() < _WORTHWHILE_GAIN * before:
            _persist(search)


def _clear_zone(search: FrameSearch) -> None:
    """A zone has multipliers, so more steps are what it needs; then other starts, while they help."""
    for attempt in range(_ZONE_ATTEMPTS):
        before = search.isl()
        which = np.flatnonzero((search.errors() > search.rule.tolerance) | (search.leakage > search.rule.leakage_limit))
        if search.is_finished() or not len(which):
            return
        which, samples = search.scatter(which) if attempt else (which, search.best[which])
        outcome = _descend(
            search, which, samples, None, ZONE_WEIGHT, _ZONE_EVALUATIONS, step=search.rule.step / (attempt + 1.5)
        )
        search.repair(which, outcome.samples, _AIM, 100)
        if attempt and search.isl() > _WORTHWHILE_GAIN * before:
            return


def _persist(search: FrameSearch) -> None:
    """Restart the OFDM symbols with the most ripple for as long as that pays."""
    fruitless = 0
    for attempt in range(_MOST_ATTEMPTS):
        isl = search.isl()
        if search.is_finished() or fruitless > 1 + 3 * (isl < _VERY_PROMISING):
            break
        _restart_most_rippled(search, _RESTART_RULES[attempt % 2])
        if search.isl() < _NEARLY_FLAT and not search.is_finished():
            _polish(search)
        fruitless = fruitless + 1 if search.isl() > _WORTHWHILE_GAIN * isl else 0
    _brighten(search)
    search.return_to_record()


def _polish(search: FrameSearch) -> None:
    """At the edge of feasibility the last decades of ISL come slowly, and the set-point decides them.

    So the OFDM symbols with ripple get one long run at each of several set-points, and the rest follow the best.
    """
    rippled = np.flatnonzero(search.errors() > search.rule.tolerance)
    if not len(rippled):
        return
    levels = np.maximum(search.level * np.array(_LEVEL_STEPS), _LEVEL_HEADROOM * search.rule.level_floor)
    which = np.tile(rippled, len(levels))
    outcome = _run_long(search, which, search.best[which], levels.repeat(len(rippled)))
    errors = np.where(outcome.margin >= search.goal, np.maximum(outcome.ripple, search.rule.tolerance), np.inf)
    chosen = int(errors.reshape(len(levels), -1).sum(axis=1).argmin())
    search.level = float(levels[chosen])
    search.offer(rippled, outcome.select(chosen * len(rippled) + np.arange(len(rippled))))
    if len(rest := np.flatnonzero(search.errors() > search.rule.tolerance)) and not search.is_finished():
        search.offer(rest, _run_long(search, rest, search.best[rest]))
    search.return_to_record()


def _run_long(search: FrameSearch, which: Array, samples: Array, levels: Array | None = None) -> SymbolResults:
    aim = search.goal + (_AIM - 1) / 3 * abs(search.goal)
    changes = {"pad": 0, "max_evaluations": 2000, "update_period": 40}
    return search.run(which, samples, None, aim, search.goal, _FINAL_WEIGHTS[0], levels=levels, **changes)


def _restart_most_rippled(search: FrameSearch, rule: dict[str, Any]) -> None:
    errors = search.errors()
    if search.is_finished() or errors.max() <= search.rule.tolerance:
        return
    which, samples = search.scatter(np.flatnonzero(errors > max(0.1 * errors.max(), search.rule.tolerance)))
    # A flat beam first and the margins after it: the other order tends to leave holes in the beam.
    outcome = _descend(search, which, samples, search.no_duals(len(which)), _RESTART_WEIGHT, 800, **rule)
    if search.isl() > _NEARLY_FLAT:
        _anneal(search, which, outcome.samples, np.asarray(outcome.multipliers) * (_FINAL_WEIGHTS[0] / _RESTART_WEIGHT))
    elif not search.is_finished():
        # The waveforms to beat are polished, so these must be too.
        search.offer(which, _run_long(search, which, outcome.samples))


def _descend(
    search: FrameSearch,
    which: Array,
    samples: Array,
    duals: Array | None,
    weight: float,
    evaluations: int = 200,
    **rule: Any,
) -> SymbolResults:
    aim = search.goal + (_AIM - 1) * abs(search.goal) * (10 if search.constraints.has_zone else 1)
    outcome = search.run(
        which, samples, duals, aim, search.goal, weight, max_evaluations=evaluations, update_period=12, **rule
    )
    search.offer(which, outcome)
    return outcome


def _search_level(search: FrameSearch) -> tuple[Array, Array | None]:
    """Let the beam-power set-point follow the OFDM symbols with the most ripple."""
    active, floor = search.constraints.active, search.rule.level_floor
    samples, duals, previous = search.best, search.no_duals(len(search.best)), _SEARCH_WEIGHTS[0]
    highest = 3 * max(floor, search.constraints.isotropic_level)
    for weight in _SEARCH_WEIGHTS:
        outcome = _descend(search, search.every_symbol, samples, duals * (weight / previous), weight, 120)
        samples, duals, previous = outcome.samples, np.asarray(outcome.multipliers), weight
        if search.is_finished():
            break
        means, errors = outcome.power[..., active].mean(axis=(1, 2)), search.error(outcome.power)
        # The slope of ISL against the level. Flat symbols follow any level, so they have no say.
        pull = (means / search.level - 1 + errors).sum() / max(errors.sum() / (errors.max() + 1e-30), 1)
        step = np.clip(0.5 * pull / np.sqrt(errors.max() + 1e-30), -0.15, 0.15)
        # The paper's illumination multiplier, capped like the others, acts as a higher level.
        search.level = min(
            max(search.level * (1 + step), search.level + _LEVEL_HEADROOM * floor - means.mean()), highest
        )
    return samples, duals * (_FINAL_WEIGHTS[0] / previous)


def _anneal(search: FrameSearch, which: Array, samples: Array, duals: Array | None) -> None:
    """Raise the penalty until the margins hold, and repair what is left."""
    previous = _FINAL_WEIGHTS[0]
    for weight in _FINAL_WEIGHTS:
        if search.is_finished():
            return
        outcome = _descend(search, which, samples, np.asarray(duals) * (weight / previous), weight, 300)
        samples, duals, previous = outcome.samples, outcome.multipliers, weight
    search.repair(which, samples, _AIM, 200)


def _brighten(search: FrameSearch) -> None:
    """Raise the level while the frame is short of illumination and that helps."""
    for _ in range(4):
        if not search.is_dim(search.power):
            return
        mean = search.mean_power(search.power)
        search.level += min(2 * (1.003 * search.rule.level_floor - mean), 0.5 * search.level)
        if search.constraints.has_zone:
            # A zone that is out of reach is nearest with a dim beam, so no brighter waveform would beat the old.
            search.ripple[:] = 1
            outcome = _descend(search, search.every_symbol, search.best, None, _DIM_ZONE_WEIGHT, 300, beam_rate=0)
            search.repair(search.every_symbol, outcome.samples, _AIM, 200)
        else:
            _anneal(search, search.every_symbol, search.best, search.no_duals(len(search.best)))


def hold_isl(search: FrameSearch) -> None:
    """Lower the margin of the symbols that are not flat, until they are."""
    held = search.goal
    floor = search.rule.level_floor
    if not search.is_finished() and not search.constraints.has_zone:
        search.level = max(search.mean_power(search.power), 1.02 * floor, 0.1)
    for share in _SENSING_MARGINS:
        rippled = np.flatnonzero(
            (search.errors() > search.rule.tolerance) | (search.leakage > search.rule.leakage_limit)
        )
        if search.is_finished() or not len(rippled):
            return
        search.goal = min(share * abs(held), held)
        _descend(search, rippled, search.best[rippled], None, _SEARCH_WEIGHTS[0], 2 * search.rule.max_evaluations)
