"""The emulated radio does what the real one does, and keeps its draws."""

import dataclasses
import json

import numpy as np
import pytest

from gr_slpisac.blocks import run_flowgraph
from gr_slpisac.blocks.core.runtime import gr, pmt, stock
from gr_slpisac.calibration import Calibration
from gr_slpisac.cli.main import main
from gr_slpisac.devices.emulated.device import EmulatedDevice, users_noise_w
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.radio import EmulatedRadio, bring_up
from gr_slpisac.radio.emulator.controls import FrontEnd
from gr_slpisac.radio.emulator.transmit_core import Outcome, TransmitCore
from gr_slpisac.scenario import load_scenario
from gr_slpisac.scenario.radio_models import RADIO_MODELS
from support import RELEASED, TIMEOUT_S

FLAWLESS = {f"hardware.{name}": 0 for name in ("jitter_deg", "wander_deg", "drift_deg_per_min")}
FLAWLESS |= {"hardware.carrier_leakage_dbc": -200, "hardware.iq_image_dbc": -200}


def switched_on(scenario, power_up=0):
    radio = EmulatedRadio(scenario, power_up=power_up)
    bring_up(radio.sink, radio.source, scenario.frame, scenario.radio)
    return radio


@pytest.mark.parametrize(
    "name, power_up, drawn",
    [
        ("b210_2x1", 0, [-0.3158 - 1.0529j, -0.8874 - 0.4782j, -0.6846 + 0.7131j, 0.0554 - 0.0094j, -0.2027 + 0.3794j]),
        ("n310_4x2", 1, [-0.5504 + 0.7285j, 0.2081 - 0.9473j, -0.171 + 0.9634j, 0.0545 + 0.0137j, -0.34 + 0.354j]),
        ("x310_6x4", 0, [-0.0166 + 0.9605j, 0.278 - 1.0564j, 0.6137 - 0.9159j, 0.0488 - 0.028j, -0.165 - 0.4858j]),
        (RELEASED / "b210_2x1.toml", 0, [-1.0866 - 0.1661j, 0.4105 - 0.9207j, -0.9374 - 0.3138j, 0, 0]),
    ],
)
def test_the_chains_and_the_room_are_drawn_as_in_commit_e4433ba(name, power_up, drawn):
    """Users' stored calibrations hold for these. A change here makes each of them useless."""
    device = switched_on(load_scenario(name), power_up).device
    tx, rx = (device.chains[side].response(64) for side in ("tx", "rx"))
    room = device._room
    assert [tx[5, -1], rx[50, -1], tx[5, 0], room.tx_mixing[0, 1], 100 * room.static_gains[0, 1]] == pytest.approx(
        drawn, abs=1e-4
    )


def test_a_calibration_of_the_first_releases_emulator_runs_and_is_named_as_not_fitting(capsys):
    files = [str(RELEASED / "b210_2x1.toml"), "--calibration", str(RELEASED / "b210_calibration.json")]
    with pytest.warns(UserWarning, match="does not fit this emulated radio"):
        assert main(["base-station", *files, "--radio=emulated", "--frames=4", "--json"]) == 3
    result = json.loads(capsys.readouterr().out)
    assert (result["calibration_state"], result["calibrated"], result["frames"]) == ("mismatched", False, 4)


@pytest.mark.parametrize(
    "side, turn_deg, delay, measured, fits",
    [
        ("tx", 0, 0.2, True, True),
        ("tx", 0, -0.3, True, False),
        # Two antennas share a difference, so these are 1.5, 2.5, 4.5 and 5.5 degrees rms.
        ("tx", 3, 0, True, True),
        ("tx", 5, 0, True, False),
        ("rx", 5, 0, True, False),
        ("rx", 9, 0, False, True),
        ("rx", 11, 0, False, False),
    ],
)
def test_a_calibration_fits_within_two_degrees_or_five_after_a_cold_start(side, turn_deg, delay, measured, fits):
    changes = {"scene": {}, "hardware.ripple_db": 0, "impairments.antenna_delay_samples": [0.3, 0.1]}
    device = switched_on(load_scenario("b210_2x1", changes)).device
    chains = dict(device.chains)
    chains[side] = chains[side].turned(np.array([40, 40 + turn_deg]))
    calibration = Calibration(7.68e6, 5.8e9, (0, 1), (0, 1), 165.4 + delay, **chains)
    assert device.fits(dataclasses.replace(calibration, phase_error_deg=0.1 if measured else None)) == fits


@pytest.fixture
def quick_clock(monkeypatch):
    """With only a source looking at it, the clock would take a quarter of a minute to reach the stream's start."""
    monkeypatch.setattr("gr_slpisac.devices.emulated.device._LARGEST_TICK_S", 0.02)


def heard_tags(radio, samples):
    """Each `rx_time` that the source gives, as its place and its time in samples after the first."""
    flowgraph, sink = gr.top_block(), stock.vector_sink_c()
    flowgraph.connect(radio.source, stock.head(8, samples), sink)
    flowgraph.connect((radio.source, 1), stock.head(8, samples), stock.null_sink(8))
    run_flowgraph(flowgraph, TIMEOUT_S)
    tags = [(tag.offset, pmt.to_python(tag.value)) for tag in sink.tags() if str(tag.key) == "rx_time"]
    first_s = tags[0][1][0]
    return [(place, round((whole_s - first_s + part_s) * radio.device.rate, 3)) for place, (whole_s, part_s) in tags]


@pytest.mark.slow
@pytest.mark.parametrize("name, ticks", [("b210_2x1", 4), ("n310_4x2", 16)])
def test_each_overflow_puts_the_samples_on_another_tick(name, ticks, quick_clock):
    with private_link(load_scenario(name, {"frame.num_rx_antennas": 2})) as scenario:
        radio = switched_on(scenario)
        for later in range(12):
            radio.source.overflow(100, at=radio.device.now + 768_000 + 10_000 + 3000 * later)
        fractions = {round(time % 1 * ticks, 1) for _, time in heard_tags(radio, 50_000)}
    assert len(fractions) >= 3 and fractions <= set(range(ticks))


@pytest.mark.slow
def test_a_source_with_gr_uhds_own_timeout_sleeps_through_its_start(quick_clock):
    with private_link(load_scenario("b210_2x1", {"radio.device": "num_recv_frames=16"})) as scenario:
        assert len(heard_tags(switched_on(scenario), 30_000)) == 1
        radio = switched_on(scenario)
        radio.source.set_recv_timeout(0.1, True)
        (_, start), (place, again) = heard_tags(radio, 30_000)
    # The transport holds 8 packets of each channel. The source wakes after 0.25 s, and UHD starts again 10 ms later.
    assert place == 8 * 2040 and again - start == pytest.approx(0.26 * 7.68e6, abs=1)


def test_an_echo_on_its_way_is_sampled_as_the_receiver_stands_when_it_comes():
    scenario = load_scenario("b210_2x1", {**FLAWLESS, "targets": [], "scene.noise_power_w": 1e-17})
    burst = np.tile(0.1 * np.exp(0.5j * np.arange(600)) * np.hanning(600), (2, 1)).astype("F")
    heard = []
    for before, after in ((0, 0), (0.5, 0.5), (0.25, 0.5)):
        device = EmulatedDevice(scenario)
        device.sides["tx"].gain_db, device.sides["rx"].gain_db = 50, 36
        start = device.start_receiving()
        device.set_rx_fraction(before)
        device.transmit(start + 100, burst)
        device.set_rx_fraction(after)
        heard.append(device.receive(1200))
    # A tone of 0.5 radians a sample has turned by 0.25 more, half a sample later.
    assert [np.angle(np.vdot(heard[0], each)) for each in heard[1:]] == pytest.approx([0.25, 0.25], abs=0.002)


def test_a_b210_loses_the_late_packets_of_a_burst_and_plays_the_rest():
    core = TransmitCore(RADIO_MODELS["b210"])
    assert core.take(1000, 5000, arrival=1000, ticks_per_sample=4) == Outcome()
    # On the tick where the last one ended.
    assert core.take(6000, 5000, arrival=0, ticks_per_sample=4) == Outcome(2040, (6001,))
    assert core.take(11_001, 5000, arrival=0, ticks_per_sample=4) == Outcome()
    assert core.take(16_002, 5000, arrival=0, ticks_per_sample=1) == Outcome(2040, (16_003,))
    assert core.take(30_000, 5000, arrival=32_041, ticks_per_sample=4) == Outcome(4080, (32_041,) * 2)
    assert core.take(40_000, 5000, arrival=49_000, ticks_per_sample=4) == Outcome(5000, (49_000,) * 3)
    assert core.take(49_001, 5000, arrival=0, ticks_per_sample=4) == Outcome()


def test_an_rfnoc_radio_stays_behind_until_it_is_given_a_gap():
    core = TransmitCore(RADIO_MODELS["n310"])
    late = core.take(1000, 2000, arrival=1100, ticks_per_sample=16)
    assert late.lost == 2000 and late.noticed == tuple(range(1100, 3100, 125))
    assert [core.take(start, 2000, 0, 16).lost for start in (3003, 5006, 9000)] == [2000, 2000, 0]


@pytest.mark.parametrize(
    "model, wanted_hz, granted_hz",
    [
        ("b210", 7e6, 7e6),
        ("b210", 40e6, 30.72e6),
        ("b210", 1e3, 5e6 / 512),
        ("x310", 7e6, 184.32e6 / 26),
        ("x310", 1, 184.32e6 / 1020),
    ],
)
def test_the_nearest_rate_is_granted(model, wanted_hz, granted_hz):
    front_end = FrontEnd(1, limits=RADIO_MODELS[model])
    front_end.set_samp_rate(wanted_hz)
    assert front_end.get_samp_rate() == granted_hz


def test_a_user_at_a_low_gain_hears_its_converter():
    def noise_w(changes):
        return users_noise_w(load_scenario("n310_4x2", changes))

    assert noise_w({}) == pytest.approx([1e-12] * 2, rel=1e-3, abs=0)
    assert (
        noise_w({"radio.user_gain_db": 8}) == (2e-12, 2e-12)
        and noise_w({"radio.user_gain_db": 0, "hardware": {}}) == (1e-12,) * 2
    )
