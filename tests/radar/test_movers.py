"""The parts of the search for movers."""

import dataclasses

import numpy as np
import pytest

from gr_slpisac.radar import Integrator, RadarSettings
from gr_slpisac.radar.estimation.interval_aperture import IntervalAperture
from gr_slpisac.radar.estimation.refinement import Place
from gr_slpisac.radar.moving.acceptance import is_new_body
from gr_slpisac.radar.moving.alignment import with_bursts_aligned
from gr_slpisac.radar.moving.body import is_part_of, own_velocities
from gr_slpisac.radar.moving.candidates import Remainder
from gr_slpisac.radar.moving.drift import chain_drift, chain_patterns
from gr_slpisac.radar.moving.search import MoverSearch, find_moving
from gr_slpisac.radar.moving.spectrum import MoverSpectrum
from radar.scenes import (
    CONFIG,
    FRAMES,
    GRID,
    PERIOD_S,
    PERIOD_SAMPLES,
    TONES,
    at,
    at_bins,
    gauss,
    leakage,
    place,
    point,
    sent_spectra,
    streams,
    sums,
)


def spectrum_of(rng, channel):
    cross, gram = sums(rng, channel)
    return MoverSpectrum(IntervalAperture(CONFIG, cross, gram, PERIOD_S), cross, gram, 1e-9, is_aligned=False)


def movers(rng, channel, **settings):
    found = find_moving(CONFIG, *sums(rng, channel), PERIOD_S, RadarSettings(**settings), 0.0, False).detections
    return [(each.range_m, each.velocity_mps) for each in found]


@pytest.mark.parametrize(
    "level_db, missing, tolerance_db",
    [(-10, [], 0.7), (-10, [3, 4, 11, 17, 18, 20, 25, 28], 0.7), (-32, [], 1.5)],
    ids=["tapered", "tapered with gaps", "too weak to taper"],
)
def test_a_movers_snr_is_its_echos_whole_energy_over_the_noise(level_db, missing, tolerance_db):
    rng = np.random.default_rng(0)
    sent = sent_spectra(rng)
    present = np.delete(np.arange(FRAMES), missing)
    echoes = streams(point(at(7, 2.5, 20), level_db) @ sent)[present]
    heard = echoes + streams(leakage(rng, 10) @ sent)[present] + gauss(rng, *echoes.shape)
    integrator = Integrator(CONFIG, RadarSettings(integrate_frames=FRAMES, remove_clutter=True), PERIOD_SAMPLES)
    (interval,) = integrator.collect_all(streams(sent)[present], heard, present * PERIOD_SAMPLES)
    (found,) = interval.search().detections
    assert found.snr_db == pytest.approx(10 * np.log10(np.sum(np.abs(echoes) ** 2)), abs=tolerance_db)


@pytest.mark.parametrize("weak_share", [0.0, 0.01], ids=["zero forcing", "peak-limited"])
def test_a_strong_mover_is_one_target_when_each_subcarrier_sends_in_a_direction_of_its_own(weak_share):
    rng = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * TONES / 20)
    # (carriers, antennas, streams): a beam that sweeps with the frequency, and a little at right angles to it.
    precoder = np.moveaxis([[turns**0, turns**0], [turns, -turns]], -1, 0) * np.sqrt([1, weak_share])
    sent = precoder @ sent_spectra(rng)
    heard = point(at(7, 2.5, 20), 10) @ sent + gauss(rng, FRAMES, 32, 3, 32)
    adjoint = sent.conj().swapaxes(2, 3)
    (found,) = find_moving(CONFIG, heard @ adjoint, sent @ adjoint, PERIOD_S, RadarSettings(), 0.0, False).detections
    assert (found.range_m, found.velocity_mps, found.angle_deg) == pytest.approx((7, 2.5, 20), abs=0.05)


def test_the_map_has_the_scale_of_a_fitted_echo_when_each_subcarrier_sends_in_a_direction_of_its_own():
    """The threshold comes from the map's noise, so a map that reads low lets noise pass for targets."""
    rng = np.random.default_rng(0)
    beams = np.column_stack([np.ones(32), np.exp(2j * np.pi * TONES / 20)])
    sent = beams[..., None] * sent_spectra(rng)[:, :, :1]
    mover = at_bins(5, 3)
    adjoint = sent.conj().swapaxes(2, 3)
    cross = (point(mover, 10) @ sent + gauss(rng, FRAMES, 32, 3, 32)) @ adjoint
    gram = sent @ adjoint
    spectrum = MoverSpectrum(IntervalAperture(CONFIG, cross, gram, PERIOD_S), cross, gram, 1e-9, is_aligned=False)
    in_map = abs(spectrum.outputs[GRID.cell_of(mover)]) ** 2
    assert in_map == pytest.approx(fitted(spectrum, mover).energy, rel=0.05)


def test_only_a_strong_mover_is_tapered_and_then_has_a_lower_threshold():
    weak, strong = (spectrum_of(np.random.default_rng(0), point(at(7, 2.5), level_db)) for level_db in (-35, -10))
    assert (weak.window_loss, strong.window_loss) == pytest.approx((1, 1.5))
    # A taper halves the rate of independent chances along the velocity.
    assert weak.threshold - strong.threshold == pytest.approx(np.log(2), abs=0.1)


def test_phase_noise_that_was_not_aligned_is_scaled_down_to_the_noise():
    rng = np.random.default_rng(0)
    jitter = np.exp(0.003j * rng.standard_normal((FRAMES, 1, 1, 1)))
    room = leakage(rng, 30)
    spectrum = spectrum_of(rng, room * jitter * (1 + 0.003 * rng.standard_normal((FRAMES, 1, 1, 1))))
    static = spectrum.space.of_channel(room[0])
    along_static = spectrum.by_velocity @ static.conj() / np.linalg.norm(static)
    assert 0.1 < np.mean(np.abs(along_static) ** 2) < 2


def burst_phases(cross, gram, room):
    """Of each burst against the true room, less their mean."""
    phases = np.angle(np.einsum("fnrt,fnrt->f", cross @ np.linalg.inv(gram), room.conj()))
    return phases - phases.mean()


@pytest.mark.parametrize("least_rad, is_whole", [(0, True), (0.5, False)])
def test_each_bursts_common_phase_is_taken_out(least_rad, is_whole):
    rng = np.random.default_rng(0)
    room = leakage(rng, 20)
    phases = 0.1 * rng.standard_normal(FRAMES) + 0.01 * np.arange(FRAMES)
    cross, gram = sums(rng, room * np.exp(1j * phases)[:, None, None, None])
    aligned = with_bursts_aligned(GRID.array, cross, gram, least_rad)
    assert aligned.is_aligned == is_whole
    assert np.abs(burst_phases(aligned.cross, gram, room)).max() < 0.005


def test_aligning_takes_no_targets_motion_for_the_oscillators():
    rng = np.random.default_rng(0)
    alone = point(at_bins(0.3, 2), 20)
    cross, gram = sums(rng, alone)
    assert np.abs(burst_phases(with_bursts_aligned(GRID.array, cross, gram).cross, gram, alone)).max() < 0.005
    cross, gram = sums(rng, point(at_bins(0, 2), 20) + point(at_bins(5, 2), -15))
    assert with_bursts_aligned(GRID.array, cross, gram).cross is cross


def test_a_small_phase_is_left_at_the_doppler_shift_of_a_mover():
    rng = np.random.default_rng(0)
    room = leakage(rng, 30)
    wander = 0.04 * np.cos(np.pi * (np.arange(FRAMES) + 0.5) / FRAMES)
    mover = 0.01 * np.exp(2j * np.pi * 10 * np.arange(FRAMES) / FRAMES)
    cross, gram = sums(rng, room * (np.exp(1j * wander) + mover)[:, None, None, None])
    aligned = with_bursts_aligned(GRID.array, cross, gram, least_rad=0.05)
    np.testing.assert_allclose(burst_phases(aligned.cross, gram, room), mover.imag, atol=0.002)


def test_one_chains_hum_is_taken_out_of_the_spectrum():
    rng = np.random.default_rng(0)
    hum = 0.01 * np.cos(2 * np.pi * 8 * np.arange(FRAMES) / FRAMES)
    room = leakage(rng, 20)
    room[:, :, 1] *= np.exp(1j * hum)[:, None, None]
    outputs = spectrum_of(rng, room + point(at(30, 1), -10)).outputs
    # Left in, it would stand 20 dB over the noise at zero range.
    assert np.abs(outputs[:, [16, -16], 0]).max() ** 2 < 8


def test_a_chains_drift_is_told_from_a_target_by_its_two_sides():
    static = gauss(np.random.default_rng(0), 4, 3, 2)
    patterns = chain_patterns(static).reshape(4, -1)
    of_one_receiver = (static * np.array([0, 0, 1])[:, None]).ravel()
    turns = 2 * np.pi * np.arange(64) / 64
    drift = np.fft.ifft(np.outer(1j * np.cos(3 * turns + 1), of_one_receiver), axis=0)
    target = np.fft.ifft(np.outer(np.exp(10j * turns), of_one_receiver), axis=0)
    np.testing.assert_allclose(chain_drift(drift + target, patterns), drift, atol=1e-9)


@pytest.mark.parametrize(
    "other, is_part",
    [
        (place(8.4, 3.2), True),
        (place(8, 4.0), False),
        (place(8.8, 3.2), False),
        (place(8.8, 3.2, deviations=(0.01, 0)), True),
        (place(8, 3.2, angle_deg=4), True),
        (place(8, 3.2, angle_deg=6), False),
        (place(8.2, -1.5), True),
        (place(8.5, -1.5), False),
        (place(8, -3.0), False),
        (place(8, -3.0, energy=0.1), True),
    ],
    ids=[
        "limb",
        "too fast",
        "too far",
        "unsure",
        "beside",
        "too wide",
        "turning",
        "passing",
        "too fast back",
        "limb swinging back",
    ],
)
def test_what_is_part_of_a_walker(other, is_part):
    assert is_part_of(GRID, other, place(8, 1.5)) == is_part


def test_an_unsure_body_does_not_swallow_a_sure_neighbour():
    assert not is_part_of(GRID, place(8.8, 3.2), place(8, 1.5, deviations=(0.1, 0)))


def test_a_fast_target_has_no_limbs():
    car = place(8, 4.5)
    assert is_part_of(GRID, place(8, 5.2), car)
    assert not is_part_of(GRID, place(8, 6), car)
    # The main lobe reaches 0.98 m/s.
    velocities_mps = np.array([-1.6, -1.2, 3.4, 3.7, 4.3, 4.6, 5.6])
    dopplers = np.array([at(0, velocity)[0] for velocity in velocities_mps])
    assert velocities_mps[own_velocities(GRID, car, dopplers)].tolist() == [3.7, 4.3, 4.6]
    assert velocities_mps[own_velocities(GRID, place(8, 1.5), dopplers)].tolist() == [-1.2, 3.4, 3.7, 4.3]


def exactly_at(spectrum, frequencies):
    return Place(frequencies, 1.0, np.zeros(2), spectrum.space.target(frequencies))


def fitted(spectrum, frequencies, others=()):
    return spectrum.space.refine(spectrum.by_frame, frequencies, spectrum.units_of(others), 1.0)


def test_a_bodys_place_is_taken_out_at_every_velocity_and_only_another_target_is_left():
    torso = at(6, 1.5, 10)
    other = at(30, -2, -30)
    spectrum = spectrum_of(np.random.default_rng(0), point(torso) + point(at(6, 3, 10), -8) + point(other, -25))
    candidates = Remainder(spectrum, [fitted(spectrum, torso)]).candidates(dynamic_range_db=70)
    assert candidates[GRID.cell_of(other)] > 0
    candidates[GRID.cells_near(other, 2.1)] = 0
    assert not candidates.any()


@pytest.mark.parametrize("apart_m, level_db, is_new", [(6, -30, False), (6, -18, True), (24, -30, True)])
def test_a_weak_mover_counts_only_over_what_the_radio_may_leave_of_a_strong_one(apart_m, level_db, is_new):
    strong = at(9, 2)
    weak = at(9 + apart_m, 2, 30)
    spectrum = spectrum_of(np.random.default_rng(0), point(strong, 10) + point(weak, 10 + level_db))
    body = fitted(spectrum, strong)
    assert is_new_body(spectrum, fitted(spectrum, weak, [body]), [body], noise=1.0) == is_new


FINE = dataclasses.replace(CONFIG, sample_rate_hz=125e6)


def range_bins_found(channel):
    """With bins of 1.2 m, in which a person's depth counts."""
    cross, gram = sums(np.random.default_rng(0), channel)
    found = find_moving(FINE, cross, gram, PERIOD_S, RadarSettings(), 0.0, False).detections
    return [each.range_m / FINE.range_bin_m for each in found]


def test_a_rigid_mover_does_not_hide_one_32_db_weaker_seven_bins_behind_it():
    channel = point(at_bins(4, 5), 10) + point(at_bins(4, 12), -22)
    assert range_bins_found(channel) == pytest.approx([5, 12], abs=0.1)


def test_the_range_sidelobes_of_a_deep_body_are_no_targets():
    channel = point(at_bins(4, 5), 10) + 1j * point(at_bins(4, 5.3), 7)
    cross, gram = sums(np.random.default_rng(0), channel)
    spectrum = MoverSpectrum(IntervalAperture(FINE, cross, gram, PERIOD_S), cross, gram, 1e-9, is_aligned=False)
    body = fitted(spectrum, at_bins(4, 5))
    for range_bins in np.arange(8, 13, 0.5):
        assert not is_new_body(spectrum, exactly_at(spectrum, at_bins(4, range_bins)), [body], noise=1.0)


@pytest.mark.parametrize("range_m, is_new", [(1.2, False), (20, True)])
def test_a_near_body_is_wide_enough_to_explain_an_echo_beside_it(range_m, is_new):
    strong = at(range_m, 2)
    weak = at(range_m, 2, 32)
    spectrum = spectrum_of(np.random.default_rng(0), point(strong, 10) + point(weak, -2))
    body = exactly_at(spectrum, strong)
    beside = exactly_at(spectrum, weak)
    assert not is_part_of(GRID, beside, body)
    assert is_new_body(spectrum, beside, [body], noise=1.0) == is_new


def test_a_body_that_was_found_by_a_limb_moves_to_its_torso():
    limb = at(9, 3.2)
    spectrum = spectrum_of(np.random.default_rng(0), point(at(9, 1.5)) + point(limb, -8))
    search = MoverSearch(spectrum, RadarSettings())
    search._add(fitted(spectrum, limb))
    assert [each.velocity_mps for each in search.run()] == pytest.approx([1.5], abs=0.02)


def test_noise_is_no_body():
    spectrum = spectrum_of(np.random.default_rng(0), point(at(9, 2), -30))
    assert not is_new_body(spectrum, exactly_at(spectrum, at(40, -3)), [], noise=1.0)


def test_a_second_target_at_a_walkers_place_is_found_beyond_its_limbs_velocities():
    channel = point(at(9, 1.2)) + point(at(9, 2.4), -6) + point(at(9, -4.5), -12)
    np.testing.assert_allclose(movers(np.random.default_rng(0), channel), [(9, 1.2), (9, -4.5)], atol=0.05)


@pytest.mark.parametrize("settings, count", [({}, 3), ({"max_targets": 1}, 1), ({"dynamic_range_db": 15}, 2)])
def test_the_settings_bound_the_movers(settings, count):
    truth = [(9, 1.5), (30, -2), (50, 3)]
    channel = sum(point(at(*where), -10 * index) for index, where in enumerate(truth))
    np.testing.assert_allclose(movers(np.random.default_rng(0), channel, **settings), truth[:count], atol=0.2)
