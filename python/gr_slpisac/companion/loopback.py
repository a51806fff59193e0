"""The simulated flowgraph: a precoder, its users and its radar."""

from typing import Any

from gr_slpisac.companion import parts
from gr_slpisac.companion.document import Code, Document
from gr_slpisac.errors import InputError
from gr_slpisac.link.settings import USUAL_TEST_PACKET_BYTES
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Impairments

# GNU Radio's constellation sink takes no more inputs.
_MOST_CONSTELLATIONS = 10
# About how long frames wait in buffers between their design and the scene.
_STEERING_LEAD_S = 0.04
_COLOURS = ("blue", "red", "green", "black", "cyan", "magenta", "yellow", "dark red", "dark green", "dark blue")


def loopback(scenario: Scenario, is_headless: bool, tracks: bool) -> Document:
    """With `tracks`, the window shows the room from above in place of the users' constellations."""
    document = Document()
    config = scenario.frame
    document.add("frame", "slpisac_frame_config", **parts.without(config))
    frames = parts.add_parameter(document, "frames", "Frames (0: no end)", scenario.frames if is_headless else 0)
    controls = {} if is_headless else parts.add_controls(document, scenario, 1, tracks, bool(scenario.goal.zone_m))
    design = parts.design_values(scenario) | controls | {"controls": tracks}
    if config.layout == "link":
        _add_link_transmitter(document, scenario, design, frames)
    else:
        _add_precoder(document, scenario, design, frames)
    estimates = tracks or scenario.radar.integrate_frames > 1
    _add_radar(document, scenario, estimates)
    if tracks:
        interval_s = scenario.radar.interval_s(config.frame_length / config.sample_rate_hz)
        parts.add_tracker(document, scenario, 5, interval_s, _STEERING_LEAD_S + interval_s)
        document.jump("angle", "tracker", "look_angle_deg", "precoder", "look_angle_deg")
    shows_points = not (is_headless or tracks)
    if config.layout == "link":
        _add_link_users(document, scenario, shows_points)
    else:
        _add_ideal_users(document, scenario, shows_points)
    if is_headless:
        parts.add_snippet(document, "results", "main_after_stop", *_results(scenario, estimates))
    else:
        _add_display(document, scenario, estimates, tracks)
    return document


def _add_precoder(document: Document, scenario: Scenario, design: dict[str, Any], frames: Code) -> None:
    if scenario.impairments != Impairments():
        raise InputError('impairments need users who synchronise: set layout = "link" in [frame]')
    users = scenario.frame.num_users
    antennas = scenario.frame.num_antennas
    document.add("symbols", "slpisac_symbol_source", 0, users, frames=frames, seed=scenario.seed)
    document.add("fading", "slpisac_fading_source", 0, 1, **parts.fading_values(scenario), seed=scenario.seed)
    ports = max(users + 8, antennas + len(scenario.goal.looks_deg) + 1)
    document.add("precoder", "slpisac_precoder", 1, ports, **design, noise_power_w=scenario.goal.noise_power_w)
    document.connect("symbols", range(users), "precoder", range(users))
    document.connect("fading", [0], "precoder", [users])


def _add_link_transmitter(document: Document, scenario: Scenario, design: dict[str, Any], frames: Code) -> None:
    parts.add_link(document, scenario, test_packet_bytes=scenario.link.test_packet_bytes or USUAL_TEST_PACKET_BYTES)
    ports = max(scenario.frame.num_users + 8, scenario.frame.num_antennas + len(scenario.goal.looks_deg) + 2)
    document.add("precoder", "slpisac_link_transmitter", 1, ports, **design, frames=frames)


def _add_radar(document: Document, scenario: Scenario, estimates: bool) -> None:
    antennas = scenario.frame.num_antennas
    receivers = scenario.frame.num_rx_antennas
    # Room above the echoes' wires, for the antennas' or for the reference and the throttle.
    document.space(2, antennas + 2 if estimates else 4)
    document.space(4, 1 if estimates else 3)
    document.add("scene", "slpisac_radar_scene", 2, max(antennas, receivers), **parts.scene_values(scenario))
    document.connect("precoder", range(antennas), "scene", range(antennas))
    if estimates:
        sink = "estimator"
        first_echo = antennas
        document.add(sink, "slpisac_target_estimator", 4, antennas + receivers, **parts.estimator_values(scenario))
        document.connect("precoder", range(antennas), sink, range(antennas))
        document.space(3, antennas)
    else:
        sink = "range_doppler"
        first_echo = 1
        _add_map_and_detector(document, scenario, sink)
    document.stock("throttle", "slpisac_throttle", 3, 1, samples_per_second="frame.sample_rate_hz")
    document.space(3, receivers + 1)
    document.connect("scene", [0], "throttle", [0])
    document.connect("throttle", [0], sink, [first_echo])
    document.connect("scene", range(1, receivers), sink, range(first_echo + 1, first_echo + receivers))
    if scenario.radar.cancel_dopplers and not estimates:
        for antenna in range(antennas):
            document.jump(f"tx_{antenna}", "precoder", antenna, sink, first_echo + receivers + antenna)


def _add_map_and_detector(document: Document, scenario: Scenario, name: str) -> None:
    config = scenario.frame
    radar = scenario.radar
    num_inputs = 1 + config.num_rx_antennas
    if radar.cancel_dopplers:
        num_inputs += config.num_antennas
    receiving = {key: getattr(radar, key) for key in ("filter", "window", "cancel_dopplers")}
    detecting = {key: getattr(radar, key) for key in ("false_alarm_probability", "cfar", "window")}
    document.add(name, "slpisac_range_doppler", 4, num_inputs, **receiving)
    document.add("detector", "slpisac_peak_detector", 5, 1, **detecting)
    document.connect(name, [0], "detector", [0])
    document.jump("reference", "precoder", config.num_antennas, name, 0)


def _add_ideal_users(document: Document, scenario: Scenario, shows_points: bool) -> None:
    users = scenario.frame.num_users
    antennas = scenario.frame.num_antennas
    noise = {"noise_power_w": scenario.goal.noise_power_w, "seed": scenario.seed}
    document.add("channel", "slpisac_multi_user_channel", 2, max(antennas + 1, users), **noise)
    document.add("slicer", "slpisac_psk_slicer", 4, 2 * users + 1, points=shows_points)
    document.stock("discard", "blocks_null_sink", 5, users, type="short", num_inputs=users)
    document.connect("precoder", range(antennas), "channel", range(antennas))
    document.connect("channel", range(users), "slicer", range(users))
    document.connect("slicer", range(users), "discard", range(users))
    document.space(3, users + 1)
    document.jump("csi", "fading", 0, "channel", antennas)
    for user in range(users):
        document.jump(f"sent_{user}", "symbols", user, "slicer", users + user)
    if not shows_points:
        return
    shown = min(users, _MOST_CONSTELLATIONS)
    lines = {f"label{user + 1}": repr(f"User {user}") for user in range(shown)}
    lines |= {f"color{user + 1}": f'"{_COLOURS[user]}"' for user in range(shown)}
    parts.add_constellations(document, 5, shown, nconnections=shown, size="frame.symbols_per_frame", **lines)
    document.connect("slicer", range(users, users + shown), "constellations", range(shown))
    if users > shown:
        document.stock("not_shown", "blocks_null_sink", 5, users - shown, num_inputs=users - shown)
        document.connect("slicer", range(users + shown, 2 * users), "not_shown", range(users - shown))


def _add_link_users(document: Document, scenario: Scenario, shows_points: bool) -> None:
    users = scenario.frame.num_users
    antennas = scenario.frame.num_antennas
    values = parts.fading_values(scenario) | parts.without(scenario.impairments)
    values |= {"noise_power_w": scenario.goal.noise_power_w, "seed": scenario.seed}
    document.add("channel", "slpisac_impaired_channel", 2, max(antennas, users), **values)
    document.connect("precoder", range(antennas), "channel", range(antennas))
    for user in range(users):
        document.add(f"user_{user}", "slpisac_user_receiver", 4, 5, user=user)
        document.add(f"checker_{user}", "slpisac_packet_checker", 5, 5, user=user)
        document.connect("channel", [user], f"user_{user}", [0])
        document.message(f"user_{user}", "packets", f"checker_{user}")
    if shows_points:
        parts.add_constellations(document, 5, 1, type="msg_complex", label1=repr("User 0"))
        document.message("user_0", "symbols", "constellations", "in")


def _add_display(document: Document, scenario: Scenario, estimates: bool, tracks: bool) -> None:
    farthest_m = max((each.range_m + each.walk_m for each in scenario.targets), default=0.0)
    reach_m = max(2 * farthest_m, 5 * scenario.frame.range_bin_m)
    whole_m = scenario.frame.num_carriers * scenario.frame.range_bin_m
    shown_m = float(round(2 * reach_m)) if farthest_m and 2 * reach_m < whole_m else 0.0
    document.add("display", "slpisac_radar_display", 7, 5, max_range_m=shown_m, gui_hint=Code("0,0,1,2"))
    document.jump("map", "estimator" if estimates else "range_doppler", "map", "display", "map")
    document.jump("found", "estimator" if estimates else "detector", "detections", "display", "detections")
    if tracks:
        document.jump("tracks", "tracker", "tracks", "display", "tracks")
    document.jump("report", "precoder", "report", "display", "report")
    if scenario.frame.layout == "bare":
        document.jump("errors", "slicer", "errors", "display", "status")
    if tracks:
        parts.add_top_view(document, 7, 0.6 * reach_m, "precoder")
        parts.add_window(document)
    else:
        parts.add_window(document, parts.SQUARE)


def _results(scenario: Scenario, estimates: bool) -> list[str]:
    lines = [
        'print("ISL (dB):", round(self.precoder.totals.summary()["isl_db"], 1))',
        'print("Frames:", self.precoder.frames_done)',
    ]
    if scenario.frame.layout == "bare":
        lines.append('print("Symbol error rate:", self.slicer.symbol_error_rate)')
    else:
        for user in range(scenario.frame.num_users):
            checker = f"self.checker_{user}"
            lines.append(f'print("User {user}:", {checker}.good, "packets,", {checker}.corrupt, "corrupt")')
    found = "getattr(self.estimator.latest, 'detections', ())" if estimates else "self.detector.persistent()"
    return [*lines, *parts.target_lines(found)]
