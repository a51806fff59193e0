"""The live display blocks. Qt is loaded only when one is made."""

import functools
import importlib
from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.errors import MissingDependencyError

PORTS = ("map", "detections", "tracks", "report", "status")


class _Display(Block):
    """`widget` is the Qt widget.

    The block only keeps the newest message of each port, and the widget draws that on its own timer. So a
    slow screen drops pictures, and never slows the flowgraph.
    """

    def __init__(
        self, name: str, widget: str, ports: tuple[str, ...], title: str, dynamic_range_db: float, max_range_m: float
    ) -> None:
        super().__init__(name)
        module, kind = widget.split(".")
        try:
            make_widget = getattr(importlib.import_module(f"{__package__}.{module}"), kind)
        except ImportError as error:
            raise MissingDependencyError("the display needs Qt: apt install python3-pyqt5 python3-pyqtgraph") from error
        self.newest: dict[str, Any] = {}
        dynamic_range_db = checks.real("dynamic_range_db", dynamic_range_db, positive=True)
        self.widget = make_widget(
            self.newest, self.fail, title, dynamic_range_db, checks.real("max_range_m", max_range_m, 0), self.tolerating
        )
        for port in ports:
            self.on_message(port, functools.partial(self._keep, port), backlog=RECENT)

    def _keep(self, port: str, message: Any) -> None:
        self.newest[port] = message

    def on_reset(self) -> None:
        self.newest.clear()


class RadarDisplay(_Display):
    """The range-Doppler map with detections and tracks, beside a status panel.

    Message inputs: `map`, `detections`, `tracks`, a precoder's `report`, and any dictionary as `status`.

    Args:
        title: Over the map.
        dynamic_range_db: How far under the peak the colours reach.
        max_range_m: The largest range shown; 0 shows all.
    """

    def __init__(self, title: str = "", dynamic_range_db: float = 60.0, max_range_m: float = 0.0) -> None:
        super().__init__("Radar Display", "display_widget.RadarWidget", PORTS, title, dynamic_range_db, max_range_m)


class TopViewDisplay(_Display):
    """The room from above: a Target Estimator's `top_view`, with `detections` and the trails of `tracks`.

    The looks in a precoder's `report` are drawn as rays.

    Args:
        title: Over the picture.
        dynamic_range_db: How far under the peak the colours reach.
        max_range_m: The largest range shown; 0 shows all.
    """

    def __init__(self, title: str = "", dynamic_range_db: float = 40.0, max_range_m: float = 0.0) -> None:
        ports = ("top_view", "detections", "tracks", "report")
        super().__init__("Top View", "scene_widgets.TopViewWidget", ports, title, dynamic_range_db, max_range_m)


class SpectrogramDisplay(_Display):
    """The last 200 columns from the `spectrum` of a Micro-Doppler or a Channel Sensing block.

    Args:
        title: Over the picture.
        dynamic_range_db: How far under the peak the colours reach.
    """

    def __init__(self, title: str = "", dynamic_range_db: float = 40.0) -> None:
        super().__init__("Spectrogram", "scene_widgets.SpectrogramWidget", ("spectrum",), title, dynamic_range_db, 0)

    def _keep(self, port: str, message: Any) -> None:
        self.newest[port] = [*self.newest.pop(port, [])[-RECENT:], message]
