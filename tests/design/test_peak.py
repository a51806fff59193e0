"""The peak-limited design, judged on its samples."""

import json
import math
import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_slpisac.design import SolverOptions, design, design_frames, load_problem
from gr_slpisac.errors import InputError
from peak_support import GUARDED, limited, link_problem, on_own_channels, peak_db_of, power_ratio_of
from support import BACKENDS, SHARED, heard_by_users, isl_db_of, needs_shared, toward

CASES = SHARED / "peak_cases"
KNOWN = json.loads((CASES / "known.json").read_text()) if CASES.is_dir() else {}


def assert_promises(problem, samples, papr_db, places=None):
    """The peak, the power, empty guards, and flat beams that are bright enough."""
    assert peak_db_of(problem, samples) <= papr_db
    assert power_ratio_of(problem, samples) <= 1
    spectrum = np.fft.fft(samples.astype(complex), axis=1, norm="ortho")
    assert np.sum(np.abs(spectrum[:, ~problem.active_mask]) ** 2) < 1e-12 * np.sum(np.abs(spectrum) ** 2)
    response = 1 if problem.tx_response is None else problem.tx_response
    radiated = np.fft.ifft(spectrum * response, axis=1, norm="ortho")
    for angle_deg in np.atleast_1d(problem.target_angle_deg):
        beam = toward(radiated, angle_deg, places)[:, problem.active_mask]
        assert isl_db_of(beam) < -90
        assert np.sum(np.abs(beam) ** 2) / len(beam) >= problem.illumination_w


def snr_db(problem, options):
    return np.array(design_frames(problem, options).reports[0].user_snr_db)


@needs_shared
@pytest.mark.parametrize("objective", ["margin", "error-rate"])
@pytest.mark.parametrize("name", KNOWN)
def test_each_case_reaches_what_is_known(name, objective):
    path = CASES / f"{name}.npz"
    known = KNOWN[name]
    frame = design(load_problem(path), limited(known["papr_db"], objective=objective))
    verdict = runpy.run_path(str(SHARED / "check_frame.py"))["judge"](np.load(path), frame.samples)
    assert frame.report.peak_db == pytest.approx(verdict["peak_db"], abs=1e-6)
    assert verdict["peak_db"] <= known["papr_db"]
    assert verdict["power_ratio"] <= 1 <= verdict["illumination_ratio"]
    assert max(verdict["isl_db"], verdict["leakage_db"]) <= -90
    assert verdict.get("zone_db", -math.inf) <= -66
    assert verdict["effective_snr_db"] >= known["snr_db"] - 0.05


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "antennas, users, qam_order, noise_db, most_loss_db", [(2, 1, 16, 22, 3), (4, 2, 256, 30, 2), (6, 4, 0, 13, 1.5)]
)
def test_users_get_nearly_what_zero_forcing_gives(backend, antennas, users, qam_order, noise_db, most_loss_db):
    problem = link_problem(3, antennas, users, qam_order, noise_db)
    designs = design_frames(problem, limited(backend=backend))
    assert designs.reports[0].status == "met"
    assert_promises(problem, designs.samples[0], 5)
    own_db = np.mean(designs.reports[0].user_snr_db)
    assert own_db > snr_db(problem, SolverOptions("zero-forcing")).mean() - most_loss_db
    assert own_db > snr_db(problem, SolverOptions(objective="error-rate", isl_db=-40, leakage_db=-25)).mean() + 2


def test_each_user_decodes_its_own_modulation_at_the_reported_gain():
    problem = link_problem(1, 6, 4, [0, 16, 256, 0], 45).replace(psk_order=[4, 4, 4, 4])
    designs = design_frames(problem, limited())
    heard = heard_by_users(problem, designs.samples[0])[:, GUARDED]
    for user, kind in enumerate(problem.modulations.of_frame(0)):
        gain = designs.reports[0].user_gains[user] if kind.qam_order else 1
        decided = kind.nearest_points(heard[..., user] / gain)
        np.testing.assert_allclose(decided, problem.symbols[:, GUARDED, user], atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_without_a_limit_it_is_a_closed_form(backend):
    problem = link_problem(qam_order=64, snr_db=26)
    designs = design_frames(problem, limited(math.inf, backend=backend))
    report = designs.reports[0]
    assert (report.status, report.iterations) == ("met", 1)
    assert 8 < report.peak_db < 13
    assert_promises(problem, designs.samples[0], math.inf)
    assert power_ratio_of(problem, designs.samples[0]) > 0.999


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("antennas, users, more", [(2, 1, {}), (6, 4, {}), (4, 2, {"zone_bins": 2})])
def test_under_any_budget_the_users_give_way_and_the_beams_do_not(backend, antennas, users, more):
    problem = link_problem(2, antennas, users, 16, 22, **more)
    snrs_db = []
    for evaluations in (1, 4, 12):
        frame = design(problem, limited(backend=backend, evaluations=evaluations))
        assert frame.report.status == "met"
        assert frame.report.iterations <= evaluations
        assert frame.report.timed_out or evaluations == 12
        assert_promises(problem, frame.samples, 5)
        snrs_db.append(np.mean(frame.report.user_snr_db))
    assert snrs_db[0] + 1 < snrs_db[1] < snrs_db[2]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("illumination_w", [8, 19])
def test_a_deadline_that_has_passed_keeps_the_promises_too(backend, illumination_w):
    problem = link_problem(antennas=2, users=1, illumination_w=illumination_w)
    frame = design(problem, limited(3.5, backend=backend, deadline_s=1e-9))
    assert (frame.report.timed_out, frame.report.iterations) == (True, 1)
    assert_promises(problem, frame.samples, 3.5)
    assert "the deadline ended the search; a longer one may do better" in frame.advice


def test_a_lower_limit_costs_the_users_a_little_at_a_time():
    problem = link_problem(qam_order=16)
    frames = [design(problem, limited(papr_db)) for papr_db in (1, 2, 3, 4, 5)]
    gains_db = np.diff([np.mean(frame.report.user_snr_db) for frame in frames])
    assert (gains_db > 0).all() and (gains_db < 2.5).all()
    assert any("a higher papr_db gives the users more" in line for line in frames[0].advice)


def test_the_snr_target_only_judges():
    problem = link_problem()
    easy, hard = (design(problem.replace(snr_target_db=each), limited(objective="margin")) for each in (10, 40))
    np.testing.assert_allclose(easy.samples, hard.samples, atol=1e-3 * problem.amplitude)
    assert (easy.report.status, hard.report.status) == ("met", "margin_not_met")
    assert easy.report.margin_ratio == pytest.approx(hard.report.margin_ratio * 10**1.5, rel=1e-2)


def test_unequal_targets_get_unequal_margins():
    own_db = snr_db(link_problem().replace(snr_target_db=[8, 18]), limited(objective="margin"))
    assert 7 < own_db[1] - own_db[0] < 11


def test_a_known_csi_error_is_counted_and_allowed_for():
    problem = link_problem(0, 4, 3, snr_db=40, channel_error_db=-12)
    aware = design(problem, limited())
    blind = design(problem.replace(channel_error_db=None), limited())
    rng = np.random.default_rng(0)
    deviation = np.sqrt(np.mean(np.abs(problem.channel) ** 2) * 10**-1.2 / 2)
    errors = deviation * rng.standard_normal((60, *problem.channel.shape, 2)) @ [1, 1j]

    def error_rate(samples):
        heard = np.array([heard_by_users(problem.replace(channel=problem.channel + e), samples) for e in errors])
        return np.mean(np.abs(np.angle(heard * problem.symbols.conj()))[:, :, GUARDED] > np.pi / 4)

    assert error_rate(aware.samples) == pytest.approx(aware.report.symbol_error_rate, rel=0.15)
    assert error_rate(aware.samples) < 0.9 * error_rate(blind.samples)


@pytest.mark.parametrize("backend", BACKENDS)
def test_several_looks_through_uneven_antennas_and_their_chains(backend):
    rng = np.random.default_rng(0)
    places = [0, 0.45, 1.1, 1.5, 2.3, 2.7]
    response = rng.uniform(0.7, 1.3, 6) * np.exp(2j * np.pi * (rng.random(6) + np.outer(np.fft.fftfreq(64), places)))
    radar = {"target_angle_deg": [-30, 5, 40], "antenna_positions_wavelengths": places, "tx_response": response}
    problem = link_problem(0, 6, 2, 16, 24, **radar)
    frame = design(problem, limited(backend=backend))
    assert_promises(problem, frame.samples, 5, places)
    assert frame.report.status == "met" and frame.report.symbol_error_rate < 1e-3


@pytest.mark.parametrize(
    "radar, echo_deg", [({}, -50), ({"sector_deg": (0, 25)}, 22), ({"target_angle_deg": [-25, 20]}, 20)]
)
def test_a_zone_is_clean_for_an_echo_between_bins(radar, echo_deg):
    problem = link_problem(0, 6, 2, 16, 22, carriers=128, zone_bins=3, **radar)
    frame = design(problem, limited())
    assert_promises(problem, frame.samples, 5)
    assert frame.report.status == "met" and frame.report.symbol_error_rate < 1e-3
    look = toward(frame.samples, np.atleast_1d(problem.target_angle_deg)[0])
    product = toward(frame.samples, echo_deg) * look.conj()
    delays = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(128), [-2.6, 0.4, 1.5]))
    sidelobes = np.fft.fft(product - product.mean(), axis=0) @ delays / np.sum(np.abs(look) ** 2)
    assert 10 * np.log10(np.mean(np.abs(sidelobes) ** 2)) < -66


def test_a_zone_on_two_antennas_with_qam_settles_on_every_channel():
    problem = on_own_channels(24, antennas=2, users=1, qam_order=16, snr_db=22, zone_bins=2)
    reports = design_frames(problem, limited()).reports
    assert max(report.symbol_error_rate for report in reports) < 0.35
    assert np.median([report.symbol_error_rate for report in reports]) < 0.005


def test_a_zone_that_is_too_large_costs_the_users_and_says_what_fits():
    problem = link_problem(0, 6, 4, symbols=4, zone_bins=16)
    frame = design(problem, limited())
    assert_promises(problem, frame.samples, 5)
    assert any("leaves the users too little" in line and "would fit" in line for line in frame.advice)


def test_as_many_users_as_antennas_keep_psk_and_lose_one_with_qam():
    psk = link_problem(0, 4, 4, snr_db=25)
    constant_db = snr_db(psk, SolverOptions(objective="error-rate", isl_db=-40, leakage_db=-25))
    assert snr_db(psk, limited()).mean() > constant_db.mean()
    frame = design(link_problem(0, 4, 4, 16, 28), limited())
    assert len(frame.report.users_given_up) == 1
    assert sorted(frame.report.user_error_rates)[2] < 1e-3
    assert any("each user and each look takes an antenna, which makes 5" in line for line in frame.advice)


def test_of_two_users_with_one_channel_one_is_given_up_and_told_why():
    problem = link_problem(0, 6, 3, 16)
    problem.channel[:, 1] = problem.channel[:, 0]
    frame = design(problem, limited())
    assert frame.report.users_given_up in ((0,), (1,))
    assert sorted(frame.report.user_error_rates)[1] < 1e-4
    assert "cannot tell them apart" in frame.advice[0]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("scattering", [0, 0.05])
def test_a_user_in_the_beam_can_have_psk_and_is_told_that_qam_is_out(backend, scattering):
    def in_the_beam(qam_order):
        problem = link_problem(0, 4, 2, qam_order, 40)
        line_of_sight = np.exp(-1j * np.pi * np.arange(4) * np.sin(np.radians(10))) * np.abs(problem.channel).mean()
        problem.channel[:, 0] = line_of_sight + scattering * problem.channel[:, 0]
        frame = design(problem, limited(backend=backend))
        assert_promises(problem, frame.samples, 5)
        return frame

    assert min(in_the_beam(0).report.user_snr_db) > 30
    assert any("user 0 is in the beam toward 10 degrees" in line for line in in_the_beam(16).advice)


def test_a_bright_beam_that_is_dear_to_null_softens_the_users():
    problem = link_problem(0, 4, 2, snr_db=50, illumination_w=30)
    frame = design(problem, limited())
    assert_promises(problem, frame.samples, 5)
    assert frame.report.iterations < 60 and min(frame.report.user_snr_db) > 6


def gains_over_prototype_db(name, make_channel, draws, monkeypatch, tmp_path):
    """On a case's frame, with channels that are made from four Rayleigh taps and a random generator."""
    monkeypatch.syspath_prepend(SHARED)
    prototype = runpy.run_path(str(CASES / "prototype.py"))["limit_peak"]
    judge = runpy.run_path(str(SHARED / "check_frame.py"))["judge"]
    case = dict(np.load(CASES / f"{name}.npz"))
    level = np.sqrt(np.mean(np.abs(case["channel"]) ** 2) / 8)
    gains_db = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        case["channel"] = make_channel(level * rng.standard_normal((4, 1, 2, 2)) @ [1, 1j], rng)
        np.savez(tmp_path / "case.npz", **case)
        papr_db = KNOWN[name]["papr_db"]
        own = judge(case, design(load_problem(tmp_path / "case.npz"), limited(papr_db)).samples)
        gains_db.append(own["effective_snr_db"] - judge(case, prototype(case, papr_db)[0])["effective_snr_db"])
    return gains_db


@needs_shared
@pytest.mark.parametrize("name", ["qam16_2x1", "qpsk_zone_2x1"])
def test_on_fresh_channels_for_two_antennas_it_keeps_up_with_the_prototype(name, monkeypatch, tmp_path):
    gains_db = gains_over_prototype_db(name, lambda taps, _: np.fft.fft(taps, 64, axis=0), 12, monkeypatch, tmp_path)
    assert np.mean(gains_db) > 0
    assert min(gains_db) > -0.5


def with_null(taps, rng):
    """The (64, 1, 2) channel of (taps, 1, 2), with the first tap moved so that one subcarrier is 26 dB weaker."""
    channel = np.fft.fft(taps, 64, axis=0)
    return channel - 0.95 * channel[rng.integers(1, 26)]


@needs_shared
@pytest.mark.parametrize("name", ["qam16_2x1", "qpsk_2x1", "qpsk_zone_2x1"])
def test_with_a_null_on_two_antennas_it_keeps_up_with_the_prototype(name, monkeypatch, tmp_path):
    gains_db = gains_over_prototype_db(name, with_null, 8, monkeypatch, tmp_path)
    assert np.mean(gains_db) > 0
    assert min(gains_db) > -0.5


def faded_frames():
    """Six frames of a lone user on two antennas. Only the odd ones have a deep fade."""
    problem = on_own_channels(6, antennas=2, users=1, qam_order=16, symbols=5)
    problem.channel[::2] = np.abs(problem.channel).mean() * np.array([1, 1j])
    problem.channel[1::2, 5] *= 0.05
    return problem


@pytest.mark.parametrize("backend", BACKENDS)
def test_only_frames_with_a_deep_fade_are_tried_again_and_they_keep_the_best_try(backend):
    problem = faded_frames()
    retried = design_frames(problem, limited(backend=backend))
    # No design comes near this budget, but with any there is one try.
    once = design_frames(problem, limited(backend=backend, evaluations=10**6))
    extra = [new.iterations - old.iterations for new, old in zip(retried.reports, once.reports, strict=True)]
    assert max(extra[::2]) == 0 < min(extra[1::2])
    gains_db = [new.user_snr_db[0] - old.user_snr_db[0] for new, old in zip(retried.reports, once.reports, strict=True)]
    assert min(gains_db) > -0.01 and max(gains_db) > 0.1
    for frame, samples in enumerate(retried.samples):
        own = problem.select(slice(frame, frame + 1))
        assert_promises(own, samples, 5)
        assert retried.reports[frame].peak_db == pytest.approx(peak_db_of(own, samples), abs=1e-4)
        np.testing.assert_array_equal(design_frames(own, limited(backend=backend)).samples[0], samples)
    np.testing.assert_array_equal(design_frames(problem, limited(backend=backend, threads=3)).samples, retried.samples)


def test_a_deep_fade_does_not_stretch_a_budget():
    reports = design_frames(faded_frames(), limited(evaluations=12)).reports
    assert max(report.iterations for report in reports) <= 12


def test_a_null_does_not_take_the_power_of_all_other_subcarriers():
    problem = link_problem(0, 4, 2, qam_order=64, snr_db=26)
    before_db = snr_db(problem, limited()).mean()
    problem.channel[5, 0] *= 0.02
    assert snr_db(problem, limited()).mean() > before_db - 4


def test_a_null_is_served_as_far_as_it_is_worth():
    problem = link_problem(0, 2, 1, snr_db=30)
    problem.channel[5] *= 0.08
    heard = heard_by_users(problem.replace(noise_power_w=1), design(problem, limited()).samples)[:, 5, 0]
    assert np.abs(np.angle(heard * problem.symbols[:, 5, 0].conj())).max() < np.pi / 4


def test_an_illumination_out_of_reach_is_named_and_the_users_keep_something():
    problem = link_problem(illumination_w=30, target_angle_deg=[-30, 20])
    frame = design(problem, limited())
    assert frame.report.status == "illumination_not_met"
    assert peak_db_of(problem, frame.samples) <= 5 and frame.report.isl_db < -90
    assert frame.report.illumination_ratio > 0.5 and min(frame.report.user_snr_db) > 3
    assert any("you asked for 30" in line for line in frame.advice)


@pytest.mark.parametrize("backend", BACKENDS)
def test_frames_for_nobody_light_every_direction_and_differ(backend):
    problem = link_problem(frames=(2,), served=[False, False])
    first, second = design_frames(problem, limited(backend=backend)).samples
    assert_promises(problem, first, 5)
    flat = first.reshape(-1, 4)
    assert np.linalg.cond(flat.conj().T @ flat) < 2
    assert abs(np.vdot(first, second)) < 0.1 * np.vdot(first, first).real


@pytest.mark.parametrize("backend", BACKENDS)
def test_frames_do_not_depend_on_threads_or_on_their_neighbours(backend):
    problem = on_own_channels(4, qam_order=16, symbols=5, illumination_w=25, snr_db=40)
    whole = design_frames(problem, limited(backend=backend)).samples
    np.testing.assert_array_equal(design_frames(problem, limited(backend=backend, threads=3)).samples, whole)
    shared = problem.replace(channel=problem.channel[2])
    np.testing.assert_array_equal(design_frames(shared, limited(backend=backend)).samples[2], whole[2])


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    antennas=st.integers(2, 7),
    users=st.integers(1, 6),
    carriers=st.sampled_from([12, 17, 32, 45]),
    symbols=st.sampled_from([1, 5, 19]),
    qam_order=st.sampled_from([0, 16, 256]),
    noise_db=st.sampled_from([-20, 10, 40, 110]),
    illumination_w=st.sampled_from([1e-6, 8, 14]),
    zone_bins=st.sampled_from([None, None, 1, 5]),
    papr_db=st.sampled_from([2, 5, 9, math.inf]),
    evaluations=st.sampled_from([None, 1, 3, 30]),
)
def test_any_problem_gets_a_frame_that_keeps_the_promises(papr_db, evaluations, noise_db, **sizes):
    problem = link_problem(snr_db=noise_db, **sizes)
    designs = design_frames(problem, limited(papr_db, evaluations=evaluations))
    assert_promises(problem, designs.samples[0], papr_db)
    assert designs.reports[0].status == "met"
    assert designs.reports[0].peak_db == pytest.approx(peak_db_of(problem, designs.samples[0]), abs=1e-4)


@pytest.mark.parametrize("method", ["alm-rcg", "zero-forcing"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_every_method_reports_its_peak(method, backend):
    problem = link_problem(frames=(2,), carriers=32, symbols=5)
    designs = design_frames(problem, SolverOptions(method, backend, isl_db=-30, objective="error-rate"))
    expected = [peak_db_of(problem, samples) for samples in designs.samples]
    assert [report.peak_db for report in designs.reports] == pytest.approx(expected, abs=1e-4)


def test_a_baseline_is_judged_by_the_limit():
    frame = design(link_problem(illumination_w=1), limited(method="zero-forcing"))
    assert frame.report.status == "peak_not_met"
    assert f"zero-forcing peaks at {frame.report.peak_db:.1f} dB; you allowed 5" in frame.advice


@pytest.mark.parametrize(
    "options, message",
    [
        ({"envelope": "peak limited"}, "did you mean 'peak-limited'"),
        ({"papr_db": -1}, "papr_db must be at least 0"),
        ({"papr_db": math.nan}, "papr_db must be finite"),
        ({"papr_db": -math.inf}, "papr_db must be finite"),
        ({"papr_db": "5"}, "papr_db must be a number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        SolverOptions(**options)
