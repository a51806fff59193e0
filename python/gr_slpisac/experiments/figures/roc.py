"""Detection of the weak target beside the strong one."""

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.experiments.figures import sensing
from gr_slpisac.experiments.figures.common import distinct, draw_curve, infeasible_note, style, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import trial_seed
from gr_slpisac.plots import new_figure
from gr_slpisac.sim.noise import complex_noise, generator

_STRONG_DBSM, _WEAK_DBSM = 20, (-20, -10, 0)
# The paper does not say. This puts the weakest target 7 dB above the noise, where a ROC has something to show.
_STRONG_SNR_DB = 20
_REPEATS = 100
_THRESHOLDS_DB = np.arange(-30, 60, 0.25)
_FALSE_ALARMS = np.logspace(-4, 0, 13)


def roc_trial(seed: int) -> Row:
    """For each curve and threshold: the share of empty cells over it, and of the weak target's."""
    beams, met = sensing.beams(seed)
    rng = generator(seed, "roc")
    noise = complex_noise(rng, (_REPEATS, *sensing.SHAPE))
    strong = 10 ** (_STRONG_SNR_DB / 20) * sensing.echo_phases(*sensing.STRONG_BINS)
    weak = np.exp(2j * np.pi * rng.random((_REPEATS, 1, 1))) * sensing.echo_phases(*sensing.WEAK_BINS)
    empty = np.ones(sensing.SHAPE, bool)
    empty[sensing.STRONG_BINS[::-1]] = False

    def exceeding(power: np.ndarray) -> list[float]:
        ordered = np.sort(power.ravel()) * sensing.SHAPE[1] / sensing.SHAPE[0]
        return (1 - np.searchsorted(ordered, 10 ** (_THRESHOLDS_DB / 10)) / len(ordered)).round(7).tolist()

    result: Row = {}
    for curve, beam in beams.items():
        amplitudes = [0] + [10 ** ((_STRONG_SNR_DB + rcs - _STRONG_DBSM) / 20) for rcs in _WEAK_DBSM]
        without, *with_weak = (
            sensing.dft_map(sensing.filtered(curve, beam, strong + each * weak, noise)) for each in amplitudes
        )
        detected = [exceeding(power[:, sensing.WEAK_BINS[1], sensing.WEAK_BINS[0]]) for power in with_weak]
        result[curve] = {"met": met[curve], "false": exceeding(without[:, empty]), "detected": detected}
    return result


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    draws = 8 if quick else 200
    results = runner.map(roc_trial, [{"seed": trial_seed(seed, draw)} for draw in range(draws)], "roc")
    rows = []
    for curve in sensing.CURVES:
        own = [result[curve] for result in results]
        counts = {"draws": draws, "infeasible": sum(not each["met"] for each in own)}
        for index, rcs_dbsm in enumerate(_WEAK_DBSM):
            for false_alarms in _FALSE_ALARMS:
                # Each draw has its own threshold for this rate, as a CFAR detector would find.
                detected = [np.interp(-false_alarms, -np.array(each["false"]), each["detected"][index]) for each in own]
                point = {"method": curve, "weak_rcs_dbsm": rcs_dbsm, "false_alarm_probability": float(false_alarms)}
                rows.append({**point, **columns("detection_probability", bootstrap(detected)), **counts})
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(12, 4.2)
    panels = figure.subplots(1, len(_WEAK_DBSM), sharey=True)
    for axes, rcs_dbsm in zip(panels, _WEAK_DBSM, strict=True):
        for curve in distinct(rows, "method"):
            draw_curve(
                axes,
                where(rows, method=curve, weak_rcs_dbsm=rcs_dbsm),
                "false_alarm_probability",
                "detection_probability",
                **style(curve),
            )
        axes.set(xscale="log", xlabel="False-alarm probability", title=f"{rcs_dbsm} dBsm beside {_STRONG_DBSM} dBsm")
    panels[0].set_ylabel("Detection probability")
    panels[0].legend(fontsize=8)
    figure.suptitle(infeasible_note(rows), fontsize=10)
    return figure


def findings(rows: list[Row]) -> list[str]:
    chosen = where(rows, weak_rcs_dbsm=_WEAK_DBSM[0], false_alarm_probability=float(_FALSE_ALARMS[6]))
    return [
        f"{row['method']}: detects {row['detection_probability']:.2f} at -20 dBsm and a false-alarm rate of 0.01"
        for row in chosen
    ]
