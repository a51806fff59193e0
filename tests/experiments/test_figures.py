"""Each figure's whole path, on fewer draws than even --quick takes."""

import importlib

import numpy as np
import pytest

from gr_slpisac.design import Problem
from gr_slpisac.experiments import Runner
from gr_slpisac.experiments.figures import PAPER_FIGURES, amplified, amplifier
from gr_slpisac.experiments.figures.common import column, distinct, where
from gr_slpisac.files import write_csv
from gr_slpisac.plots import save_figure
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Constellation, draw_symbols
from support import needs_kernel

pytestmark = needs_kernel
SHORTER = {
    "objectives": {"frame.num_symbols": 2},
    "amplifier": {"frame.num_symbols": 4},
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


def amplifier_holds(rows):
    modulus, ours, plain, clipped = where(rows, condition="Exact CSI", back_off_db=6)
    stale = where(rows, condition="CSI error of -20 dB", back_off_db=6)[1]
    leakages_db = column(where(rows, condition="Exact CSI", design="Zero forcing"), "leakage_db")
    return (
        ours["goodput_bits"] > max(column([modulus, plain, clipped, stale], "goodput_bits"))
        and ours["sidelobes_db"] < -20 < -5 < clipped["sidelobes_db"]
        and ours["leakage_db"] < -30 < plain["leakage_db"]
        and leakages_db == sorted(leakages_db, reverse=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PAPER_FIGURES, "objectives", "zone", "amplifier"])
def test_a_figure_is_measured_drawn_and_sensible(name, tmp_path, monkeypatch):
    figure = importlib.import_module(f"gr_slpisac.experiments.figures.{name}")
    if name in SHORTER:
        monkeypatch.setattr(figure, "PAPER", figure.PAPER.changed(SHORTER[name]))
    rows = figure.measure(FirstDrawOnly(), quick=True, seed=0)
    write_csv(tmp_path / "rows.csv", rows)
    save_figure(figure.draw(rows), tmp_path / "figure.png")
    assert figure.findings(rows) and globals()[f"{name}_holds"](rows)


def test_the_amplifier_compresses_one_tone_by_rapps_law():
    tone = 7 * np.exp(2j * np.pi * 3 * np.arange(16) / 16).reshape(1, 16, 1)
    radiated = amplified.amplify(tone, np.ones(16, bool), saturation_w=2.0, back_off_db=0)
    # At saturation the law halves the square of the power. The tone holds that of all 16 samples.
    assert abs(radiated.spectrum[0, 3, 0]) ** 2 == pytest.approx(16 * 2.0 / np.sqrt(2))
    assert radiated.leakage == pytest.approx(0, abs=1e-12)


def test_the_amplifier_leaks_two_tones_products_beyond_the_sampled_band():
    tones = np.cos(2 * np.pi * 7 * np.arange(16) / 16).reshape(1, 16, 1)
    radiated = amplified.amplify(tones, np.ones(16, bool), saturation_w=1.0, back_off_db=3)
    cosine = np.cos(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    drive = np.sqrt(2 * 10**-0.3) * cosine
    output = drive / (1 + drive**4) ** 0.25
    assert radiated.leakage == pytest.approx(1 - 2 * np.mean(output * cosine) ** 2 / np.mean(output**2), rel=0.01)


@pytest.mark.parametrize(("orders", "snr_db"), [((4, 0), 10), ((8, 0), 15), ((4, 16), 17), ((4, 256), 29)])
def test_goodput_agrees_with_counted_packets_at_any_gain_and_phase(orders, snr_db):
    rng = np.random.default_rng(0)
    kind = Constellation(*orders)
    bits = np.log2(kind.order)
    sent = draw_symbols(rng, (kind,), (1, round(800 / bits), 1))
    channel = np.full((sent.shape[1], 1, 1), 0.01 * np.exp(2j))
    problem = Problem(channel, sent, orders[0], 1e-4 * 10 ** (-snr_db / 10), qam_order=orders[1])
    noisy = sent.ravel() + 10 ** (-snr_db / 20) * complex_noise(rng, (3000, sent.size))
    arrived = (kind.nearest_index(noisy) == kind.nearest_index(sent.ravel())).all(axis=1).mean()
    assert 0.2 < arrived < 0.9
    assert amplified.goodput_bits(problem, channel, sent) / bits == pytest.approx(arrived, abs=0.03)


def test_a_curve_takes_the_best_limit_within_the_mask_if_there_is_one():
    points = [(0, 3, 1.0, -20), (0, 5, 2.0, -10), (6, 3, 3.0, -35), (6, 4, 4.0, -31), (6, 5, 5.0, -29)]
    names = ("back_off_db", "papr_db", "goodput_bits", "leakage_db")
    rows = [{"condition": "", "design": "", **dict(zip(names, point, strict=True))} for point in points]
    assert column(amplifier.curve(rows, "", ""), "papr_db") == [5, 4]
