"""Pictures of maps, constellations and spectrograms. They need no screen."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.figure import Figure
from scipy import ndimage

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.files import atomic_path
from gr_slpisac.radar import Detection, Estimate, MicroDoppler, RangeDopplerMap
from gr_slpisac.radar.maps.passive import DelayDoppler
from gr_slpisac.waveform import psk_points
from gr_slpisac.waveform.constellation import Constellation

FilePath = str | os.PathLike[str]

_RANGE_LABEL = "Range (m)"
_VELOCITY_LABEL = "Velocity (m/s, positive recedes)"
_LEVEL_LABEL = "dB below the peak"
_RING = {"s": 170, "facecolors": "none", "edgecolors": "white", "linewidths": 1.3}
# White with a dark edge can be read on every colour of a map.
_LABEL = {"color": "white", "fontsize": 9, "path_effects": [patheffects.withStroke(linewidth=2, foreground="black")]}
_COMPARISON_COLUMNS = 3
# More rows than this do not fit in a panel.
_MOST_TABLE_ROWS = 14


def new_figure(width_in: float, height_in: float) -> Figure:
    return Figure(figsize=(width_in, height_in), constrained_layout=True)


def save_figure(figure: Figure, path: FilePath) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


def floor_db_of(relative_db: Array) -> float:
    """The bottom of a colour scale: down to the noise, in whole tens."""
    return float(np.clip(10 * np.floor(np.median(relative_db) / 10), -100, -20))


def _ring(axes: Any, detections: Sequence[Detection], heights: Sequence[float]) -> None:
    """Ring each at its range and this height. A reflection's ring is dim."""
    places = np.column_stack([[each.range_m for each in detections], heights])
    is_reflection = np.array([each.is_multipath for each in detections], bool)
    axes.scatter(*places[~is_reflection].T, label="target", **_RING)
    if is_reflection.any():
        axes.scatter(*places[is_reflection].T, label="reflection", **_RING, alpha=0.5, linestyles="dotted")


def draw_map(axes: Any, radar_map: RangeDopplerMap, detections: Sequence[Detection], floor_db: float) -> Any:
    image = axes.imshow(
        radar_map.relative_db,
        origin="lower",
        extent=radar_map.extent,
        aspect="auto",
        vmin=floor_db,
        vmax=0,
        interpolation="nearest",
    )
    _ring(axes, detections, [each.velocity_mps for each in detections])
    for index, span_m in enumerate(sorted(radar_map.clean_ranges_m, key=lambda span: span[0] - span[1])):
        axes.vlines(span_m, *radar_map.extent[2:], colors="white", linestyles="dashed", linewidths=1.2)
        if not index:
            place = {"xy": (span_m[1], radar_map.extent[3]), "xytext": (-4, -4), "textcoords": "offset points"}
            axes.annotate("clean zone", **place, ha="right", va="top", **_LABEL)
    axes.set(xlabel=_RANGE_LABEL, ylabel=_VELOCITY_LABEL, xlim=radar_map.extent[:2], ylim=radar_map.extent[2:])
    return image


def draw_boundaries(axes: Any, kind: Constellation) -> None:
    line = {"color": "0.75", "linewidth": 0.8, "zorder": 0}
    if kind.qam_order:
        for place in 2 * kind.unit_distance * np.arange(-kind.outer_cell, kind.outer_cell + 1):
            axes.axhline(place, **line)
            axes.axvline(place, **line)
    else:
        for boundary in psk_points(kind.psk_order) * np.exp(1j * kind.half_angle_rad):
            axes.plot([0, 5 * boundary.real], [0, 5 * boundary.imag], **line)


def draw_loopback(
    path: FilePath,
    panels: Sequence[tuple[str, RangeDopplerMap, Sequence[Detection]]],
    constellations: Sequence[Array],
    psk_order: int | Sequence[Constellation],
) -> None:
    """Maps side by side, with their detections ringed, above each user's received points.

    `psk_order` may be each user's constellation instead.
    """
    kinds = [Constellation(psk_order)] * len(constellations) if isinstance(psk_order, int) else psk_order
    figure = new_figure(11, 7)
    top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2))
    map_axes = top.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, radar_map, detections) in zip(map_axes, panels, strict=True):
        image = draw_map(axes, radar_map, detections, floor_db_of(panels[0][1].relative_db))
        axes.set_title(title)
        axes.label_outer()
    top.colorbar(image, ax=map_axes, label=_LEVEL_LABEL)

    shown = constellations[:8]
    for user, (axes, points) in enumerate(zip(bottom.subplots(1, len(shown), squeeze=False)[0], shown, strict=True)):
        scaled = points / (kinds[user].estimate_gain(points) + 1e-300) if len(points) else points
        draw_boundaries(axes, kinds[user])
        axes.scatter(scaled.real, scaled.imag, s=4, alpha=0.6)
        axes.set(
            title=f"User {user}, {kinds[user]}",
            xlim=(-2.5, 2.5),
            ylim=(-2.5, 2.5),
            aspect="equal",
            xlabel="I",
            ylabel="" if user else "Q",
        )
    save_figure(figure, path)


def draw_comparison(
    path: FilePath,
    panels: Sequence[tuple[str, RangeDopplerMap, Sequence[Detection]]],
    places: Sequence[tuple[float, float]],
    names: Sequence[str] = (),
    scores: Sequence[Sequence[str]] = (),
) -> None:
    """Maps of one scene on one scale, around the last one's zone, with a cross at each true echo.

    Args:
        path: The picture's file.
        panels: Each one's title, map and detections.
        places: Each echo's range in metres and velocity in metres per second.
        names: Each echo's label.
        scores: The rows of a table that follows the maps, its headings first.
    """
    last = panels[-1][1]
    ranges_m, velocities_mps = np.reshape(places, (-1, 2)).T
    # The view takes in the echoes, and some of what lies beyond the zone.
    farthest_m = min(2 * max(last.zone_m, ranges_m.max(initial=0)), last.extent[1])
    fastest_mps = min(max(2 * np.abs(velocities_mps).max(initial=0), 10 * last.velocity_bin_mps), last.extent[3])
    floor_db = floor_db_of(np.median(last.relative_db, axis=0).min())

    num_rows = len(panels) // _COMPARISON_COLUMNS + 1
    figure = new_figure(14, 4 * num_rows)
    grid = figure.subplots(num_rows, _COMPARISON_COLUMNS).ravel()
    for index, (title, radar_map, detections) in enumerate(panels):
        axes = grid[index]
        image = draw_map(axes, radar_map, detections, floor_db)
        axes.scatter(ranges_m, velocities_mps, marker="+", s=36, color="red", linewidths=1)
        for name, place in zip(names, places, strict=False):
            axes.annotate(name, place, xytext=(0, 13), textcoords="offset points", ha="center", **_LABEL)
        axes.set(title=title, xlim=(last.extent[0], farthest_m), ylim=(-fastest_mps, fastest_mps))
        if index % _COMPARISON_COLUMNS:
            axes.set_ylabel("")
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    if 0 < len(scores) <= _MOST_TABLE_ROWS:
        table = grid[len(panels)].table(scores, cellLoc="center", bbox=(0, 0, 1, 1), edges="horizontal")
        table.auto_set_font_size(False)
        table.set_fontsize(8)
    figure.colorbar(image, ax=grid, label=_LEVEL_LABEL, aspect=40, pad=0.02)
    figure.suptitle("The first frame. Crosses are the true echoes; rings are what one CFAR rule finds.", fontsize=11)
    save_figure(figure, path)


def draw_look_map(path: FilePath, title: str, radar_map: RangeDopplerMap, detections: Sequence[Detection]) -> None:
    """One look's range-Doppler map, with the detections ringed."""
    figure = new_figure(9, 4.8)
    axes = figure.subplots()
    image = draw_map(axes, radar_map, detections, floor_db_of(radar_map.relative_db))
    axes.set_title(title)
    figure.colorbar(image, label=_LEVEL_LABEL)
    save_figure(figure, path)


def draw_radar_maps(path: FilePath, estimate: Estimate, max_range_m: float = 0.0) -> None:
    """Range-Doppler beside range-angle, with the detections ringed. If `max_range_m` is not 0, they end there."""
    figure = new_figure(12, 4.8)
    radar_map = estimate.range_doppler
    detections = estimate.detections
    left, right = figure.subplots(1, 2)
    floor_db = floor_db_of(radar_map.relative_db)
    image = draw_map(left, radar_map, detections, floor_db)
    left.set_title("Range-Doppler, each cell at its strongest angle")
    angles_deg, power = estimate.range_angle()
    right.pcolormesh(
        radar_map.ranges_m, angles_deg, to_db(power) - to_db(power.max()), vmin=floor_db, vmax=0, shading="nearest"
    )
    _ring(right, detections, [each.angle_deg for each in detections])
    if any(each.is_multipath for each in detections):
        right.legend(loc="upper right", facecolor="black", labelcolor="white", labelspacing=1, borderpad=0.8)
    right.set(
        xlabel=_RANGE_LABEL,
        ylabel="Angle (degrees)",
        title="Range-angle, each cell at its strongest velocity",
        ylim=(-90, 90),
    )
    if 0 < max_range_m < radar_map.extent[1]:
        for axes in (left, right):
            axes.set_xlim(radar_map.extent[0], max_range_m)
    figure.colorbar(image, ax=[left, right], label=_LEVEL_LABEL)
    save_figure(figure, path)


def draw_spectrogram(path: FilePath, spectrogram: MicroDoppler, columns: Sequence[Array]) -> None:
    figure = new_figure(9, 4)
    axes = figure.subplots()
    level_db = to_db(np.transpose(columns))
    level_db -= level_db.max()
    times_s = (np.arange(len(columns)) + spectrogram.length / spectrogram.hop / 2) * spectrogram.column_period_s
    mesh = axes.pcolormesh(
        times_s, spectrogram.velocities_mps, level_db, vmin=floor_db_of(level_db), vmax=0, shading="nearest"
    )
    axes.set(xlabel="Time (s)", ylabel=_VELOCITY_LABEL, title="Micro-Doppler")
    figure.colorbar(mesh, label=_LEVEL_LABEL)
    save_figure(figure, path)


def draw_passive(
    path: FilePath,
    maps: Sequence[DelayDoppler],
    times_s: Array,
    shown: int,
    pauses_s: Sequence[tuple[float, float]] = (),
) -> None:
    """One of a user's delay-Doppler maps, beside the spectrogram of them all.

    Args:
        path: The picture's file.
        maps: In the order of time.
        times_s: (maps,), the middle of each.
        shown: The index of the one to draw.
        pauses_s: The start and the end of each time without estimates, which is grey.
    """
    figure = new_figure(12, 4.6)
    one = maps[shown]
    left, right = figure.subplots(1, 2, sharey=True, gridspec_kw={"width_ratios": (2, 3)})
    columns = [_column_at(one.dopplers_hz, each) for each in maps]
    top_db = float(to_db(one.power.max()))
    scale = {"vmin": top_db + floor_db_of(to_db(one.power) - top_db), "vmax": top_db, "shading": "nearest"}
    left.pcolormesh(1e9 * one.delays_s, one.dopplers_hz, to_db(one.power), **scale)
    left.set(
        xlabel="Delay after the direct path (ns)",
        ylabel="Doppler shift (Hz, positive approaches)",
        title=f"At {times_s[shown]:.2f} s",
    )
    edges_s, owners = _column_edges_s(times_s, pauses_s)
    levels_db = np.where(owners < 0, np.nan, to_db(np.transpose(columns))[:, owners])
    edges_hz = np.append(one.dopplers_hz, one.dopplers_hz[-1] + one.doppler_step_hz) - one.doppler_step_hz / 2
    mesh = right.pcolormesh(edges_s, edges_hz, levels_db, **scale | {"shading": "flat"})
    right.set(facecolor="0.8", xlabel="Time (s)", title="Spectrogram, each shift at its strongest delay")
    figure.colorbar(mesh, ax=[left, right], label="dB against the static paths")
    save_figure(figure, path)


def _column_at(dopplers_hz: Array, one: DelayDoppler) -> Array:
    """Each shift's strongest delay, with NaN beyond what this map's estimates can show."""
    own_powers = one.power.max(axis=1)
    # A map with finer rows may have its peak between two of these.
    rows_in_one = max(int((dopplers_hz[1] - dopplers_hz[0]) / one.doppler_step_hz), 1)
    powers = np.interp(dopplers_hz, one.dopplers_hz, ndimage.maximum_filter1d(own_powers, rows_in_one))
    reach_hz = one.doppler_step_hz * (len(one.power) / 2 + 1)
    return np.where(np.abs(dopplers_hz) <= reach_hz, powers, np.nan)


def _column_edges_s(times_s: Array, pauses_s: Sequence[tuple[float, float]]) -> tuple[Array, Array]:
    """The edges of a spectrogram's cells, and each cell's map; -1 for a pause."""
    edges_s = [times_s[0]]
    owners = []
    pause_after = {int(np.searchsorted(times_s, pause_s[0])) - 1: pause_s for pause_s in pauses_s}
    for index, halfway_s in enumerate((times_s[:-1] + times_s[1:]) / 2):
        edges_s += pause_after.get(index, [halfway_s])
        owners += [index, -1] if index in pause_after else [index]
    # The outer cells reach as far outward as inward. A lone map's reaches back to the first estimate.
    edges_s[0] = 2 * times_s[0] - edges_s[1] if len(times_s) > 1 else 0.0
    edges_s.append(2 * times_s[-1] - edges_s[-1])
    return np.array(edges_s), np.array([*owners, len(times_s) - 1])
