"""The live display block. Qt is loaded only when one is made."""

import functools
from typing import Any

from gr_slpisac import checks
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.errors import MissingDependencyError

PORTS = ("map", "detections", "tracks", "report", "status")


class RadarDisplay(Block):
    """The range-Doppler map with detections and tracks, beside a status panel. `widget` is the Qt widget.

    The block only keeps the newest message of each port, and the widget draws that on its own timer. So a
    slow screen drops pictures, and never slows the flowgraph.
    """

    def __init__(self, title: str = "", dynamic_range_db: float = 60.0, max_range_m: float = 0.0) -> None:
        super().__init__("Radar Display")
        try:
            from gr_slpisac.blocks.radar.display_widget import RadarWidget
        except ImportError as error:
            raise MissingDependencyError("the display needs Qt: apt install python3-pyqt5 python3-pyqtgraph") from error
        self.newest: dict[str, Any] = {}
        dynamic_range_db = checks.real("dynamic_range_db", dynamic_range_db, positive=True)
        self.widget = RadarWidget(
            self.newest, self.fail, title, dynamic_range_db, checks.real("max_range_m", max_range_m, 0), self.tolerating
        )
        for port in PORTS:
            self.on_message(port, functools.partial(self.newest.__setitem__, port), backlog=RECENT)

    def on_reset(self) -> None:
        self.newest.clear()
