"""What several kinds of flowgraph share: a scenario's tables as parameters, controls, and the window."""

import dataclasses
import math
from typing import Any

from gr_slpisac.companion.document import Code, Document
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Target

_WINDOW = "self.resize(1280, 800)"
# GNU Radio's constellation sink takes whatever shape it is given.
SQUARE = "self._constellations_win.setFixedSize(440, 350)"
LOWER_LEFT = "1,0,4,1"
_ZONE_BINS = 4
# Where the peak limit's slider starts. Under it the users have little left.
_LOWEST_PAPR_DB = 3.0


def without(settings: Any, *names: str) -> dict[str, Any]:
    """A table's values, but for some."""
    return {
        field.name: getattr(settings, field.name) for field in dataclasses.fields(settings) if field.name not in names
    }


def fading_values(scenario: Scenario) -> dict[str, Any]:
    fading = scenario.fading
    by_default = int(scenario.frame.layout == "bare" and not fading.doppler_hz)
    return without(fading) | {"hold_frames": by_default if fading.hold_frames is None else fading.hold_frames}


def scene_values(scenario: Scenario) -> dict[str, Any]:
    names = {"noise_power_w": "radar_noise_w", "antenna_gain_db": "element_gain_db", "leakage_db": "tx_leakage_db"}
    values = {names.get(name, name): value for name, value in without(scenario.scene).items()}
    return values | {"targets": list(map(_target_entries, scenario.targets)), "seed": scenario.seed}


def _target_entries(target: Target) -> tuple[float, ...]:
    """Its range, velocity, angle and RCS, and as many more as are in use."""
    entries = dataclasses.astuple(target)[:-1]
    while len(entries) > 4 and not entries[-1]:
        entries = entries[:-1]
    return entries


def design_values(scenario: Scenario) -> dict[str, Any]:
    """A precoder's or a Link Transmitter's, but for the noise power."""
    solver = scenario.solver
    values = without(scenario.design_goal, "noise_power_w") | without(solver)
    values |= {"deadline_s": solver.deadline_s or 0, "evaluations": solver.evaluations or 0}
    return values | ({"method": "alm-rcg", "own_method": solver.method} if ":" in solver.method else {})


def estimator_values(scenario: Scenario) -> dict[str, Any]:
    return without(scenario.radar, "filter", "window", "cfar", "cancel_dopplers")


def add_parameter(document: Document, name: str, label: str, value: str | float) -> Code:
    """An option of the script's command line."""
    kind = "str" if isinstance(value, str) else "intx" if isinstance(value, int) else "eng_float"
    document.stock(name, "parameter", type=kind, label=label, value=repr(value))
    return Code(name)


def add_link(document: Document, scenario: Scenario, **changes: Any) -> None:
    endpoint = add_parameter(document, "endpoint", "Feedback endpoint", scenario.link.endpoint)
    document.add("link", "slpisac_link_settings", **without(scenario.link) | {"endpoint": endpoint} | changes)


def add_snippet(document: Document, name: str, section: str, *lines: str) -> None:
    document.stock(name, "snippet", section=section, code="\n".join(lines), priority=0)


def add_window(document: Document, *lines: str) -> None:
    add_snippet(document, "window_size", "main_after_init", _WINDOW, *lines)


def add_controls(
    document: Document, scenario: Scenario, column: int, is_steered: bool, has_zone: bool
) -> dict[str, Any]:
    """Sliders down a column of the window from its second row. Gives the parameters that they stand for."""
    config = scenario.frame
    goal = scenario.goal
    solver = scenario.solver
    sliders: dict[str, tuple[str, float, float, float]] = {}
    if not (is_steered or isinstance(goal.look_angle_deg, tuple)):
        sliders["look_angle_deg"] = ("Look (deg)", *config.tx_array.sector_deg, 0.5)
    if solver.limits_peak:
        # The SNR target only judges these frames, so the limit takes its place.
        if math.isfinite(solver.papr_db):
            lowest_db = min(solver.papr_db, _LOWEST_PAPR_DB)
            highest_db = max(solver.papr_db, math.floor(2 * config.headroom_db) / 2, lowest_db + 1)
            sliders["papr_db"] = ("Peak limit (dB)", lowest_db, highest_db, 0.5)
    elif solver.objective == "margin" and not isinstance(goal.snr_target_db, tuple):
        sliders["snr_target_db"] = ("SNR target (dB)", min(goal.snr_target_db, 0), goal.snr_target_db + 5, 0.5)
    sliders["illumination_w"] = ("Illumination (W)", 0, config.num_antennas * config.tx_power_w, config.tx_power_w / 20)
    if has_zone:
        sliders["zone_m"] = ("Clean zone (m)", 0, max(round(_ZONE_BINS * config.range_bin_m), 1.5 * goal.zone_m, 1), 1)
    values = without(goal) | without(solver)
    for row, (name, (label, start, stop, step)) in enumerate(sliders.items(), 1):
        limits = {"value": values[name], "start": start, "stop": stop, "step": step}
        hint = f"{row},{column},1,1"
        document.stock(name, "variable_qtgui_range", label=label, **limits, min_len=100, gui_hint=hint)
    return {name: Code(name) for name in sliders}


def add_constellations(document: Document, column: int, ports: int, **values: Any) -> None:
    axes = {"xmin": -3, "xmax": 3, "ymin": -3, "ymax": 3}
    document.stock("constellations", "qtgui_const_sink_x", column, ports, **values, **axes, gui_hint=LOWER_LEFT)


def add_tracker(
    document: Document, scenario: Scenario, column: int, interval_s: float | Code, lead_s: float | Code
) -> None:
    looks = len(scenario.goal.looks_deg)
    document.add("tracker", "slpisac_target_tracker", column, 2, interval_s=interval_s, lead_s=lead_s, num_looks=looks)
    document.message("estimator", "detections", "tracker")


def add_top_view(document: Document, column: int, reach_m: float, precoder: str) -> None:
    document.add(
        "top_view", "slpisac_top_view", column, 4, max_range_m=float(round(reach_m)), gui_hint=Code(LOWER_LEFT)
    )
    for label, source, port in (
        ("room", "estimator", "top_view"),
        ("found", "estimator", "detections"),
        ("tracks", "tracker", "tracks"),
        ("report", precoder, "report"),
    ):
        document.jump(label, source, port, "top_view", port)


def target_lines(found: str) -> list[str]:
    """A snippet's lines that print the detections of this expression."""
    return [
        f"for target in {found}:",
        '    kind = "Reflection" if target.is_multipath else "Target"',
        '    print(kind, "(m, m/s):", round(target.range_m, 1), round(target.velocity_mps, 1))',
    ]
