"""What a clean zone costs the users. Zones are this project's extension, not the paper's."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.design import SolverOptions, design_frames
from gr_slpisac.experiments.figures.common import PAPER, draw_curve, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import draw_problem, trial_seed
from gr_slpisac.plots import new_figure

# Antennas, and the users that they serve.
_ARRAYS = {2: 1, 4: 2, 6: 4}
_SETTING = {"frame.num_carriers": 128, "frame.tx_power_w": 40, "goal.illumination_w": 32}
_OPTIONS = SolverOptions(objective="error-rate", isl_db=-50, zone_db=-66)


def zone_trial(seed: int, antennas: int, zone_bins: int) -> dict[str, Any]:
    """A zone of 0 bins stands for the paper's one flat direction."""
    scenario = PAPER.changed({**_SETTING, "frame.num_antennas": antennas, "frame.num_users": _ARRAYS[antennas]})
    report = design_frames(draw_problem(scenario, seed).replace(zone_bins=zone_bins or None), _OPTIONS).reports[0]
    return {"snr_db": float(np.mean(np.maximum(report.user_snr_db, -20))), "is_met": report.status == "met"}


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    draws, sizes = (2, (0, 2, 6)) if quick else (40, (0, 1, 2, 4, 6, 8, 10, 12, 16, 20))
    rows = []
    for antennas, users in _ARRAYS.items():
        work = [
            {"seed": trial_seed(seed, draw), "antennas": antennas, "zone_bins": size}
            for size in sizes
            for draw in range(draws)
        ]
        results = runner.map(zone_trial, work, "zone")
        snr_db, is_met = (
            np.reshape([each[name] for each in results], (len(sizes), draws)) for name in ("snr_db", "is_met")
        )
        for size, own_db, met in zip(sizes, snr_db, is_met, strict=True):
            figures = columns("snr_db", bootstrap(own_db, np.median)) | columns(
                "loss_db", bootstrap(snr_db[0] - own_db, np.median)
            )
            rows.append(
                {
                    "antennas": antennas,
                    "users": users,
                    "zone_bins": size,
                    "draws": draws,
                    "share_met": float(met.mean()),
                    **figures,
                }
            )
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(12, 4)
    labels = {
        "snr_db": "Users' effective SNR, median (dB)",
        "loss_db": "Loss against one flat direction (dB)",
        "share_met": "Share of draws that reach the level",
    }
    panels = figure.subplots(1, len(labels))
    for axes, (quantity, label) in zip(panels, labels.items(), strict=True):
        for (antennas, users), marker in zip(_ARRAYS.items(), "os^", strict=True):
            name = f"{antennas} antennas, {users} user{'s' * (users > 1)}"
            draw_curve(axes, where(rows, antennas=antennas), "zone_bins", quantity, label=name, marker=marker)
        axes.set(xlabel="Zone (range bins; 0 is one flat direction)", ylabel=label)
    panels[0].legend()
    panels[2].set_ylim(0, 1.05)
    figure.suptitle(
        f"A zone of {_OPTIONS.zone_db:g} dB from every angle, on 128 subcarriers, for the lowest error rate; "
        f"{rows[0]['draws']} channel draws, all included",
        fontsize=10,
    )
    return figure


def findings(rows: list[Row]) -> list[str]:
    return [
        f"{antennas} antennas: "
        + ", ".join(
            f"{row['zone_bins']} bins cost {row['loss_db']:.1f} dB" for row in where(rows, antennas=antennas)[1:]
        )
        for antennas in _ARRAYS
    ]
