"""Whole experiments on a radio that was made another way."""

import json

import numpy as np
import pytest

from bench_radio import WALKER, BenchRadio, bench_scenario, finds, places
from gr_slpisac import InputError
from gr_slpisac.calibration import Calibration
from gr_slpisac.testbed import process_experiment, run_experiment

pytestmark = pytest.mark.usefixtures("no_pictures")
CALIBRATING = {"calibration__at_start": True, "calibration__subtract_room": True}


def delivers(result):
    return result.packets_delivered == result.packets_sent >= 16 and not result.troubles


@pytest.mark.parametrize(("antennas", "radar", "users"), [(2, 1, 1), (4, 2, 2)])
def test_users_get_their_packets_and_the_walker_is_found(antennas, radar, users, tmp_path):
    radio = BenchRadio(antennas, radar, users, seed=antennas)
    result = run_experiment(bench_scenario(antennas, radar, users), radio, out=tmp_path)

    ours, rival = result.methods
    assert (ours.name, rival.name) == ("peak-limited", "zero-forcing")
    assert delivers(result) and rival.packets_delivered == rival.packets_sent > 0
    assert finds(result, WALKER), places(result)
    assert "leakage" in result.range_zero
    # They take turns, and each keeps the scenario's period.
    bursts, period_s = radio.calls[-1]
    assert len(bursts) == 32 and period_s == pytest.approx(0.002)
    peaks_db = 20 * np.log10(np.abs(bursts).max(axis=(1, 2)) / 0.25)
    assert peaks_db[0::2].max() < 5.1 < peaks_db[1::2].min()
    assert ours.peak_db < 7 < peaks_db.max() <= rival.peak_db
    assert ours.isl_db < -90 and rival.isl_db > -25


def test_a_weak_target_beside_a_strong_one_shows_in_our_map_alone(tmp_path):
    weak = (39.0, 1.3, 15.0, -66.0)
    radio = BenchRadio(4, 2, 2, movers=((9.0, 1.3, 15.0, -40.0), weak))
    ours, rival = run_experiment(bench_scenario(4, 2, 2), radio, out=tmp_path).methods

    assert [round(each.range_m / 3.75) for each in ours.map_detections] == [2, 10]
    assert 10 not in [round(each.range_m / 3.75) for each in rival.map_detections]
    assert ours.map_floor_db < -45 and rival.map_floor_db > -30
    # The rival's own remedy is reported beside it.
    assert rival.reciprocal_floor_db < -40


def test_each_capture_may_begin_at_its_own_moment(tmp_path):
    result = run_experiment(bench_scenario(), BenchRadio(jitter=True), out=tmp_path, against=[])
    assert delivers(result) and finds(result, WALKER), places(result)
    assert result.events["slipped"] == 16


def test_lost_captures_are_left_out_and_a_slip_is_mended(tmp_path):
    radio = BenchRadio()

    def flaky(bursts, period_s):
        captures = list(radio(bursts, period_s))
        captures[0] = None
        captures[4] = captures[4][:, :100]
        captures[7][0, 5] = np.nan
        captures[9] = 2e-4 * np.random.default_rng(0).standard_normal(captures[9].shape) + 0j
        captures[11] = np.roll(captures[11], 1, axis=1)
        return captures

    result = run_experiment(bench_scenario(radar__integrate_frames=32), flaky, out=tmp_path, against=[])
    assert result.bursts_left_out == 4 and result.events["slipped"] == 1
    assert result.methods[0].users[0].frames == 28
    assert result.packets_delivered == pytest.approx(result.packets_sent * 28 / 32, rel=0.1)
    assert finds(result, WALKER), places(result)


@pytest.mark.parametrize("scale", [1e-7, 3e4])
def test_the_samples_units_do_not_matter(scale, tmp_path):
    radio = BenchRadio()
    result = run_experiment(bench_scenario(), lambda *sent: scale * radio(*sent), out=tmp_path, against=[])
    assert delivers(result) and finds(result, WALKER)


@pytest.mark.parametrize(("radar", "fixed_start"), [(1, None), (2, None), (1, 171.3)])
def test_a_calibration_finds_the_chains_wherever_its_captures_begin(radar, fixed_start, tmp_path):
    radio = BenchRadio(3, radar, seed=radar, chain_deg=170, movers=())
    radio.fixed_start = fixed_start

    def place_reflector(is_there):
        radio.place_reflector(is_there)
        radio.movers = () if len(radio.calls) < 2 else (WALKER,)

    scenario = bench_scenario(3, radar, **CALIBRATING, calibration__bursts=16)
    result = run_experiment(scenario, radio, out=tmp_path, against=[], place_reflector=place_reflector)

    measured = Calibration.load(tmp_path / "calibration.json").tx.gains / radio.tx_chains[0]
    assert np.abs(np.angle(measured / measured[0], deg=True)).max() < 1
    assert delivers(result) and finds(result, WALKER), places(result)


def test_a_stored_calibration_is_restored_in_its_room_and_refused_in_another(tmp_path):
    radio = BenchRadio(chain_deg=170, movers=())
    run_experiment(
        bench_scenario(**CALIBRATING), radio, out=tmp_path / "first", against=[], place_reflector=radio.place_reflector
    )
    stored = bench_scenario(radio__calibration=str(tmp_path / "first" / "calibration.json"))
    radio.movers = (WALKER,)
    radio.tx_chains[0][1] *= 1j
    assert finds(run_experiment(stored, radio, out=tmp_path / "second", against=[]), WALKER)

    with pytest.raises(InputError, match="the calibration no longer fits"):
        run_experiment(stored, BenchRadio(seed=5), out=tmp_path / "third")
    assert (tmp_path / "third" / "sounding_heard.sigmf-data").stat().st_size > 0
    (tmp_path / "first" / "calibration.json").unlink()
    assert finds(process_experiment(tmp_path / "second"), WALKER)


def test_rivals_may_be_envelopes_and_ones_own_function(tmp_path):
    def matched(problem):
        return np.fft.ifft(np.einsum("nkt,mnk->mnt", problem.channel.conj(), problem.symbols), axis=1)

    scenario = bench_scenario(solver__isl_db=-30, solver__leakage_db=-25)
    result = run_experiment(scenario, BenchRadio(), out=tmp_path, against=["constant-modulus", matched], bursts=4)
    _, paper, own = result.methods
    assert own.name.endswith("matched") and own.packets_delivered == own.packets_sent > 0
    assert paper.power_db == pytest.approx(0, abs=1e-3) and paper.isl_db < -25 < own.isl_db


def test_frames_that_would_clip_are_backed_off(tmp_path):
    result = run_experiment(bench_scenario(frame__dac_amplitude=0.5), BenchRadio(), out=tmp_path)
    ours, rival = result.methods
    assert (ours.frames_backed_off, rival.frames_backed_off) == (0, 16)
    assert rival.power_db < -1 and rival.packets_delivered == rival.packets_sent


def test_a_bare_scenario_gets_a_link_and_a_short_period_is_lengthened(tmp_path):
    scenario = bench_scenario(frame__layout="bare", frame__link_version=1, radio__burst_period_s=1e-5)
    result = run_experiment(scenario.changed({"radar.remove_clutter": False}), BenchRadio(movers=()), out=tmp_path)
    assert delivers(result) and result.period_s > 1e-4


def spoiling(spoil, **arguments):
    """A radio whose second train, the data, is spoilt."""
    radio = BenchRadio(**arguments)

    def exchange(bursts, period_s):
        return spoil(radio, bursts, period_s) if radio.calls else radio(bursts, period_s)

    return exchange


def after_moving(radio, *sent):
    radio.move_users()
    return radio(*sent)


def without_radar(radio, *sent):
    heard = radio(*sent)
    heard[:, :2] = 1e-4 * radio._gauss(*heard[:, :2].shape)
    return heard


def clipped(radio, *sent):
    return radio(*sent).view(float).clip(-0.02, 0.02).view(complex)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (after_moving, "its channel changed by"),
        (without_radar, "the radar did not run: the radar's channels hold nothing of data"),
        (clipped, "the receiver clipped in 16 bursts"),
        (lambda radio, *sent: radio(*sent) * np.nan, "16 of 16 bursts were late, short or not heard"),
    ],
)
def test_a_failure_is_reported_as_one(spoil, said, tmp_path):
    result = run_experiment(bench_scenario(3, 2, 2), spoiling(spoil, antennas=3, users=2), out=tmp_path, against=[])
    assert any(said in trouble for trouble in result.troubles), result.troubles
    assert json.loads((tmp_path / "results.json").read_text())["troubles"] == result.troubles
    if spoil is without_radar:
        assert result.packets_delivered == result.packets_sent > 0


def test_a_user_who_hears_nothing_costs_the_radar_nothing(tmp_path):
    radio = BenchRadio()
    radio.to_users = []
    with pytest.warns(UserWarning, match="will not be served"):
        result = run_experiment(bench_scenario(), radio, out=tmp_path)
    assert result.troubles == [
        "user 0 did not hear the sounding; check its cable, its gain and the order of the channels"
    ]
    assert result.packets_sent == 0 and finds(result, WALKER)


def test_an_inverted_spectrum_is_named(tmp_path):
    radio = BenchRadio()
    with pytest.warns(UserWarning, match="its spectrum is inverted"):
        result = run_experiment(bench_scenario(), lambda *sent: radio(*sent).conj(), out=tmp_path, against=[], bursts=2)
    assert "its spectrum is inverted" in result.troubles[-1]


def unplugged(radio, *sent):
    raise OSError("the cable fell out")


@pytest.mark.parametrize(
    ("spoil", "said", "is_kept"),
    [
        (unplugged, r"failed: OSError: the cable fell out \(test_own_radio.py, line", False),
        (lambda radio, *sent: None, "returned None, and complex samples are needed", False),
        (lambda radio, *sent: radio(*sent).real, "returned float64 values", True),
        (lambda radio, *sent: radio(*sent)[:, :2], r"not \(32 bursts, 3 channels", True),
    ],
)
def test_nothing_that_was_captured_is_lost_to_a_radios_error(spoil, said, is_kept, tmp_path):
    with pytest.raises(InputError, match=said):
        run_experiment(bench_scenario(), spoiling(spoil), out=tmp_path)
    assert (tmp_path / "sounding_heard.sigmf-meta").exists() and (tmp_path / "data_sent.sigmf-meta").exists()
    assert (tmp_path / "data_refused.npy").exists() == is_kept
    with pytest.raises(InputError, match="ended before its data was captured"):
        process_experiment(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"against": ["zero-forsing"]}, "zero-forcing"),
        ({"against": ["peak-limited"]}, "compared with itself"),
        ({"against": ["nowhere:precode"]}, "cannot be loaded"),
        ({"bursts": 0}, "bursts must be"),
        ({"bursts": 1}, "2 or more bursts"),
        ({"bursts": 10**7}, "the train of bursts"),
        ({"scenario": bench_scenario(**CALIBRATING)}, "give place_reflector"),
        ({"radio": "emulate"}, "emulated"),
        ({"radio": "nowhere:exchange"}, "the radio nowhere:exchange cannot be loaded"),
        ({"radio": "usrp"}, "no device is given"),
    ],
)
def test_bad_input_is_refused_before_anything_is_sent(arguments, said, tmp_path):
    radio = BenchRadio()
    with pytest.raises(InputError, match=said):
        run_experiment(**{"scenario": bench_scenario(), "radio": radio, "out": tmp_path / "out", **arguments})
    assert not radio.calls and not (tmp_path / "out").exists()
