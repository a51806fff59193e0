"""The weak target's range and velocity errors against its SNR."""

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.experiments.figures import sensing
from gr_slpisac.experiments.figures.common import PAPER, column, draw_curve, infeasible_note, style, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns, crossing
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import trial_seed
from gr_slpisac.plots import new_figure
from gr_slpisac.sim.noise import complex_noise, generator

_STRONG_SNR_DB = 35
_WEAK_SNRS_DB = np.arange(-25, 5.1, 2.5)
_REPEATS = 20
_ZOOMS = (1 / 4, 1 / 32, 1 / 256)
# Above the threshold region, where errors fall smoothly with SNR.
_COMPARED_AT_BINS = 0.04


def _peak_bins(products: Array) -> Array:
    """(repeats, 2): the (delay, Doppler) of each map's highest peak, with the strong target's cell left out."""
    # The strong target sits on the grid, so taking its cell out of the map takes out this projection.
    strong = sensing.echo_phases(*sensing.STRONG_BINS)
    products = products - strong * (products * strong.conj()).mean(axis=(1, 2), keepdims=True)
    doppler, delay = np.unravel_index(
        sensing.dft_map(products).reshape(len(products), -1).argmax(axis=1), sensing.SHAPE
    )
    places, offsets = np.stack([delay, doppler], axis=1).astype(float), np.arange(-4, 5)
    for zoom in _ZOOMS:
        centred = products * sensing.echo_phases(*places.T).conj()
        along, across = (sensing.echo_phases(0, zoom * offsets)[:, :, 0], sensing.echo_phases(zoom * offsets, 0)[:, 0])
        power = squared_magnitude(along.conj() @ centred @ across.conj().T).reshape(len(products), -1)
        places += zoom * offsets[np.stack(np.divmod(power.argmax(axis=1), len(offsets))[::-1], axis=1)]
    return places


def rmse_trial(seed: int) -> Row:
    """For each curve and SNR, the mean squared (delay, Doppler) error in bins."""
    beams, met = sensing.beams(seed)
    rng, periods = generator(seed, "rmse"), np.array(sensing.SHAPE[::-1])
    noise = complex_noise(rng, (_REPEATS, *sensing.SHAPE))
    truth = sensing.WEAK_BINS + rng.uniform(-0.5, 0.5, (_REPEATS, 2))
    strong = 10 ** (_STRONG_SNR_DB / 20) * sensing.echo_phases(*sensing.STRONG_BINS)
    weak = np.exp(2j * np.pi * rng.random((_REPEATS, 1, 1))) * sensing.echo_phases(*truth.T)

    def squared_error(curve: str, snr_db: float) -> list[float]:
        errors = _peak_bins(sensing.filtered(curve, beams[curve], strong + 10 ** (snr_db / 20) * weak, noise)) - truth
        return (((errors + periods / 2) % periods - periods / 2) ** 2).mean(axis=0).tolist()

    return {
        curve: {"met": met[curve], "errors": [squared_error(curve, snr_db) for snr_db in _WEAK_SNRS_DB]}
        for curve in beams
    }


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    draws, rows = 8 if quick else 200, []
    results = runner.map(rmse_trial, [{"seed": trial_seed(seed, draw)} for draw in range(draws)], "rmse")
    for curve in sensing.CURVES:
        errors = np.array([result[curve]["errors"] for result in results]) * np.square(
            [PAPER.frame.range_bin_m, PAPER.frame.velocity_bin_mps]
        )
        counts = {"draws": draws, "infeasible": sum(not result[curve]["met"] for result in results)}
        for index, snr_db in enumerate(_WEAK_SNRS_DB.tolist()):
            row = {"method": curve, "snr_db": snr_db, **counts}
            for axis, name in enumerate(("range_rmse_m", "velocity_rmse_mps")):
                for prefix, centre in (("", np.mean), ("median_", np.median)):
                    row |= columns(
                        prefix + name,
                        bootstrap(errors[:, index, axis], lambda values, centre=centre: np.sqrt(centre(values))),
                    )
            rows.append(row)
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 7.5)
    grid = figure.subplots(2, 2, sharex=True)
    for panels, prefix, title in zip(grid, ("", "median_"), ("Over all draws", "The median draw"), strict=True):
        for axes, name, label in zip(
            panels, ("range_rmse_m", "velocity_rmse_mps"), ("Range RMSE (m)", "Velocity RMSE (m/s)"), strict=True
        ):
            for curve in sensing.CURVES:
                draw_curve(axes, where(rows, method=curve), "snr_db", prefix + name, **style(curve))
            axes.set(
                yscale="log",
                ylabel=label,
                title=title,
                xlabel="The weak target's SNR on a subcarrier (dB)" * bool(prefix),
            )
    grid[1, 0].legend(fontsize=8)
    figure.suptitle(infeasible_note(rows), fontsize=10)
    return figure


def findings(rows: list[Row]) -> list[str]:
    def needed_db(curve: str, name: str) -> str:
        own = where(rows, method=curve)
        snr_db = crossing(column(own, "snr_db"), column(own, name), _COMPARED_AT_BINS * PAPER.frame.range_bin_m)
        return "more than 5 dB" if np.isnan(snr_db) else f"{snr_db:.1f} dB"

    return [
        f"{curve}: a range RMSE of {_COMPARED_AT_BINS} bin takes {needed_db(curve, 'median_range_rmse_m')} "
        f"in the median draw, {needed_db(curve, 'range_rmse_m')} over all"
        for curve in sensing.CURVES
    ]
