"""The link's blocks, beside another installation's: processor time for a burst, each in a flowgraph of its own.

Each runs its own release's shipped scenario. Both get the channel, the room and the users' radios of today's.
"""

import dataclasses
import functools
import json
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import Cases, in_turns
from benchmarks.rooms import Bench
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import DesignGoal
from gr_slpisac.devices.emulated.chains import EmulatedChains
from gr_slpisac.link import encode_report
from gr_slpisac.radio.emulator.prepared_air import prepared_air
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.scenario import Scenario, load_scenario
from gr_slpisac.scenario.link_frames import LinkFrames

_BURSTS = {"transmitter": (300, 900), "aligner": (100, 400), "receiver": (100, 300), "receiver_behind": (100, 300)}
_TIMED = (("x310_6x4", tuple(_BURSTS)), ("b210_2x1", ("transmitter", "aligner")))
_USERS_PERIOD_S, _LOOP_DELAY = 0.003, 165


def _write_inputs(scenario: Scenario, today: Scenario, folder: Path) -> None:
    config, period_s = scenario.frame, today.radio.burst_period_s
    radio = dataclasses.replace(today.radio, burst_period_s=_USERS_PERIOD_S)
    scene = dataclasses.replace(today, frame=config, solver=scenario.solver, link=scenario.link, radio=radio)
    scene = dataclasses.replace(scene, goal=dataclasses.replace(scenario.goal, noise_power_w=today.goal.noise_power_w))
    sending = EmulatedChains(scene, "tx", 0)
    sending.gain_db = radio.tx_gain_db
    users = PreparedReports(scene, sending.chains.response(config.num_carriers) * sending.amplitude)
    reports = [users.reports(frame, frame * period_s) for frame in range(2 * _BURSTS["transmitter"][1])]

    bench = Bench(dataclasses.replace(today, targets=()))
    calibration = bench.calibrate()
    _save(
        dataclasses.replace(calibration, carrier_hz=config.carrier_hz), folder / "calibration.json", config.link_version
    )
    frames = LinkFrames(config, scenario.link, scenario.solver, ConvolutionalCode)
    frame = frames.next_streams(DesignGoal(noise_power_w=1), 0, 1)[:, 0]
    echoes = np.zeros((config.num_rx_antennas, bench.period), np.complex64)
    heard = bench.echo(frame, 0, config.frame_length + 2 * _LOOP_DELAY)
    echoes[:, radio.pad_samples :][:, : heard.shape[1]] = heard
    inputs = {
        "reports": [[encode_report(config, report) for report in each] for each in reports],
        "air": np.concatenate(prepared_air(scene, 0)),
        "frame": frame,
        "echoes": echoes,
        "calibration": str(folder / "calibration.json"),
        "period_s": period_s,
        "bursts": _BURSTS,
    }
    (folder / "inputs").write_bytes(pickle.dumps(inputs))


def _save(calibration: Calibration, path: Path, version: int) -> None:
    calibration.save(path)
    if version == 1:
        content = json.loads(path.read_text())
        chains = {
            side: {name: content[side][name] for name in ("gain_db", "phase_deg", "delay_samples")}
            for side in ("tx", "rx")
        }
        kept = {name: value for name, value in content.items() if name not in ("quality", "room")}
        path.write_text(json.dumps(kept | chains | {"version": 1}))


def _seconds(python: str, block: str, scenario: str, folder: Path) -> float:
    command = [python, str(Path(__file__).with_name("block_timer.py")), block, scenario, str(folder)]
    return float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split()[-1])


def run(cases: Cases) -> Iterator[str]:
    for name, blocks in _TIMED:
        contenders = {
            "own": (sys.executable, f"examples/scenarios/{name}.toml"),
            "first": (cases.against, f"tests/released/files/{name}.toml"),
        }
        with tempfile.TemporaryDirectory() as top:
            for who, (_, path) in contenders.items():
                Path(top, who).mkdir()
                _write_inputs(load_scenario(path), load_scenario(contenders["own"][1]), Path(top, who))
            for block in blocks:
                timers = {
                    who: functools.partial(_seconds, python, block, path, Path(top, who))
                    for who, (python, path) in contenders.items()
                }
                seconds = in_turns(timers, 3)
                yield (
                    f"{name}, {block}: {1e3 * seconds['own']:.2f} ms; the first release's scenario in the other "
                    f"installation {1e3 * seconds['first']:.2f} ms = {seconds['first'] / seconds['own']:.1f}x"
                )
