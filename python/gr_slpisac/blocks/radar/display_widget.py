"""The Qt widget of the live display."""

import math
import time
from typing import Any

from PyQt5 import QtCore, QtWidgets

# isort: split
# pyqtgraph takes whichever Qt is already loaded.
import pyqtgraph

from gr_slpisac.blocks.core.messages import detections_of, fields_of, map_of
from gr_slpisac.blocks.radar.live_widget import LiveWidget
from gr_slpisac.blocks.radar.status import EchoStatus, RadioStatus
from gr_slpisac.design.report import CONSTRAINTS_MET

_RATE_WINDOW_S = 1.0
_REPORT_ROWS = {
    "status": ("Frame", "{}"),
    "isl_db": ("ISL", "{:.1f} dB"),
    "zone_db": ("Zone", "{:.1f} dB"),
    "peak_db": ("Peak", "{:.1f} dB"),
    "symbol_error_rate": ("Expected errors", "{:.1e}"),
    "margin_ratio": ("Worst margin", "{:.2f} of required"),
    "illumination_ratio": ("Illumination", "{:.2f} of required"),
    "snr_target_db": ("SNR target", "{:.1f} dB"),
    "look_angle_deg": ("Look angle", "{:.1f}\N{DEGREE SIGN}"),
    "users_served": ("Users served", "{}"),
}
_STATUS_LABELS = {
    "snr_db": "SNR (dB)",
    "evm_percent": "EVM (%)",
    "frequency_offset_hz": "CFO (Hz)",
    "clock_offset_ppm": "Clock offset (ppm)",
}
_LINK_FIELDS = ("scheme", "delivery", "goodput_bps", "report_age_s", "channel_error_db")
_FIRST_ROWS = ("Calibration", "Radio", "Echoes", "Frame", "Link", "User")
_ZONE_COLOUR = "#ffffff"
_STYLES = {
    None: "",
    True: "color: white; background: #b3261e; padding: 1px",
    False: "color: #0b3d16; background: #c9e7cf; padding: 1px",
}


def _text(form: str, value: Any) -> str:
    return "-" if isinstance(value, float) and not math.isfinite(value) else form.format(value).replace("_", " ")


class RadarWidget(LiveWidget):
    """The range-Doppler map, and the status panel."""

    def _build(self) -> None:
        self._extent: tuple[float, ...] | None = None
        self._counted: tuple[float, int] | None = None
        self._radio = RadioStatus()
        self._echoes = EchoStatus()
        self.rows: dict[str, QtWidgets.QLabel] = {}
        self.plot.setLabels(bottom="Range (m)", left="Velocity (m/s, positive recedes)")
        edge = pyqtgraph.mkPen(_ZONE_COLOUR, width=1.5, style=QtCore.Qt.DashLine)  # type: ignore[attr-defined, unused-ignore]
        # Two, since a zone may wrap around the map's end.
        self.zones = [pyqtgraph.LinearRegionItem(pen=edge, brush=(0, 0, 0, 0), movable=False) for _ in range(2)]
        self._zone_label = pyqtgraph.TextItem("clean zone", color=_ZONE_COLOUR, fill=(0, 0, 0, 150), anchor=(1.05, 0))
        for item in (*self.zones, self._zone_label):
            item.hide()
            self.plot.addItem(item, ignoreBounds=True)

        rows, scroller, panel = QtWidgets.QWidget(), QtWidgets.QScrollArea(), QtWidgets.QGroupBox("Status")
        self._form = QtWidgets.QFormLayout(rows)
        self._form.setVerticalSpacing(2)
        scroller.setWidget(rows)
        scroller.setWidgetResizable(True)
        scroller.setFrameStyle(0)
        QtWidgets.QVBoxLayout(panel).addWidget(scroller)
        panel.setFixedWidth(480)
        self._layout.addWidget(panel)
        self.setMinimumSize(900, 400)

    def _show_map(self, message: Any) -> None:
        radar_map = map_of(message)
        self._image.setImage(radar_map.relative_db, autoLevels=False)
        if radar_map.extent != self._extent:
            left, right, bottom, top = self._extent = radar_map.extent
            self._image.setRect(QtCore.QRectF(left, bottom, right - left, top - bottom))
            self.plot.setRange(xRange=(left, self._max_range_m or right), yRange=(bottom, top), padding=0)
        spans_m = sorted(radar_map.clean_ranges_m, key=lambda span: span[0] - span[1])
        for index, item in enumerate((*self.zones, self._zone_label)):
            item.setVisible(index % 2 < len(spans_m))
        for zone, span_m in zip(self.zones, spans_m, strict=False):
            zone.setRegion(span_m)
        if spans_m:
            self._zone_label.setPos(min(spans_m[0][1], self._max_range_m or math.inf), radar_map.extent[3])

    def _show_detections(self, message: Any) -> None:
        detections = detections_of(message)[1]
        self._mark_detections(detections, [(each.range_m, each.velocity_mps) for each in detections])
        num_reflections = sum(each.is_multipath for each in detections)
        text = str(len(detections) - num_reflections)
        self._set_row("Detections", f"{text}; reflections: {num_reflections}" if num_reflections else text)
        fields = fields_of(message, "detections")
        if fields.get("bursts_judged"):
            self._set_row("Echoes", *self._echoes.line(fields))

    def _show_tracks(self, message: Any) -> None:
        fields = fields_of(message, "tracks", "tracks")
        tracks = fields["tracks"]
        if fields.get("messages_dropped"):
            self._set_row("Not tracked", f"{fields['messages_dropped']} intervals")
        angles = [
            "" if math.isnan(each["angle_deg"]) else f" {each['angle_deg']:.1f}\N{DEGREE SIGN}" for each in tracks
        ]
        self._mark_tracks(
            [(each["range_m"], each["velocity_mps"]) for each in tracks],
            [f"#{each['identity']}{angle}" for each, angle in zip(tracks, angles, strict=True)],
        )

    def _show_report(self, message: Any) -> None:
        report = fields_of(message, "report", "frame")
        # The error-rate objective has no target to hold a margin against.
        unused = ("margin_ratio", "snr_target_db") if report.get("objective") == "error-rate" else ()
        rows = _REPORT_ROWS
        if report.get("envelope") == "peak-limited":
            limit_db = report.get("papr_db", math.inf)
            limit = f"limit {limit_db:g}" if math.isfinite(limit_db) else "no limit"
            rows = rows | {"peak_db": ("Peak", "{:.1f} dB, " + limit)}
        for key, (name, form) in rows.items():
            values = [] if key in unused else report.get(key, [])
            texts = [_text(form, value) for value in (values if isinstance(values, list | tuple) else [values])]
            if set(texts) - {"-"} or name in self.rows or (texts and key == "margin_ratio"):
                self._set_row(name, ", ".join(texts) or "-", values not in CONSTRAINTS_MET if key == "status" else None)
        self._show_links(report)
        now_s = time.monotonic()
        if self._counted is None or report["frame"] < self._counted[1]:
            self._counted = (now_s, report["frame"])
        since_s, first = self._counted
        if now_s - since_s >= _RATE_WINDOW_S:
            self._set_row("Frame rate", f"{(report['frame'] - first) / (now_s - since_s):.0f} per second")
            self._counted = (now_s, report["frame"])

    def _show_links(self, report: dict[str, Any]) -> None:
        troubled = report.get("users_in_trouble", ())
        for user, (scheme, *figures) in enumerate(
            zip(*(report.get(f"user_{name}", ()) for name in _LINK_FIELDS), strict=True)
        ):
            delivery, goodput_bps, age_s, error_db = figures
            text = f"{_text('{:.0%}', delivery)} decoded, {goodput_bps / 1e3:.0f} kbit/s, {scheme}"
            is_heard = not math.isnan(age_s)
            self._set_row(
                f"User {user}", text if is_heard else "not heard from", user in troubled if is_heard else None
            )
            self.rows[f"User {user}"].setToolTip(f"CSI {1e3 * age_s:.0f} ms old, error {error_db:.0f} dB" * is_heard)
        if (complaints := report.get("link_complaints", 0)) or troubled or "Link" in self.rows:
            troubles = ["frames do not arrive"] * bool(troubled) + ["a user was refused; see the log"] * bool(
                complaints
            )
            self._set_row("Link", "; ".join(troubles) or "delivering", bool(troubles))

    def _show_status(self, message: Any) -> None:
        fields = fields_of(message, "status")
        texts = {
            _STATUS_LABELS.get(key, key.replace("_", " ").capitalize()): f"{value:.3g}"
            if isinstance(value, float)
            else str(value)
            for key, value in fields.items()
        }
        if "sequence_errors" not in fields:
            for name, text in texts.items():
                self._set_row(name, text)
            return
        for name, line in self._radio.lines(fields).items():
            self._set_row(name, *line)
        self.rows["Radio"].setToolTip("\n".join(f"{name}: {text}" for name, text in texts.items()))

    def _set_row(self, name: str, text: str, is_trouble: bool | None = None) -> None:
        """A row that is a verdict is green or red."""
        if name not in self.rows:
            self.rows[name] = QtWidgets.QLabel(textFormat=QtCore.Qt.PlainText)  # type: ignore[call-overload, attr-defined, unused-ignore]
            self.rows[name].setWordWrap(True)
            # A panel may be longer than its window, and verdicts say whether the rest can be believed.
            first = sorted(
                (each for each in self.rows if each.split()[0] in _FIRST_ROWS and each != "Frame rate"), key=_order
            )
            self._form.insertRow(first.index(name) if name in first else -1, name, self.rows[name])
        self.rows[name].setText(text)
        if (style := _STYLES[is_trouble]) != self.rows[name].styleSheet():
            self.rows[name].setStyleSheet(style)


def _order(name: str) -> tuple[int, int, str]:
    return _FIRST_ROWS.index(name.split()[0]), len(name), name
