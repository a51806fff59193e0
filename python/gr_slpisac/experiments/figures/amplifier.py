"""Goodput, sidelobes and leakage against an amplifier's back-off. The peak limit is this project's extension."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.design import Problem, design_frames
from gr_slpisac.experiments.figures.amplified import PACKET_BYTES, amplify, goodput_bits, sidelobe_level
from gr_slpisac.experiments.figures.common import PAPER, column, distinct, draw_curve, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import draw_problem, trial_seed
from gr_slpisac.plots import new_figure
from gr_slpisac.sim.noise import complex_noise, generator

_SETTING = {
    "frame.num_antennas": 4,
    "frame.num_users": 2,
    "frame.num_carriers": 64,
    "frame.guard_carriers": (6, 5),
    "frame.dc_null": True,
    # Users from 30 to 100 m then span QPSK to 256-QAM.
    "goal.noise_power_w": 1e-11,
    "solver.objective": "error-rate",
    # The amplifier spoils anything lower, so a constant modulus would give up data for nothing.
    "solver.isl_db": -35,
    "solver.leakage_db": -35,
}
# Frames are designed once, for the power at this back-off, which is the middle of the range.
_NOMINAL_BACK_OFF_DB = 6.0
# The most leakage that counts as usable. Without a mask, the amplifier itself could do all the clipping.
_MASK_DB = -30.0
_OURS = "Peak-limited"
_PLAIN = "Zero forcing"
_RIVAL = "Clipped zero forcing"
_DESIGNS: dict[str, tuple[dict[str, Any], str, str]] = {
    "Constant modulus": ({}, "C0", "s"),
    _OURS: ({"solver.envelope": "peak-limited"}, "C3", "o"),
    _PLAIN: ({"solver.method": "zero-forcing"}, "C4", "v"),
    _RIVAL: ({"solver.method": "clipped-zero-forcing"}, "C2", "^"),
}
# The choices of `papr_db`. Clipping meets a limit partly by lowering the power, which the back-off undoes. So only
# low limits make it clip hard.
_LIMITS_DB = {_OURS: (3.0, 4.0, 5.0, 6.0, 7.5, math.inf), _RIVAL: (0.0, 3.0, 6.0, math.inf)}
_QUICK_LIMITS_DB = {_OURS: (5.0,), _RIVAL: (math.inf,)}
_CONDITIONS: dict[str, dict[str, Any]] = {
    "Exact CSI": {},
    "CSI error of -20 dB": {"channel_error_db": -20.0},
    "Zone of 2 bins": {"zone_bins": 2.0},
}
# As (psk_order, qam_order).
_MODULATIONS = ((4, 0), (8, 0), (4, 16), (4, 64), (4, 256))
_QUANTITIES = ("goodput_bits", "sidelobes_db", "leakage_db")


def amplifier_trial(
    seed: int, design: str, condition: str, papr_db: float, back_offs_db: Sequence[float]
) -> list[list[float]]:
    """(back-offs, quantities) on one channel, each with the modulation that gives the highest goodput there."""
    best = [[0.0, math.nan, math.nan] for _ in back_offs_db]
    for psk_order, qam_order in _MODULATIONS:
        orders = {"frame.psk_order": psk_order, "frame.qam_order": qam_order}
        scenario = PAPER.changed({**_SETTING, **_DESIGNS[design][0], **orders})
        problem = draw_problem(scenario, seed).replace(**_CONDITIONS[condition])
        samples = design_frames(problem, dataclasses.replace(scenario.solver, papr_db=papr_db)).samples[0]
        if not np.isfinite(samples).all():
            warnings.warn(f"{design}, {condition}: a frame is not finite, and carries no data", stacklevel=1)
            continue
        channel = _true_channel(problem, seed)
        saturation_w = problem.amplitude**2 * 10 ** (_NOMINAL_BACK_OFF_DB / 10)
        for index, back_off_db in enumerate(back_offs_db):
            radiated = amplify(samples, problem.active_mask, saturation_w, back_off_db)
            goodput = goodput_bits(problem, channel, radiated.spectrum)
            if goodput > best[index][0]:
                best[index] = [goodput, *to_db([sidelobe_level(problem, radiated.spectrum), radiated.leakage]).tolist()]
    return best


def _true_channel(problem: Problem, seed: int) -> Array:
    known = problem.channels[0]
    return known + complex_noise(generator(seed, "channel error"), known.shape) * np.sqrt(problem.error_gains).T


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    draws = 2 if quick else 24
    back_offs_db = (2, 6, 10) if quick else tuple(range(15))
    limits_db = _QUICK_LIMITS_DB if quick else _LIMITS_DB
    rows = []
    for condition in _CONDITIONS:
        for design in _DESIGNS:
            own_limits_db = limits_db.get(design, (math.inf,))
            point = {"design": design, "condition": condition, "back_offs_db": back_offs_db}
            work = [
                {"seed": trial_seed(seed, draw), "papr_db": papr_db, **point}
                for papr_db in own_limits_db
                for draw in range(draws)
            ]
            results = np.reshape(
                runner.map(amplifier_trial, work, "amplifier"), (len(own_limits_db), draws, len(back_offs_db), -1)
            )
            for index, back_off_db in enumerate(back_offs_db):
                place = {"condition": condition, "design": design, "back_off_db": back_off_db, "draws": draws}
                rows += [
                    {**place, "papr_db": papr_db, **_means(own[:, index])}
                    for papr_db, own in zip(own_limits_db, results, strict=True)
                ]
    return rows


def _means(results: Array) -> Row:
    """From (draws, quantities). A draw that delivers nothing counts only toward the goodput."""
    row: Row = {}
    for quantity, values in zip(_QUANTITIES, results.T, strict=True):
        row |= columns(quantity, bootstrap(values[np.isfinite(values)]))
    return row


def _best(rows: Sequence[Row]) -> Row:
    return max(rows, key=lambda row: row["goodput_bits"])


def _within_mask(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row["leakage_db"] <= _MASK_DB]


def curve(rows: Sequence[Row], condition: str, design: str) -> list[Row]:
    """For each back-off, the row of the best `papr_db`: of those within the mask, if there are any."""
    own = where(rows, condition=condition, design=design)
    choices = (where(own, back_off_db=back_off_db) for back_off_db in distinct(own, "back_off_db"))
    return [_best(_within_mask(each) or each) for each in choices]


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(13, 9)
    grid = figure.subplots(len(_QUANTITIES), len(_CONDITIONS), sharex=True)
    for panels, condition in zip(grid.T, _CONDITIONS, strict=True):
        for design, (_, colour, marker) in _DESIGNS.items():
            own = curve(rows, condition, design)
            usable = _within_mask(own)
            # The clipped curve often lies on the plain one, which larger markers keep in sight.
            look = {"color": colour, "marker": marker, "markersize": 8 if design == _PLAIN else 5}
            for axes, quantity in zip(panels, _QUANTITIES, strict=True):
                draw_curve(axes, own, "back_off_db", quantity, markerfacecolor="white", **look)
                axes.plot(column(usable, "back_off_db"), column(usable, quantity), label=design, **look)
        _label(panels, condition)
    grid[0, 1].legend(loc="upper center")
    figure.suptitle(
        f"Through a Rapp amplifier: {_SETTING['frame.num_antennas']} antennas, {_SETTING['frame.num_users']} users, "
        f"uncoded packets of {PACKET_BYTES} bytes; the mean of {rows[0]['draws']} channel draws. "
        "Hollow points leak more than the mask allows.",
        fontsize=10,
    )
    return figure


def _label(panels: Sequence[Any], condition: str) -> None:
    goodput, sidelobes, leakage = panels
    has_zone = "zone_bins" in _CONDITIONS[condition]
    goodput.set(title=condition, ylabel="Goodput per user\n(bits per subcarrier and symbol)", ylim=(0, 6))
    sidelobes.set_ylabel("Radiated level in the zone (dB)" if has_zone else "Radiated ISL (dB)")
    leakage.set(xlabel="Input back-off (dB)", ylabel="Leakage beyond the\nused subcarriers (dB)")
    leakage.axhline(_MASK_DB, color="k", linestyle="dashed", linewidth=1)
    leakage.annotate("mask", (0.02, _MASK_DB), xycoords=leakage.get_yaxis_transform(), va="bottom")


def findings(rows: list[Row]) -> list[str]:
    lines = []
    for condition in _CONDITIONS:
        lines.append(f"{condition}: the highest goodput with at most {_MASK_DB:g} dB of leakage, and with any")
        for design in _DESIGNS:
            own = where(rows, condition=condition, design=design)
            lines.append(f"  {design}: {_described(_within_mask(own))}; {_described(own)}")
    return lines


def _described(rows: Sequence[Row]) -> str:
    if not rows:
        return "none"
    row = _best(rows)
    limit = f", papr_db {row['papr_db']:g}" if row["design"] in _LIMITS_DB else ""
    levels = f"sidelobes {row['sidelobes_db']:.0f} dB, leakage {row['leakage_db']:.0f} dB"
    return f"{row['goodput_bits']:.2f} bits (back-off {row['back_off_db']} dB{limit}, {levels})"
