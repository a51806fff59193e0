"""The processor time from the newest reports to a finished burst, beside another installation's."""

import functools
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Cases, in_turns
from gr_slpisac.devices.emulated.chains import EmulatedChains
from gr_slpisac.link import encode_report
from gr_slpisac.radio.emulator.prepared_users import PreparedReports
from gr_slpisac.scenario import load_scenario

_FRAMES = 700
_REPORT_AGE_FRAMES = 2


def _messages(doppler_hz: float) -> list[list[bytes]]:
    """The reports that arrive before each frame."""
    scenario = load_scenario("n310_4x2", {"frame.num_symbols": 16, "fading.doppler_hz": doppler_hz})
    config = scenario.frame
    sending = EmulatedChains(scenario, "tx", 0)
    sending.gain_db = scenario.radio.tx_gain_db
    users = PreparedReports(scenario, sending.chains.response(config.num_carriers) * sending.amplitude)
    reports = [users.reports(frame, frame * scenario.radio.burst_period_s) for frame in range(_FRAMES)]
    messages = [[encode_report(config, report) for report in each] for each in reports]
    return [[] for _ in range(_REPORT_AGE_FRAMES)] + messages


def _seconds(python: str, path: Path) -> float:
    command = [python, str(Path(__file__).with_name("report_timer.py")), str(path)]
    return float(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)


def run(cases: Cases) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reports")
        for doppler_hz in (0.5, 8):
            path.write_bytes(pickle.dumps(_messages(doppler_hz)))
            pythons = {"own": sys.executable, "other": cases.against}
            seconds = in_turns({who: functools.partial(_seconds, python, path) for who, python in pythons.items()})
            yield (
                f"4 x 2, 16 symbols, {doppler_hz} Hz: {1e3 * seconds['own']:.2f} ms; the other installation "
                f"{1e3 * seconds['other']:.2f} ms; ratio {seconds['own'] / seconds['other']:.2f}"
            )
