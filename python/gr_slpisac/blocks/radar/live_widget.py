"""What the Qt widgets share: drawing on a timer, an image with its colour bar, and labelled tracks."""

import atexit
import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from PyQt5 import QtCore, QtWidgets, sip

# isort: split
# pyqtgraph takes whichever Qt is already loaded.
import pyqtgraph

from gr_slpisac.radar import Detection

_REFRESH_MS = 50
# Where a label may stand around its marker, as anchors of its own box; then ever further up.
_ANCHORS = [(-0.25, 1.3), (-0.25, -0.3), (1.25, 1.3), (1.25, -0.3)]
_widgets: weakref.WeakSet[Any] = weakref.WeakSet()


@atexit.register
def _delete_widgets() -> None:
    """PyQt would do so while it walks its table of objects. pyqtgraph then adds to that table, which may crash it."""
    pyqtgraph.cleanup()
    for widget in list(_widgets):
        if not sip.isdeleted(widget):
            sip.delete(widget)


class LiveWidget(QtWidgets.QWidget):
    """Draws whatever is in `newest`, a dictionary of messages that another thread fills, by `_show_<port>`."""

    def __init__(
        self,
        newest: dict[str, Any],
        fail: Callable[[BaseException], None],
        title: str,
        dynamic_range_db: float,
        max_range_m: float,
        tolerating: Callable[[str], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        super().__init__()
        _widgets.add(self)
        self._newest, self._fail, self._max_range_m, self._tolerating = newest, fail, max_range_m, tolerating
        self.canvas = pyqtgraph.GraphicsLayoutWidget()
        self.plot = self.canvas.addPlot(title=title.replace("&", "&amp;").replace("<", "&lt;") or None)
        self._image = pyqtgraph.ImageItem(axisOrder="row-major")
        self._detections = pyqtgraph.ScatterPlotItem(
            symbol="o", size=18, pen=pyqtgraph.mkPen("w", width=1.5), brush=None
        )
        self.reflections = pyqtgraph.ScatterPlotItem(
            symbol="o", size=12, pen=pyqtgraph.mkPen((255, 255, 255, 110), width=1), brush=None
        )
        self._tracks = pyqtgraph.ScatterPlotItem(
            symbol="s", size=26, pen=pyqtgraph.mkPen("#ff7f50", width=1.5), brush=None
        )
        for item in (self._image, self._detections, self.reflections, self._tracks):
            self.plot.addItem(item)
        bar = pyqtgraph.ColorBarItem(
            (-dynamic_range_db, 0),
            colorMap=pyqtgraph.colormap.get("viridis"),
            interactive=False,
            label="dB below the peak",
        )
        bar.setImageItem(self._image, insert_in=self.plot)
        self.labels: list[Any] = []
        self._layout = QtWidgets.QHBoxLayout(self)
        self._layout.addWidget(self.canvas, stretch=1)
        self._build()
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(_REFRESH_MS)

    def _build(self) -> None:
        """Add what this kind of widget has of its own."""

    def refresh(self) -> None:
        """Draw what has arrived since the last time."""
        try:
            for port in list(self._newest):
                with self._tolerating(f"the {port} message is ignored"):
                    getattr(self, f"_show_{port}")(self._newest.pop(port))
        except Exception as cause:
            # An exception that reaches Qt aborts the process.
            self._fail(cause)

    def _mark_detections(self, detections: Sequence[Detection], places: Sequence[tuple[float, float]]) -> None:
        """A reflection's ring is small and dim."""
        for rings, are_reflections in ((self._detections, False), (self.reflections, True)):
            own = [
                place for each, place in zip(detections, places, strict=True) if each.is_multipath == are_reflections
            ]
            rings.setData([x for x, _ in own], [y for _, y in own])

    def _mark_tracks(self, places: Sequence[tuple[float, float]], texts: Sequence[str]) -> None:
        """Each label takes the first spot around its marker that is in view, and free of the others."""
        self._tracks.setData([x for x, _ in places], [y for _, y in places])
        while len(self.labels) < len(places):
            self.labels.append(pyqtgraph.TextItem(color="w", fill=(0, 0, 0, 150)))
            self.plot.addItem(self.labels[-1], ignoreBounds=True)
        for index, label in enumerate(self.labels):
            label.setVisible(index < len(places))
        view, taken = self.plot.vb.sceneBoundingRect(), list[Any]()
        anchors = [(x, y + math.copysign(1.05 * ring, y)) for ring in range(len(places) + 1) for x, y in _ANCHORS]
        for label, place, text in zip(self.labels, places, texts, strict=False):
            label.setText(text)
            label.setPos(*place)
            size, at = label.textItem.boundingRect(), self.plot.vb.mapViewToScene(QtCore.QPointF(*place))
            boxes = [size.translated(at.x() - x * size.width(), at.y() - y * size.height()) for x, y in anchors]
            faults = [2 * any(map(box.intersects, taken)) + (not view.contains(box)) for box in boxes]
            label.setAnchor(anchors[best := faults.index(min(faults))])
            taken.append(boxes[best])
