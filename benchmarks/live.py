"""Whole base stations on the wall clock, beside another installation's. Each runs its own shipped scenarios.

Stand-in users decode nothing, so a rate is what real users decode on the clock that waits, times the share of slots
that the wall clock leaves. Both installations are judged so. Then a real user is run on the wall clock too.
"""

import json
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

from benchmarks.common import Cases

_SECONDS = 60
_DECODED_FRAMES = 1200
_CASES = (("n310_4x2", 8), ("n310_4x2", 0), ("b210_2x1", 0), ("x310_6x4", 0))
_WITH_REAL_USER = (("b210_2x1", 0), ("n310_4x2", 8))
# In the status lines, which every release prints.
_AGE = re.compile(r"reports ([\d.]+) ms old")


def _command(python: str, subcommand: str, scenario: str, doppler_hz: float, *flags: str) -> list[str]:
    doppler = f"--set=fading.doppler_hz={doppler_hz}"
    return [python, "-m", "gr_slpisac", subcommand, scenario, "--radio=emulated", "--json", doppler, *flags]


def _result(command: list[str]) -> dict[str, Any]:
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    ages_ms = [float(each) for each in _AGE.findall(done.stderr)]
    return json.loads(done.stdout) | {"median_age_ms": statistics.median(ages_ms)}


def _held_share(result: dict[str, Any]) -> float:
    """Of the slots, those whose burst went out whole and was integrated."""
    whole = min(result["frames_aligned"], result["bursts"] - result["late"] - result["underflows"])
    return whole / (result["bursts"] + result["skipped_slots"])


def _period_s(result: dict[str, Any]) -> float:
    link = result["links"][0]
    return link["report_age_s"] / link["report_age_frames"]


def _with_stand_ins(python: str, scenario: str, doppler_hz: float) -> str:
    live = _result(_command(python, "base-station", scenario, doppler_hz, "--real-time", f"--seconds={_SECONDS}"))
    figures = [f"{1 - _held_share(live):.2%} of slots lost", f"CSI {live['median_age_ms']:.0f} ms old"]
    if not doppler_hz:
        # With motion the rate would depend on the age, which is another on the clock that waits.
        decoded = _result(_command(python, "base-station", scenario, doppler_hz, f"--frames={_DECODED_FRAMES}"))
        frames_per_s = _held_share(live) / _period_s(live)
        rates = [8e-6 * user["bytes_delivered"] / _DECODED_FRAMES * frames_per_s for user in decoded["users"]]
        figures.append(f"{', '.join(f'{rate:.2f}' for rate in rates)} Mbit/s")
    if "csi_age" in live:
        figures.append(", ".join(f"{name} {1e3 * value_s:.1f}" for name, value_s in live["csi_age"].items()))
    return "; ".join(figures)


def _with_real_user(scenario: str, doppler_hz: float) -> str:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--real-time", "--set=radio.emulated_real_users=1"]
        flags += [f"--set=radio.emulated_air=ipc://{folder}/air", f"--set=link.endpoint=ipc://{folder}/feedback"]
        listening = _command(sys.executable, "user", scenario, doppler_hz, *flags)
        with subprocess.Popen(listening, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as user:
            try:
                sending = _command(
                    sys.executable, "base-station", scenario, doppler_hz, f"--seconds={_SECONDS}", *flags
                )
                live = _result(sending)
            finally:
                user.terminate()
            heard = json.loads(user.communicate()[0])
    seconds = (live["bursts"] + live["skipped_slots"]) * _period_s(live)
    blocks = heard["blocks_decoded"] + heard["blocks_failed"]
    return (
        f"{1 - _held_share(live):.2%} of slots lost; CSI {1e3 * live['csi_age']['median_s']:.0f} ms old; "
        f"{8e-6 * heard['bytes_delivered'] / seconds:.2f} Mbit/s delivered, {heard['blocks_decoded'] / blocks:.1%} of "
        f"blocks; it reports in {1e3 * heard['report_delay_s']:.1f} ms"
    )


def run(cases: Cases) -> Iterator[str]:
    for scenario, doppler_hz in _CASES:
        for who, python in (("here", sys.executable), ("the other installation", cases.against)):
            yield f"{scenario} at {doppler_hz} Hz, {who}: {_with_stand_ins(python, scenario, doppler_hz)}"
    for scenario, doppler_hz in _WITH_REAL_USER:
        yield f"{scenario} at {doppler_hz} Hz, with a real user 0: {_with_real_user(scenario, doppler_hz)}"
