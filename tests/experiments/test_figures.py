"""Each figure's whole path, on fewer draws than even --quick takes."""

import importlib

import numpy as np
import pytest

from gr_slpisac.experiments import Runner
from gr_slpisac.experiments.figures import PAPER_FIGURES
from gr_slpisac.experiments.figures.common import column, distinct, where
from gr_slpisac.files import write_csv
from gr_slpisac.plots import save_figure
from support import needs_kernel

pytestmark = needs_kernel
SHORTER = {
    "objectives": {"frame.num_symbols": 2},
    "isl": {"frame.num_symbols": 2},
    "runtime": {"frame.num_symbols": 2, "goal.snr_target_db": 0},
}


class FirstDrawOnly(Runner):
    """Runs one draw of each point, and gives its result for all."""

    def map(self, function, trials, label="", alone=False):
        points = [
            repr({key: value for key, value in each.items() if key not in ("seed", "trial", "traced")})
            for each in trials
        ]
        results = {point: function(**trials[points.index(point)]) for point in dict.fromkeys(points)}
        return [results[point] for point in points]


def ambiguity_holds(rows):
    peaks = where(rows, delay_bin=0, doppler_bin=0)
    return (
        column(peaks, "level_db") == pytest.approx([0] * 4, abs=1e-9)
        and peaks[0]["isl_db"] < -40 < -5 < peaks[2]["isl_db"]
    )


def isl_holds(rows):
    ours = where(rows, method="alm-rcg", num_users=4)
    return ours[0]["isl_db"] > -40 > -100 > ours[-1]["isl_db"] and ours[0]["infeasible"] > ours[-1]["infeasible"]


def roc_holds(rows):
    # A steady target 7.1 dB above the noise is found 64% of the time at a false-alarm rate of 1%.
    found = {
        row["method"]: row["detection_probability"]
        for row in where(rows, weak_rcs_dbsm=-20, false_alarm_probability=0.01)
    }
    return found["zadoff-chu"] == pytest.approx(0.64, abs=0.15) and found["alm-rcg"] > 0.45 > found["reciprocal"]


def rmse_holds(rows):
    best = where(rows, method="zadoff-chu", snr_db=5)[0]
    bound_m = 1.249 * np.sqrt(6 / (512 * 10**0.5)) / (2 * np.pi)
    return (
        best["range_rmse_m"] == pytest.approx(bound_m, rel=0.4)
        and where(rows, method="comm-only", snr_db=5)[0]["range_rmse_m"] > 1
    )


def runtime_holds(rows):
    return all(row["median_s"] > 0 and (row["peak_mb"] > 0) == ("NumPy" in row["solver"]) for row in rows)


def tradeoff_holds(rows):
    shares = column(where(rows, priority="communication"), "feasible_share")
    return (shares[0], shares[-1]) == (1, 0) and max(column(where(rows, priority="sensing"), "isl_db")) <= -100


def objectives_holds(rows):
    ours, paper, linear, _ = (where(rows, design=name, panel="equal peak power") for name in distinct(rows, "design"))
    rates, isls_db = column(ours, "expected_error_rate"), (ours[0]["isl_db"], linear[0]["isl_db"])
    return rates == sorted(rates) and rates[-1] < paper[-1]["expected_error_rate"] and isls_db[0] < -40 < isls_db[1]


def zone_holds(rows):
    return all(row["share_met"] == 1 for row in rows) and 0 < rows[-1]["loss_db"] - rows[-2]["loss_db"] < 3


@pytest.mark.parametrize("name", [*PAPER_FIGURES, "objectives", "zone"])
def test_a_figure_is_measured_drawn_and_sensible(name, tmp_path, monkeypatch):
    figure = importlib.import_module(f"gr_slpisac.experiments.figures.{name}")
    if name in SHORTER:
        monkeypatch.setattr(figure, "PAPER", figure.PAPER.changed(SHORTER[name]))
    rows = figure.measure(FirstDrawOnly(), quick=True, seed=0)
    write_csv(tmp_path / "rows.csv", rows)
    save_figure(figure.draw(rows), tmp_path / "figure.png")
    assert figure.findings(rows) and globals()[f"{name}_holds"](rows)
