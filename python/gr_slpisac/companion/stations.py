"""The flowgraphs that drive a radio, real or emulated: the base station's, and a user's."""

import math

from gr_slpisac.companion import parts
from gr_slpisac.companion.document import Code, Document
from gr_slpisac.link.settings import check_link_frame
from gr_slpisac.scenario import Scenario

_NOT_IN_THE_DIALOG = ("device", "calibration", "user_device", "confirm_frequency")
_BURST_FRAMES = "BurstPlan.of(frame, radio).frames"
_ROOM_M, _SPECTROGRAM_FRAMES = 20.0, 32


def _settings(scenario: Scenario, is_emulated: bool, device: str) -> Document:
    check_link_frame(scenario.frame)
    document, frame, radio = (
        Document(),
        parts.without(scenario.frame),
        parts.without(scenario.radio, *_NOT_IN_THE_DIALOG),
    )
    document.add(
        "frame", "slpisac_frame_config", **frame | ({} if is_emulated else {"carrier_hz": Code("frequency_hz or 1")})
    )
    document.add("radio", "slpisac_radio_settings", **radio | ({"emulated_air": Code("air")} if is_emulated else {}))
    parts.add_link(document, scenario)
    if is_emulated:
        parts.add_parameter(document, "air", "Emulated air", scenario.radio.emulated_air)
    else:
        # Whoever runs it states the frequency, even if the scenario has one.
        given = {
            "device": parts.add_parameter(document, "device", "Device arguments", device),
            "frequency_hz": parts.add_parameter(document, "frequency_hz", "Frequency (Hz)", 0.0),
        }
        document.add("consent", "slpisac_radio_consent", **given)
    return document


def _add_usrp(document: Document, side: str, column: int, channels: tuple[int, ...], boards: int, port: str) -> None:
    each = {"center_freq": "frame.carrier_hz", "ant": port, "gain": 0}
    values = {f"{name}{index}": value for name, value in each.items() for index in range(len(channels))}
    values |= {"len_tag_name": '"burst_length"'} if side == "sink" else {}
    common = {"dev_addr": "device", "sync": "none", "samp_rate": "frame.sample_rate_hz", "stream_chans": list(channels)}
    # Its dialog shows three lines for each channel.
    ports = 2 * len(channels) + 4
    document.stock(
        f"usrp_{side}", f"uhd_usrp_{side}", column, ports, **common, nchan=len(channels), num_mboards=boards, **values
    )


def _add_radio(document: Document, scenario: Scenario, side: str, column: int, is_emulated: bool) -> None:
    config, radio = scenario.frame, scenario.radio
    channels = {
        "sink": radio.channels("tx", config.num_antennas),
        "source": radio.channels("rx", config.num_rx_antennas),
    }
    if is_emulated:
        document.add(f"usrp_{side}", f"slpisac_emulated_{side}", column, len(channels[side]) + 1)
        return
    boards = math.ceil((max(map(max, channels.values())) + 1) / radio.limits.channels_per_board)
    port = "radio.tx_antenna" if side == "sink" else "radio.rx_antenna"
    _add_usrp(document, side, column, channels[side], boards if radio.model else radio.emulated_boards, port)


def base_station(scenario: Scenario, is_emulated: bool, is_headless: bool, tracks: bool) -> Document:
    """With `tracks`, the look follows the strongest track. The tracks are shown either way."""
    document, config = _settings(scenario, is_emulated, scenario.radio.device), scenario.frame
    antennas, receivers = config.num_antennas, config.num_rx_antennas
    calibration = parts.add_parameter(document, "calibration", "Calibration file", scenario.radio.calibration)
    frames = parts.add_parameter(document, "frames", "Frames (0: no end)", 0)
    if is_emulated:
        room = parts.scene_values(scenario) | parts.fading_values(scenario)
        room |= parts.without(scenario.impairments) | parts.without(scenario.hardware)
        document.add("emulated", "slpisac_emulated_radio", **room, noise_power_w=scenario.goal.noise_power_w)
    document.stock("imports", "import", imports="from gr_slpisac.radio import BurstPlan, bring_up")
    parts.add_snippet(
        document, "start_radio", "main_after_init", "bring_up(self.usrp_sink, self.usrp_source, self.frame, self.radio)"
    )
    controls = {} if is_headless else parts.add_controls(document, scenario, 2, tracks, has_zone=True)
    design = parts.design_values(scenario) | controls | {"calibration": calibration, "controls": tracks}
    # A run ends on a whole burst.
    design["frames"] = (
        frames if scenario.radio.mode == "burst" else Code(f"-(-frames // {_BURST_FRAMES}) * {_BURST_FRAMES}")
    )
    if scenario.radio.mode != "burst" and scenario.link.frames_per_plan > 1:
        parts.add_link(document, scenario, frames_per_plan=Code(_BURST_FRAMES))

    for column in (0, 1):
        document.space(column, receivers + 2)
    document.add("transmitter", "slpisac_link_transmitter", 1, max(config.num_users + 5, antennas + 3), **design)
    _add_radio(document, scenario, "source", 2, is_emulated)
    document.add("scheduler", "slpisac_burst_scheduler", 2, antennas + 1)
    document.add("aligner", "slpisac_echo_aligner", 3, antennas + receivers + 1, calibration=calibration)
    _add_radio(document, scenario, "sink", 3, is_emulated)
    period = Code("BurstPlan.of(frame, radio).frame_period")
    estimating = parts.estimator_values(scenario) | {"period_samples": period}
    document.add("estimator", "slpisac_target_estimator", 4, antennas + receivers, **estimating)
    document.add("monitor", "slpisac_radio_monitor", 4, 1)
    streams = range(antennas + receivers)
    document.connect("transmitter", range(antennas), "scheduler", range(antennas))
    document.connect("scheduler", range(antennas), "usrp_sink", range(antennas))
    document.connect("usrp_source", range(receivers), "aligner", range(receivers))
    document.connect("scheduler", range(antennas), "aligner", streams[receivers:])
    document.connect("aligner", streams, "estimator", streams)
    document.message("usrp_sink", "async_msgs", "monitor")
    document.jump("phases", "aligner", "calibration", "transmitter", "calibration")
    document.jump("slots", "scheduler", "slots", "transmitter", "slots")
    interval_s = Code(f"{scenario.radar.integrate_frames} * {period} / frame.sample_rate_hz")
    parts.add_tracker(document, scenario, 5, interval_s, Code(f"radio.lead_s + {interval_s}") if tracks else 0.0)
    if tracks:
        document.jump("angle", "tracker", "look_angle_deg", "transmitter", "look_angle_deg")
    if is_headless:
        found = parts.target_lines("getattr(self.estimator.latest, 'detections', ())")
        parts.add_snippet(document, "results", "main_after_stop", 'print("Radio:", self.monitor.summary())', *found)
    else:
        _add_window(document, scenario, period)
    return document


def _add_window(document: Document, scenario: Scenario, period: Code) -> None:
    config, streams = scenario.frame, range(scenario.frame.num_antennas + scenario.frame.num_rx_antennas)
    reach_m = max([_ROOM_M, *(1.5 * (each.range_m + each.walk_m) for each in scenario.targets)])
    shown_m = float(round(max(reach_m, 6 * config.range_bin_m)))
    document.add("display", "slpisac_radar_display", 7, 5, max_range_m=shown_m, gui_hint=Code("0,0,1,3"))
    for label, source, port in (
        ("map", "estimator", "map"),
        ("found", "estimator", "detections"),
        ("tracks", "tracker", "tracks"),
        ("report", "transmitter", "report"),
        ("status", "monitor", "status"),
    ):
        document.jump(label, source, port, "display", port)
    parts.add_top_view(document, 7, reach_m, "transmitter")
    cell = {
        "range_m": float(round(0.4 * reach_m)),
        "angle_deg": scenario.goal.looks_deg[0],
        "length": _SPECTROGRAM_FRAMES,
    }
    document.add("micro_doppler", "slpisac_micro_doppler", 4, len(streams), **cell, period_samples=period)
    document.add("spectrogram", "slpisac_spectrogram", 7, 1, gui_hint=Code("1,1,4,1"))
    document.connect("aligner", streams, "micro_doppler", streams)
    document.jump("spectrum", "micro_doppler", "spectrum", "spectrogram", "spectrum")
    parts.add_window(document)


def user(scenario: Scenario, is_emulated: bool, is_headless: bool, source: str) -> Document:
    """`source` names the scenario, from which a real-time emulated radio prepares its samples."""
    document = _settings(scenario, is_emulated, scenario.radio.user_device)
    index = parts.add_parameter(document, "user", "User", 0)
    document.stock("imports", "import", imports="from gr_slpisac.radio import bring_up_user")
    parts.add_snippet(
        document, "start_radio", "main_after_init", "bring_up_user(self.usrp_source, self.frame, self.radio)"
    )
    if is_emulated:
        prepared = source * scenario.radio.emulated_real_time
        document.add("usrp_source", "slpisac_emulated_user_source", 0, 1, user=index, scenario=prepared)
    else:
        _add_usrp(document, "source", 0, (0,), 1, "radio.user_antenna")
    document.add("receiver", "slpisac_user_receiver", 1, 4, user=index)
    document.add("checker", "slpisac_packet_checker", 2, 1, user=index)
    document.connect("usrp_source", [0], "receiver", [0])
    document.message("receiver", "packets", "checker")
    parts.add_snippet(
        document,
        "results",
        "main_after_stop",
        'print("Packets:", self.checker.good, "good,", self.checker.corrupt, "corrupt")',
    )
    if not is_headless:
        document.add("sensing", "slpisac_channel_sensing", 2, 2)
        document.add(
            "display", "slpisac_radar_display", 4, 5, title="What moves around this user", gui_hint=Code("0,0,1,2")
        )
        document.message("receiver", "channel", "sensing")
        document.message("sensing", "map", "display")
        document.jump("report", "receiver", "report", "display", "status")
        document.add("spectrogram", "slpisac_spectrogram", 4, 1, gui_hint=Code("1,1,4,1"))
        document.message("sensing", "spectrum", "spectrogram")
        parts.add_constellations(document, 2, 1, type="msg_complex", label1=repr("Symbols"))
        document.message("receiver", "symbols", "constellations", "in")
        parts.add_window(document, parts.SQUARE)
    return document
