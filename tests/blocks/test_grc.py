"""The block files, and every flowgraph: compiled with grcc and then run."""

import json
import os
import re
import signal
import socket

import pytest
import yaml
from gnuradio.grc.core.utils import epy_block_io

from gr_slpisac import blocks, radio
from gr_slpisac.design.options import ENVELOPES, METHODS
from qt_support import run_qt, searching_every_interval
from support import (
    EXAMPLES,
    ROOT,
    SCENARIOS,
    TIMEOUT_S,
    compile_flowgraph,
    free_port,
    needs_xvfb,
    python,
    slpisac,
    slpisac_json,
    start_python,
)

FLOWGRAPHS = sorted([*EXAMPLES.glob("*.grc"), *(ROOT / "apps").glob("*.grc")])
BLOCK_FILES = {path.name.split(".")[0]: yaml.safe_load(path.read_text()) for path in (ROOT / "grc").glob("*.block.yml")}
BLOCKS = [
    name
    for module in (blocks, radio)
    for name in module.__all__
    if isinstance(kind := getattr(module, name), type)
    and issubclass(kind, blocks.Block)
    and name not in ("Block", "FrameBlock")
]


def test_every_block_has_a_documented_file_in_one_category():
    makes = " ".join(str(content["templates"]) for content in BLOCK_FILES.values())
    assert [name for name in BLOCKS if f"{name}(" not in makes] == []
    for name, content in BLOCK_FILES.items():
        assert (content["id"], content["category"]) == (name, "[SLP ISAC]") and len(content["documentation"]) > 40


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.stem)
def test_flowgraphs_set_only_parameters_that_exist(path):
    # grcc takes the default for a misspelt parameter, and says nothing.
    for block in yaml.safe_load(path.read_text())["blocks"]:
        if block["id"] in BLOCK_FILES:
            own = {parameter["id"] for parameter in BLOCK_FILES[block["id"]]["parameters"]}
            assert set(block["parameters"]) - own <= {"comment", "alias", "affinity", "minoutbuf", "maxoutbuf"}


@pytest.mark.parametrize("name", [name for name in BLOCKS if not name.endswith("Display")])
def test_a_one_line_import_makes_an_embedded_block(name):
    described = epy_block_io.extract(f"from gr_slpisac.{'blocks' if name in blocks.__all__ else 'radio'} import {name}")
    assert described.cls == name and (described.sinks or described.sources)
    if name == "SlpPrecoder":
        live = {"illumination_w", "look_angle_deg", "noise_power_w", "snr_target_db"}
        assert set(described.callbacks) - {"config"} == live


def test_blocks_that_no_example_uses_compile_and_construct(tmp_path):
    flowgraph = yaml.safe_load((EXAMPLES / "replay.grc").read_text())
    states = flowgraph["blocks"][0]["states"]
    for name in ("frame_recorder", "micro_doppler", "frame_repeater"):
        flowgraph["blocks"].append({"name": name, "id": f"slpisac_{name}", "parameters": {}, "states": states})
    flowgraph["connections"] += [["player", str(port), "frame_recorder", str(port)] for port in range(12)]
    flowgraph["connections"] += [["frame_repeater", str(port % 6), "micro_doppler", str(port)] for port in range(12)]
    (tmp_path / "replay.grc").write_text(yaml.safe_dump(flowgraph))
    compile_flowgraph(tmp_path / "replay.grc", tmp_path)
    done = python("-c", "import replay; print(type(replay.replay().micro_doppler).__name__)", cwd=tmp_path)
    assert done.stdout.strip() == "MicroDopplerSpectrogram", done.stderr


@pytest.mark.parametrize("name", ["loopback", "embedded_precoder"])
def test_the_headless_loopbacks(name, tmp_path):
    done = python(compile_flowgraph(EXAMPLES / f"{name}.grc", tmp_path), "--frames", 50)
    assert done.returncode == 0, done.stderr
    figures = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-\d+)?", done.stdout)]
    assert figures[0] < -55 and figures[1] == 50 and figures[2] < 1e-4 and figures[3:] == [78.1, 0, 195.2, -37.5]


def test_the_replay_example_and_its_failure(tmp_path):
    script = compile_flowgraph(EXAMPLES / "replay.grc", tmp_path)
    (tmp_path / "detections.csv").write_text("old")
    missing = python(script, cwd=tmp_path)
    assert (tmp_path / "detections.csv").read_text() == "old"
    assert missing.returncode == 1 and "cannot read recording.sigmf-meta" in missing.stderr
    slpisac_json("loopback", "--frames", 3, "--record", tmp_path / "mine")
    assert python(script, "--path", "mine", "--output", "found.jsonl", cwd=tmp_path).returncode == 0
    ranges_m = [json.loads(line)["range_m"] for line in (tmp_path / "found.jsonl").read_text().splitlines()]
    assert ranges_m == pytest.approx([78, 195] * 3, abs=4)


def test_udp_datagrams_cross_the_link(tmp_path):
    port, payload = free_port(socket.SOCK_DGRAM) - 3, bytes(range(256)) * 5
    script = compile_flowgraph(EXAMPLES / "udp_link.grc", tmp_path)
    with socket.socket(type=socket.SOCK_DGRAM) as ours:
        ours.bind(("127.0.0.1", port + 3))
        ours.settimeout(0.5)
        process, received = start_python(script, "--port", port, "--endpoint", f"ipc://{tmp_path}/f"), None
        try:
            for _ in range(TIMEOUT_S):
                ours.sendto(payload, ("127.0.0.1", port + 1))
                try:
                    received = ours.recv(9999)
                    break
                except TimeoutError:
                    assert process.poll() is None, process.stderr.read()
        finally:
            process.kill()
            process.communicate()
    assert received == payload


@needs_xvfb
def test_the_live_loopback(tmp_path):
    rows = run_qt(
        compile_flowgraph(EXAMPLES / "loopback_qt.grc", tmp_path),
        "'Frame rate' in rows and rows.get('Detections') == '2' and rows['Frame'] == 'met'",
    )
    assert float(rows["ISL"].split()[0]) <= -60 and float(rows["Symbol error rate"]) < 1e-3


@needs_xvfb
@pytest.mark.slow
def test_the_live_zone_is_marked_and_shows_the_drone(tmp_path):
    marked = "flowgraph.display.widget.zones[0]"
    rows = run_qt(
        compile_flowgraph(EXAMPLES / "zone_qt.grc", tmp_path),
        f"'Zone' in rows and {marked}.isVisible() and 60 < {marked}.getRegion()[1] < 100 "
        "and any(20 < each.velocity_mps < 30 for each in flowgraph.detector.persistent())",
    )
    assert float(rows["Zone"].split()[0]) <= -80


def test_the_dialogs_take_lists_and_give_each_look_a_port(tmp_path):
    flowgraph = yaml.safe_load((EXAMPLES / "loopback.grc").read_text())
    named = {block["id"]: block for block in flowgraph["blocks"]}
    named["slpisac_frame_config"]["parameters"] |= {"qam_order": "[16, 0, 0, 0]", "psk_order": "(4, 2, 8, 4)"}
    precoder = named["slpisac_precoder"]
    precoder["parameters"] |= {
        "look_angle_deg": "[10, -30]",
        "snr_target_db": "[15, 9, 9, 6]",
        "objective": "'error-rate'",
    }
    sink = {"name": "second_look", "id": "blocks_null_sink", "parameters": {}, "states": precoder["states"]}
    flowgraph["blocks"].append(sink)
    flowgraph["connections"].append([precoder["name"], "7", "second_look", "0"])
    (tmp_path / "loopback.grc").write_text(yaml.safe_dump(flowgraph))
    compile_flowgraph(tmp_path / "loopback.grc", tmp_path)
    shown = "block.goal.looks_deg, block.options.objective, *block.config.constellations"
    done = python("-c", f"import loopback; block = loopback.loopback().precoder; print({shown})", cwd=tmp_path)
    assert done.stdout.strip() == "(10.0, -30.0) error-rate 16-QAM 2-PSK 8-PSK 4-PSK", done.stderr


@pytest.mark.parametrize("name", ["precoder", "link_transmitter"])
def test_the_dialogs_offer_every_method_and_envelope(name):
    parameters = {each["id"]: each for each in BLOCK_FILES[f"slpisac_{name}"]["parameters"]}
    for key, names in (("method", METHODS), ("envelope", ENVELOPES)):
        assert set(parameters[key]["options"]) >= set(map(repr, names))
        assert len(parameters[key]["options"]) == len(parameters[key]["option_labels"])


@pytest.mark.slow
@needs_xvfb
def test_the_tracking_example_steers_at_its_target(tmp_path):
    rows = run_qt(
        compile_flowgraph(searching_every_interval(EXAMPLES / "tracking_qt.grc", tmp_path), tmp_path),
        "len(tracks) == 2 and flowgraph.estimator.intervals > 100 and rows.get('Look angle', '')[:1] == '-' "
        "and (flowgraph.top_view.widget.looks.xData < -100).any()",
    )
    assert -42 < float(rows["Look angle"][:-1]) < -37


@pytest.mark.slow
@needs_xvfb
def test_the_emulated_base_station_serves_the_emulated_user(tmp_path):
    quick = ["--radio=emulated", "--set=calibration.bursts=16", "--set=targets=[]"]
    assert slpisac("calibrate", SCENARIOS / "x310_6x4.toml", *quick, "-o", tmp_path / "c.json").returncode == 0
    sockets = {"endpoint": f"ipc://{tmp_path}/f", "air": f"ipc://{tmp_path}/a"}
    station = searching_every_interval(ROOT / "apps" / "base_station_emulated.grc", tmp_path)
    scripts = [compile_flowgraph(path, tmp_path) for path in (station, ROOT / "apps" / "user_emulated.grc")]
    user = start_python(scripts[1], "--user", 2, *(f"--{key}={value}" for key, value in sockets.items()))
    try:
        condition = "flowgraph.transmitter.framers[2].sent > 90 and tracks and 'trusted' in rows.get('Calibration', '')"
        rows = run_qt(scripts[0], condition, calibration=str(tmp_path / "c.json"), **sockets)
    finally:
        user.send_signal(signal.SIGTERM)
        printed = user.communicate(timeout=30)[0]
    assert "decoded" in rows["User 2"] and "Radio" in rows and not {"Worst margin", "Skipped slots"} & set(rows)
    assert rows["Users served"] == "1" and len(rows["tracks"]) == 1 and 6 < rows["tracks"][0] < 11
    good, corrupt = map(int, re.search(r"Packets: (\d+) good, (\d+)", printed).groups())
    assert good > 10 and corrupt == 0


@needs_xvfb
def test_a_program_with_displays_does_not_crash_as_it_exits():
    # pyqtgraph makes a few Qt objects as its plots are destroyed. So many are sure to move PyQt's table of them.
    program = """
from PyQt5 import QtCore, QtWidgets
from gr_slpisac.blocks import RadarDisplay, SpectrogramDisplay, TopViewDisplay

application, window, made = QtWidgets.QApplication([]), QtWidgets.QWidget(), []
displays = [RadarDisplay(), TopViewDisplay(), SpectrogramDisplay()]
for display in displays:
    display.widget.destroyed.connect(lambda: print(made.extend(QtCore.QPoint() for _ in range(20_000))))
    display.widget.setParent(window)
"""
    done = python("-c", program, env={**os.environ, "QT_QPA_PLATFORM": "offscreen", "MALLOC_PERTURB_": "165"})
    assert (done.returncode, len(done.stdout.split())) == (0, 3), done.stderr


def test_the_soapy_flowgraph_compiles_and_asks_consent_before_any_radio(tmp_path):
    # This script is read and never run: it would open a radio.
    code = compile_flowgraph(ROOT / "apps" / "user_soapy.grc", tmp_path).read_text()
    compile(code, "user_soapy", "exec")
    assert 0 < code.index("= check_consent(driver, frequency_hz)") < code.index("= soapy.source(")


def test_the_soapy_flowgraph_has_the_frame_and_the_link_of_the_usrp_base_station():
    def settings(name):
        blocks = yaml.safe_load((ROOT / "apps" / f"{name}.grc").read_text())["blocks"]
        parameters = {block["name"]: block["parameters"] for block in blocks}
        frame = parameters["frame"] | {"sample_rate_hz": float(parameters["frame"]["sample_rate_hz"])}
        return frame, parameters["link"]

    assert settings("user_soapy") == settings("base_station_usrp")


@pytest.mark.parametrize("name", ["base_station_usrp", "user_b210"])
def test_the_real_flowgraphs_compile_and_ask_consent_before_any_radio(name, tmp_path):
    # These scripts are read and never run: with a device given, they would open it.
    code = compile_flowgraph(ROOT / "apps" / f"{name}.grc", tmp_path).read_text()
    compile(code, name, "exec")
    assert 0 < code.index("= check_consent(device, frequency_hz)") < code.index("= uhd.usrp_")
    assert "set_time_unknown_pps" not in code and "bring_up" in code
    assert ("'burst_length'" in code or '"burst_length"' in code) == (name == "base_station_usrp")
