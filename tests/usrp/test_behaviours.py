"""What a real USRP does and an ideal one would not, through the real gr-uhd. The mock's log is the truth."""

import json
import re

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

QUICK = "--set=calibration.bursts=16"
CABLE = ["--cable-length-m=2", "--set=radio.tx_gain_db=10", "--set=calibration.bursts=4"]


def fractions(lab):
    return {re.search(r"skew=(\S+)", line)[1] for line in lab.happened("rx_")}


def test_the_cable_test_reads_its_length_through_starts_and_overflows(lab_of):
    lab = lab_of("n310_4x2")
    settings = ["calibration.range_m=2.273", "calibration.angle_deg=0", "calibration.subtract_room=false"]
    settings += ["radar.remove_clutter=false", "radar.max_load=1", "radio.tx_gain_db=30", "radio.rx_gain_db=20"]
    options = ["--frames=130", "--detections=found.jsonl", QUICK, *(f"--set={each}" for each in settings)]
    result = lab.slpisac("base-station", "cable_m=3,overflow_every_s=0.17,loop_delay=48.8", *options).json()
    assert result["overflows"] >= 2 and len(fractions(lab)) >= 2
    found = [json.loads(line) for line in (lab.folder / "found.jsonl").read_text().splitlines()]
    # The cable has 90 dB of SNR, and a residue may show some 70 dB under it.
    ranges_m = [each["range_m"] for each in found if each["snr_db"] > 35]
    # 3 m of cable at 0.66 of the speed of light, as a round trip.
    assert ranges_m == pytest.approx([2.273] * result["intervals"], abs=0.05) and ranges_m


def test_a_calibration_leaves_out_probes_that_were_late_or_lost(lab_of):
    lab = lab_of("b210_2x1")
    result = lab.slpisac("calibrate", "late_every=7,overflow_every_s=0.05", QUICK).json()
    assert lab.happened("late_burst") and lab.happened("overflow")
    assert result["quality"]["error_db"] < -45 and result["loop_delay_samples"] == pytest.approx(71.3, abs=0.02)


@pytest.mark.parametrize(
    "mock, cause",
    [("late_every=1", "were late or underflowed"), ("overflow_every_s=0.0002", "the receiver overflowed")],
)
def test_a_calibration_that_the_host_spoils_blames_the_host(mock, cause, lab_of):
    done = lab_of("b210_2x1").slpisac("calibrate", mock, "--set=calibration.bursts=4")
    complaint = done.err.splitlines()[-1]
    assert done.code == 2 and cause in complaint and "room" not in complaint


@pytest.mark.parametrize("name, rate_hz", [("b210_2x1", 0.96e6), ("n310_4x2", 0.48e6)])
def test_continuous_bursts_are_in_time_and_recover_from_one_that_is_not(name, rate_hz, lab_of):
    lab = lab_of(name)
    options = ["--no-calibration", "--set=radio.mode=continuous", f"--set=frame.sample_rate_hz={rate_hz}"]
    options += ["--frames=330" if name == "b210_2x1" else "--frames=150", "--set=radio.adapt_lead=false"]
    options.append("--set=frame.num_symbols=16")
    result = lab.slpisac("base-station", "late_every=16,late_samples=900", *options).json()
    # The 16th is late, and on an RFNoC radio so are those within the lead behind it.
    assert result["bursts"] == 30 and 1 <= len(lab.happened("late_burst")) <= 8
    assert result["late"] == len(lab.happened("late_burst"))


@pytest.mark.parametrize("name", ["b210_2x1", "x310_6x4"])
def test_each_late_burst_and_each_underflow_counts_once_up_to_the_last(name, lab_of):
    lab = lab_of(name)
    result = lab.slpisac("base-station", "late_every=20,underflow_every=27", "--no-calibration", "--frames=60").json()
    assert result["late"] == len(lab.happened("late_burst")) >= 5
    assert result["underflows"] == len(lab.happened("underflow")) >= 2


def test_bursts_that_are_held_up_together_each_count(lab_of):
    lab = lab_of("n310_4x2")
    result = lab.slpisac("base-station", "late_every=30,late_samples=200000", "--no-calibration", "--frames=50").json()
    # 26 ms, in which five are due.
    assert result["late"] == len(lab.happened("late_burst")) >= 2


def test_the_source_does_not_sleep_through_a_slow_start(lab_of):
    lab = lab_of("b210_2x1")
    # The first packet comes after gr-uhd's default wait. A source that then slept would fill the transport unread.
    lab.slpisac("base-station", "speed=1,latency_s=0.02", "--no-calibration", "--frames=5").json()
    (start,) = (float(line.split()[-1]) for line in lab.happened("rx_start"))
    holds_s = int(re.search(r"samples=(\d+)", lab.happened("transport")[0])[1]) / 7.68e6
    overflows_s = [float(line.split()[-1]) - start for line in lab.happened("overflow")]
    assert holds_s > 0.1 and not any(abs(each - holds_s) < 1e-4 for each in overflows_s)


def test_a_users_own_transport_setting_wins(lab_of):
    lab = lab_of("b210_2x1")
    lab.slpisac("base-station", "num_recv_frames=100", "--no-calibration", "--frames=2").json()
    assert "samples=102000 " in lab.happened("transport")[0]


def test_three_boards_tuned_at_one_instant_have_the_same_phases_at_each_power_up(lab_of):
    lab = lab_of("x310_6x4")
    first = lab.slpisac("calibrate", "cable_m=2", *CABLE).json()
    second = lab.slpisac("calibrate", "cable_m=2", *CABLE).json()
    assert len(lab.happened("timed_tune")) == 12
    for side in ("tx", "rx"):
        assert second[side]["phase_deg"] == pytest.approx(first[side]["phase_deg"], abs=0.2)


def test_a_board_without_its_pps_cable_is_named(lab_of):
    done = lab_of("x310_6x4").slpisac("calibrate", "cable_m=2,no_pps=2", *CABLE)
    assert done.code == 2 and "board 2 did not take its time" in done.err


@pytest.mark.parametrize("side, read_deg, exit_code", [(1, 0, 0), (-1, 20.3, 3)])
def test_the_check_finds_a_calibration_with_the_wrong_sign(side, read_deg, exit_code, lab_of):
    lab = lab_of("b210_2x1")
    lab.side = side
    assert lab.slpisac("calibrate", "", "-o", "lab.json", "--set=calibration.bursts=4").json()["room"]
    check = lab.slpisac("calibrate", "", "--check", "lab.json", "--set=calibration.bursts=4").json(exit_code)
    # asin(2 sin 10 degrees) is 20.3.
    assert (check["true_deg"], check["tx_deg"], check["rx_deg"]) == pytest.approx((0, read_deg, read_deg), abs=0.3)
    assert ("sign" in check["verdict"]) == bool(exit_code)
