"""The flowgraphs that drive a radio, real or emulated: the base station's, and a user's."""

from typing import Any

from gr_slpisac.companion import parts
from gr_slpisac.companion.document import Code, Document
from gr_slpisac.link.versions import check_link_frame
from gr_slpisac.scenario import RadioSettings, Scenario

_NOT_IN_THE_DIALOG = ("device", "calibration", "user_device", "confirm_frequency")
_BURST_FRAMES = "BurstPlan.of(frame, radio).frames"
# The least range that the displays show.
_ROOM_M = 20.0
# A fraction of a step, so that a walker's limbs show.
_SPECTROGRAM_FRAMES = 32


def _settings(scenario: Scenario, is_emulated: bool, device: str) -> Document:
    check_link_frame(scenario.frame)
    document = Document()
    frame = parts.without(scenario.frame)
    radio = parts.without(scenario.radio, *_NOT_IN_THE_DIALOG)
    if is_emulated:
        radio["emulated_air"] = Code("air")
    else:
        # Whoever runs it states the frequency, even if the scenario has one.
        frame["carrier_hz"] = Code("frequency_hz or 1")
    document.add("frame", "slpisac_frame_config", **frame)
    document.add("radio", "slpisac_radio_settings", **radio)
    parts.add_link(document, scenario)
    if is_emulated:
        parts.add_parameter(document, "air", "Emulated air", scenario.radio.emulated_air)
    else:
        given = {
            "device": parts.add_parameter(document, "device", "Device arguments", device),
            "frequency_hz": parts.add_parameter(document, "frequency_hz", "Frequency (Hz)", 0.0),
        }
        document.add("consent", "slpisac_radio_consent", **given)
    return document


def _add_device_arguments(document: Document, call: str) -> None:
    """The user's own, with room in the transport."""
    function = call.partition("(")[0]
    document.stock("transport", "import", imports=f"from gr_slpisac.usrp_transport import {function}")
    document.stock("device_args", "variable", value=call)


def _add_usrp(document: Document, side: str, column: int, channels: tuple[int, ...], boards: int, port: str) -> None:
    values: dict[str, Any] = {"dev_addr": "device_args", "sync": "none", "samp_rate": "frame.sample_rate_hz"}
    values |= {"stream_chans": list(channels), "nchan": len(channels), "num_mboards": boards}
    for name, value in {"center_freq": "frame.carrier_hz", "ant": port, "gain": 0}.items():
        values |= {f"{name}{index}": value for index in range(len(channels))}
    if side == "sink":
        values["len_tag_name"] = '"burst_length"'
    # Its dialog shows three lines for each channel.
    height_in_ports = 2 * len(channels) + 4
    document.stock(f"usrp_{side}", f"uhd_usrp_{side}", column, height_in_ports, **values)


def _add_radio(document: Document, scenario: Scenario, side: str, column: int, is_emulated: bool) -> None:
    tx_channels = scenario.radio.channels("tx", scenario.frame.num_antennas)
    rx_channels = scenario.radio.receive_channels(scenario.frame)
    channels = tx_channels if side == "sink" else rx_channels
    if is_emulated:
        users = {} if side == "sink" else {"users": len(scenario.radio.user_channels)}
        document.add(f"usrp_{side}", f"slpisac_emulated_{side}", column, len(channels) + 1, **users)
        return
    port = "radio.tx_antenna" if side == "sink" else "radio.rx_antenna"
    _add_usrp(document, side, column, channels, _boards(scenario.radio, max(tx_channels + rx_channels)), port)


def _boards(radio: RadioSettings, highest_channel: int) -> int:
    """As many as hold that channel. Without a model, only the scenario can say."""
    if not radio.model:
        return radio.emulated_boards
    return highest_channel // radio.limits.channels_per_board + 1


def base_station(scenario: Scenario, is_emulated: bool, is_headless: bool, tracks: bool) -> Document:
    """With `tracks`, the look follows the strongest track. The tracks are shown either way."""
    document = _settings(scenario, is_emulated, scenario.radio.device)
    calibration = parts.add_parameter(document, "calibration", "Calibration file", scenario.radio.calibration)
    frames = parts.add_parameter(document, "frames", "Frames (0: no end)", 0)
    if is_emulated:
        room = parts.scene_values(scenario) | parts.fading_values(scenario)
        room |= parts.without(scenario.impairments) | parts.without(scenario.hardware)
        document.add("emulated", "slpisac_emulated_radio", **room, noise_power_w=scenario.goal.noise_power_w)
    else:
        _add_device_arguments(document, "with_transport(device, radio.model, len(radio.receive_channels(frame)))")
    document.stock("imports", "import", imports="from gr_slpisac.radio import BurstPlan, bring_up")
    parts.add_snippet(
        document, "start_radio", "main_after_init", "bring_up(self.usrp_sink, self.usrp_source, self.frame, self.radio)"
    )
    controls = {} if is_headless else parts.add_controls(document, scenario, 2, tracks, has_zone=True)
    design = parts.design_values(scenario) | controls | {"calibration": calibration, "controls": tracks}
    design["frames"] = frames
    if scenario.radio.mode != "burst":
        # A run ends on a whole burst, and a burst's frames are planned together.
        design["frames"] = Code(f"-(-frames // {_BURST_FRAMES}) * {_BURST_FRAMES}")
        if scenario.link.frames_per_plan > 1:
            parts.add_link(document, scenario, frames_per_plan=Code(_BURST_FRAMES), precode_late=False)

    period = Code("BurstPlan.of(frame, radio).frame_period")
    _add_burst_loop(document, scenario, is_emulated, design, period)
    interval_s = Code(f"{scenario.radar.integrate_frames} * {period} / frame.sample_rate_hz")
    parts.add_tracker(document, scenario, 5, interval_s, Code(f"radio.lead_s + {interval_s}") if tracks else 0.0)
    if tracks:
        document.jump("angle", "tracker", "look_angle_deg", "transmitter", "look_angle_deg")
    _add_spare_channels(document, scenario, is_prepared=is_emulated and scenario.radio.emulated_real_time)
    if is_headless:
        found = parts.target_lines("getattr(self.estimator.latest, 'detections', ())")
        parts.add_snippet(document, "results", "main_after_stop", 'print("Radio:", self.monitor.summary())', *found)
    else:
        _add_window(document, scenario, period)
    return document


def _add_burst_loop(
    document: Document, scenario: Scenario, is_emulated: bool, design: dict[str, Any], period: Code
) -> None:
    """From the Link Transmitter, whose parameters are `design`, through the radio to the Target Estimator."""
    antennas = scenario.frame.num_antennas
    receivers = scenario.frame.num_rx_antennas
    for column in (0, 1):
        document.space(column, receivers + 2)
    transmitter_ports = max(scenario.frame.num_users + 8, antennas + 4)
    document.add("transmitter", "slpisac_link_transmitter", 1, transmitter_ports, **design)
    _add_radio(document, scenario, "source", 2, is_emulated)
    document.add("scheduler", "slpisac_burst_scheduler", 2, antennas + 1)
    document.add("aligner", "slpisac_echo_aligner", 3, antennas + receivers + 1, calibration=design["calibration"])
    _add_radio(document, scenario, "sink", 3, is_emulated)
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


def _add_spare_channels(document: Document, scenario: Scenario, is_prepared: bool) -> None:
    """A User Receiver on each of `user_channels`. Where reports are prepared ones, those channels are silent."""
    counts = []
    for user in range(len(scenario.radio.user_channels)):
        receiver = f"receiver_{user}"
        checker = f"checker_{user}"
        if is_prepared:
            document.stock(receiver, "blocks_null_sink", 3, 1, type="complex")
        else:
            document.add(receiver, "slpisac_user_receiver", 3, 5, user=user)
            document.add(checker, "slpisac_packet_checker", 4, 1, user=user)
            document.message(receiver, "packets", checker)
            counts += [
                f'print("Packets of user {user}:", self.{checker}.good, "good,", self.{checker}.corrupt, "corrupt")',
                f"for line in self.{receiver}.why_nothing_decodes(): print(line)",
            ]
        document.connect("usrp_source", [scenario.frame.num_rx_antennas + user], receiver, [0])
    if counts:
        parts.add_snippet(document, "packet_counts", "main_after_stop", *counts)


def _add_window(document: Document, scenario: Scenario, period: Code) -> None:
    config = scenario.frame
    streams = range(config.num_antennas + config.num_rx_antennas)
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
    scenario.radio.check_users_have_radios()
    document = _settings(scenario, is_emulated, scenario.radio.user_device)
    index = parts.add_parameter(document, "user", "User", 0)
    document.stock("imports", "import", imports="from gr_slpisac.radio import bring_up_user")
    parts.add_snippet(
        document, "start_radio", "main_after_init", "bring_up_user(self.usrp_source, self.frame, self.radio)"
    )
    if is_emulated:
        prepared = source if scenario.radio.emulated_real_time else ""
        document.add("usrp_source", "slpisac_emulated_user_source", 0, 1, user=index, scenario=prepared)
    else:
        _add_device_arguments(document, "with_user_transport(device)")
        _add_usrp(document, "source", 0, (0,), 1, "radio.user_antenna")
    document.add("receiver", "slpisac_user_receiver", 1, 5, user=index)
    document.add("checker", "slpisac_packet_checker", 2, 1, user=index)
    document.connect("usrp_source", [0], "receiver", [0])
    document.message("receiver", "packets", "checker")
    parts.add_snippet(
        document,
        "results",
        "main_after_stop",
        'print("Packets:", self.checker.good, "good,", self.checker.corrupt, "corrupt")',
        "for line in self.receiver.why_nothing_decodes(): print(line)",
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
