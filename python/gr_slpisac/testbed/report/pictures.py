"""The report's pictures. Methods share each scale, and each has one colour throughout."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac import plots
from gr_slpisac.arrays import to_db
from gr_slpisac.radar import Detection, RangeDopplerMap
from gr_slpisac.testbed.results import ExperimentResult, MethodResult

_WIDTH_IN = 11
# A map shows at least so many range bins, and at least a room.
_LEAST_BINS = 20
_ROOM_M = 30.0
# A window's main lobe reaches so far before a range of 0.
_BINS_BEFORE_ZERO = 2
# Under this, a level is only the rounding of single precision.
_LOWEST_DB = -140.0
_MOST_COLUMNS = 3
_MOST_USERS_DRAWN = 8


def _shown_bins(result: ExperimentResult) -> int:
    config = result.scenario.frame
    ranges_m = [each.range_m for method in result.methods for each in method.detections]
    reach_m = max([_ROOM_M, *(1.5 * range_m for range_m in ranges_m)])
    return min(max(round(reach_m / config.range_bin_m), _LEAST_BINS), config.num_carriers - _BINS_BEFORE_ZERO)


def _mapped(result: ExperimentResult) -> list[tuple[int, MethodResult, RangeDopplerMap]]:
    """Each method that has a map, with its place among all."""
    return [(index, method, method.look_map) for index, method in enumerate(result.methods) if method.look_map]


def maps(result: ExperimentResult) -> Figure | None:
    """Each method's map toward the look."""
    mapped = _mapped(result)
    if not mapped:
        return None
    bins = _shown_bins(result)
    columns = min(len(mapped), _MOST_COLUMNS)
    rows = -(-len(mapped) // columns)
    figure = plots.new_figure(_WIDTH_IN, 4.2 * rows)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    floor_db = min(plots.floor_db_of(radar_map.relative_db) for _, _, radar_map in mapped)
    for axes, (_, method, radar_map) in zip(grid, mapped, strict=False):
        image = plots.draw_map(axes, radar_map, method.map_detections, floor_db)
        for each in method.detections:
            axes.scatter(each.range_m, each.velocity_mps, marker="+", s=50, linewidths=1.2, **_target_style(each))
        axes.set_xlim(radar_map.extent[0], (bins - 0.5) * radar_map.range_bin_m)
        axes.set_title(_plain(method.name))
    for axes in grid[len(mapped) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=grid, label="dB below the peak")
    return figure


def _target_style(target: Detection) -> dict[str, Any]:
    return {"color": "red", "alpha": 0.35 if target.is_multipath else 1.0}


def range_cuts(result: ExperimentResult) -> Figure | None:
    """Each map's row through its strongest echo."""
    mapped = _mapped(result)
    if not mapped:
        return None
    bins = np.arange(-_BINS_BEFORE_ZERO, _shown_bins(result))
    figure = plots.new_figure(_WIDTH_IN, 3.4)
    axes = figure.subplots()
    for index, method, radar_map in mapped:
        row = radar_map.relative_db[radar_map.power.max(axis=1).argmax()]
        axes.plot(bins * radar_map.range_bin_m, row[bins], ".-", **_style(index, method))
    for each in result.detections:
        axes.axvline(each.range_m, linewidth=0.8, linestyle="dotted", **_target_style(each))
    _finish(axes, "Range (m)", "dB below the peak")
    return figure


def constellations(result: ExperimentResult) -> Figure:
    """A row for each method, and a column for each user."""
    users = min(result.scenario.frame.num_users, _MOST_USERS_DRAWN)
    panels = [(index, method, user) for index, method in enumerate(result.methods) for user in method.users[:users]]
    # With few users, the methods stand side by side.
    columns = len(panels) if len(panels) <= 4 else users if users > 1 else 4
    rows = -(-len(panels) // columns)
    side_in = min(_WIDTH_IN / columns, 4)
    figure = plots.new_figure(side_in * columns, (side_in + 0.3) * rows)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (index, method, user) in zip(grid, panels, strict=False):
        plots.draw_boundaries(axes, user.constellation)
        axes.scatter(user.points.real, user.points.imag, s=1.5, color=f"C{index}", linewidths=0)
        reach = 1.6 if user.constellation.qam_order else 2.2
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="I", ylabel="Q")
        axes.set_title(f"{_plain(method.name)}\nuser {user.user}, {user.scheme}", fontsize=10)
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    return figure


def spectra(result: ExperimentResult) -> Figure:
    """As sent, beside as heard on the radar's channels."""
    rate_mhz = result.scenario.frame.sample_rate_hz / 1e6
    figure = plots.new_figure(_WIDTH_IN, 3.4)
    for side, (axes, title) in enumerate(zip(figure.subplots(1, 2), ("Sent", "Heard by the radar"), strict=True)):
        top_db = max(to_db(method.spectra[side].max()) for method in result.methods)
        for index, method in enumerate(result.methods):
            power = method.spectra[side]
            frequencies_mhz = np.fft.fftshift(np.fft.fftfreq(len(power), 1 / rate_mhz))
            axes.plot(frequencies_mhz, to_db(power) - top_db, linewidth=1, **_style(index, method))
        axes.set_title(title)
        _finish(axes, "From the carrier (MHz)", "dB below the highest")
    return figure


def sidelobes(result: ExperimentResult) -> Figure:
    """Toward the look, at each delay."""
    config = result.scenario.frame
    bins = np.arange(config.num_carriers // 2 + 1)
    figure = plots.new_figure(_WIDTH_IN, 3.4)
    axes = figure.subplots()
    for index, method in enumerate(result.methods):
        levels_db = np.maximum(method.sidelobes_db[bins], _LOWEST_DB)
        axes.plot(bins * config.range_bin_m, levels_db, linewidth=1, **_style(index, method))
    _finish(axes, "From the echo (m)", "dB below the main lobe")
    return figure


def _style(index: int, method: MethodResult) -> dict[str, str]:
    return {"color": f"C{index}", "label": _plain(method.name)}


def _plain(name: str) -> str:
    """Matplotlib reads dollars as mathematics, and leaves a leading underscore out of a legend."""
    escaped = name.replace("$", r"\$")
    return f" {escaped}" if name.startswith("_") else escaped


def _finish(axes: Any, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    axes.legend()
