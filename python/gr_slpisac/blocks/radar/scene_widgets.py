"""The Qt widgets of the top view and the spectrogram."""

import math
from collections import deque
from typing import Any

import numpy as np
from PyQt5 import QtCore
from scipy import ndimage

from gr_slpisac.arrays import Array, finite_numbers, to_db
from gr_slpisac.blocks.core.messages import detections_of, fields_of, vector_of
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.blocks.radar.live_widget import LiveWidget, pyqtgraph

_PIXELS, _TRAIL_POINTS, _COLUMNS = 160, 40, 200
_LOOK_COLOUR = "#ff66cc"


def _on_floor(range_m: float, angle_deg: float) -> tuple[float, float]:
    return range_m * math.sin(math.radians(angle_deg)), range_m * math.cos(math.radians(angle_deg))


class TopViewWidget(LiveWidget):
    """The room from above, with the array at the origin. Whatever has no angle is left out."""

    def _build(self) -> None:
        self.plot.setLabels(bottom="Along the array (m)", left="Ahead (m)")
        self.plot.setAspectLocked()
        self._reach_m = 0.0
        self._trails: dict[int, deque[tuple[float, float]]] = {}
        self._trail_points = pyqtgraph.ScatterPlotItem(size=4, pen=None, brush="#ff7f50")
        self.plot.addItem(self._trail_points, ignoreBounds=True)
        self.looks = pyqtgraph.PlotCurveItem(pen=pyqtgraph.mkPen(_LOOK_COLOUR, width=3), connect="pairs")
        self._look_label = pyqtgraph.TextItem(color=_LOOK_COLOUR, fill=(0, 0, 0, 150), anchor=(0.5, 0))
        for item in (self.looks, self._look_label):
            self.plot.addItem(item, ignoreBounds=True)
        self._set_reach(self._max_range_m)
        self.setMinimumSize(480, 300)

    def _set_reach(self, reach_m: float) -> None:
        if reach_m != self._reach_m:
            self._reach_m = reach_m
            self.plot.setRange(xRange=(-reach_m, reach_m), yRange=(0, reach_m), padding=0)

    def _show_top_view(self, message: Any) -> None:
        power = vector_of(message, "top_view")
        axes = fields_of(pmt.car(message), "top_view", "angles_deg", "range_bin_m")
        level_db = to_db(power.reshape(len(axes["angles_deg"]), -1) / max(power.max(), 1e-30))
        self._set_reach(reach_m := self._max_range_m or (level_db.shape[1] - 1) * axes["range_bin_m"])
        ahead_m, along_m = (np.mgrid[0:_PIXELS, -_PIXELS:_PIXELS] + 0.5) * reach_m / _PIXELS
        rows = np.interp(np.degrees(np.arctan2(along_m, ahead_m)), axes["angles_deg"], np.arange(len(level_db)))
        places = [rows, np.hypot(along_m, ahead_m) / axes["range_bin_m"]]
        self._image.setImage(ndimage.map_coordinates(level_db, places, order=1, cval=-400), autoLevels=False)
        self._image.setRect(QtCore.QRectF(-reach_m, 0, 2 * reach_m, reach_m))

    def _show_detections(self, message: Any) -> None:
        detections = [each for each in detections_of(message)[1] if not math.isnan(each.angle_deg)]
        self._mark_detections(detections, [_on_floor(each.range_m, each.angle_deg) for each in detections])

    def _show_report(self, message: Any) -> None:
        angles_deg = np.ravel(fields_of(message, "report", "look_angle_deg")["look_angle_deg"]).tolist()
        ends = np.array([_on_floor(reach_m, each) for each in angles_deg for reach_m in (0, self._reach_m)])
        self.looks.setData(*ends.T)
        self._look_label.setText(f"look {angles_deg[0]:.1f}\N{DEGREE SIGN}")
        self._look_label.setPos(*ends[1])

    def _show_tracks(self, message: Any) -> None:
        tracks = [
            each for each in fields_of(message, "tracks", "tracks")["tracks"] if not math.isnan(each["angle_deg"])
        ]
        places = [_on_floor(each["range_m"], each["angle_deg"]) for each in tracks]
        self._trails = {
            each["identity"]: self._trails.get(each["identity"], deque(maxlen=_TRAIL_POINTS)) for each in tracks
        }
        for each, place in zip(tracks, places, strict=True):
            self._trails[each["identity"]].append(place)
        points = [point for trail in self._trails.values() for point in trail]
        self._trail_points.setData([x for x, _ in points], [y for _, y in points])
        self._mark_tracks(places, [f"#{each['identity']} {each['velocity_mps']:+.1f} m/s" for each in tracks])


class SpectrogramWidget(LiveWidget):
    """Columns run to the left as they age. Its entry in `newest` is a list, so that no column is lost."""

    def _build(self) -> None:
        self.plot.setLabels(bottom="Time (s)", left="Velocity (m/s, positive recedes)")
        self._columns: deque[Array] = deque(maxlen=_COLUMNS)
        self.setMinimumSize(380, 260)

    def _show_spectrum(self, messages: list[Any]) -> None:
        axis = None
        for message in messages:
            with self._tolerating("the spectrum message is ignored"):
                axis = self._add_column(message)
        if axis:
            self._draw(axis)

    def _add_column(self, message: Any) -> dict[str, Any]:
        column = finite_numbers("a spectrum", vector_of(message, "spectrum")).real
        axis = fields_of(pmt.car(message), "spectrum", "first_velocity_mps", "velocity_bin_mps", "column_period_s")
        if self._columns and len(column) != len(self._columns[0]):
            self._columns.clear()
        self._columns.append(column)
        return axis

    def _draw(self, axis: dict[str, Any]) -> None:
        level_db, step_mps, period_s = np.array(self._columns).T, axis["velocity_bin_mps"], axis["column_period_s"]
        lowest_mps, span_s = axis["first_velocity_mps"] - step_mps / 2, period_s * len(self._columns)
        self._image.setImage(level_db - level_db.max(), autoLevels=False)
        self._image.setRect(QtCore.QRectF(-span_s, lowest_mps, span_s, step_mps * len(level_db)))
        self.plot.setRange(
            xRange=(-period_s * _COLUMNS, 0), yRange=(lowest_mps, lowest_mps + step_mps * len(level_db)), padding=0
        )
