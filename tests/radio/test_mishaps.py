"""The emulated radio's interference and slips, and what a base station makes of them."""

import numpy as np
import pytest

from gr_slpisac.blocks.radar.status import EchoStatus
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.scenario import load_scenario
from support import slpisac_json


def echo(**hardware):
    """(rx antennas, samples) of one burst of noise."""
    scenario = load_scenario("n310_4x2", {f"hardware.{key}": value for key, value in hardware.items()})
    device = EmulatedDevice(scenario)
    for name, side in device.sides.items():
        side.gain_db = getattr(scenario.radio, f"{name}_gain_db")
    burst = 0.1 * np.random.default_rng(0).standard_normal((4, 2000, 2)) @ [1, 1j]
    device.transmit(device.start_receiving() + 1000, burst.astype(np.complex64))
    return device.receive(4000)


def test_interference_has_its_level_over_the_noise_and_one_direction():
    quiet = echo()
    added = (echo(interference_probability=1, interference_db=30) - quiet)[:, 1300:3000]
    assert 10 * np.log10(np.var(added) / np.var(quiet[:, :900], axis=1).mean()) == pytest.approx(30, abs=1.5)
    first, second, *_ = np.linalg.svd(added, compute_uv=False)
    assert second < 0.01 * first


@pytest.mark.parametrize("samples", [2, -1, 0.25])
def test_a_slip_delays_the_echo(samples):
    cross = (np.fft.fft(echo(slip_probability=1, slip_samples=samples)) * np.fft.fft(echo()).conj()).sum(axis=0)
    tried = np.arange(-3, 3, 0.05)
    best = np.abs(np.exp(2j * np.pi * np.outer(tried, np.fft.fftfreq(4000))) @ cross).argmax()
    assert tried[best] == pytest.approx(samples, abs=0.03)


@pytest.mark.slow
def test_a_base_station_counts_bad_bursts_and_still_finds_the_walker():
    settings = ["--set=radar.max_load=1", "--set=hardware.underflow_probability=0"]
    faults = ["--inject-interference=10", "--inject-slip=44"]
    radio = ["--radio=emulated", "--frequency-hz=5.805e9"]
    result = slpisac_json("base-station", "n310_4x2", *radio, "--frames=96", *settings, *faults)
    assert result["bursts_left_out"] >= 1 and result["bursts_mended"] >= 1
    assert result["calibration_state"] == "trusted" and result["slip_samples"] == pytest.approx(1, abs=0.02)
    (walker,) = result["detections"]
    assert 5 < walker["range_m"] < 12 and walker["angle_deg"] == pytest.approx(10, abs=3)


def test_the_status_turns_red_only_while_many_bursts_are_left_out():
    status = EchoStatus()
    assert status.line(BurstCounts(32).fields()) == ("clean", False)
    assert status.line(BurstCounts(32, 2, 1).fields()) == ("2 mended, 1 left out of the last 64 bursts", False)
    assert [status.line(BurstCounts(32, 0, 20).fields())[1] for _ in range(2)] == [False, True]
    assert [status.line(BurstCounts(32).fields()) for _ in range(16)][-1] == ("clean", False)
