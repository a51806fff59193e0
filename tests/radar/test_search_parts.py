"""What the searches share: the grid, the thresholds, the refiners and the residue model."""

import numpy as np
import pytest

from gr_slpisac.errors import InputError
from gr_slpisac.radar import RadarSettings, estimate_frame
from gr_slpisac.radar.estimation.algebra import separate, without
from gr_slpisac.radar.estimation.echoes import Echo, core_of, strong_neighbours, targets_among
from gr_slpisac.radar.estimation.estimator import find_targets
from gr_slpisac.radar.estimation.grid import SearchGrid
from gr_slpisac.radar.estimation.interval_aperture import IntervalAperture
from gr_slpisac.radar.estimation.residue import (
    ResidueProfile,
    dynamic_range_floor,
    extent_residue,
    radio_residue,
    range_sidelobes,
)
from gr_slpisac.radar.estimation.thresholds import detection_threshold, noise_at, noise_power, usual_noise
from gr_slpisac.radar.moving.echo_space import EchoSpace
from gr_slpisac.waveform import FrameConfig
from radar.scenes import (
    CONFIG,
    FRAMES,
    GRID,
    PERIOD_S,
    RANGE_BIN_M,
    VELOCITY_BIN_MPS,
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


def test_frequencies_convert_to_units_and_to_cells():
    frequencies = at_bins(-3.4, 5.2, 1)
    assert GRID.range_m(frequencies) == pytest.approx(5.2 * RANGE_BIN_M)
    assert GRID.velocity_mps(frequencies) == pytest.approx(-3.4 * VELOCITY_BIN_MPS)
    assert GRID.angle_deg(frequencies[2]) == pytest.approx(30)
    assert GRID.cell_of(frequencies) == (6, 57, 10)
    np.testing.assert_allclose(GRID.frequencies_of((6, 57, 10)), at_bins(28.5, 5, 1))
    assert GRID.delay_samples(at_bins(0, 31.7)) == pytest.approx(-0.3)


def test_nearness_wraps_around_each_axis():
    np.testing.assert_allclose(GRID.apart_bins(at_bins(31, 0.5, 1.9), at_bins(1, 31, -1.9)), [2, 1.5, 0.2])
    directions, velocities, ranges = (index.ravel().tolist() for index in GRID.cells_near(at_bins(0, 4, -2), 0.6))
    assert (directions, velocities, ranges) == ([0, 1, 7], [0, 1, 63], [7, 8, 9])


def test_only_axes_that_are_searched_have_a_density():
    config = FrameConfig(1, 1, 32, num_rx_antennas=1, guard_carriers=(4, 4))
    assert SearchGrid(config, 8, 1.0).densities == [1, 24 / 32]


def test_the_threshold_gives_the_false_peaks_that_it_promises():
    noise = gauss(np.random.default_rng(0), 200_000)
    power = np.abs(np.fft.fft(noise, 8 * len(noise))) ** 2 / len(noise)
    peaks = power[(power > np.roll(power, 1)) & (power > np.roll(power, -1))]
    assert np.count_nonzero(peaks > detection_threshold(2e-3, [1.0])) == pytest.approx(400, rel=0.15)
    assert detection_threshold(1e-6, []) == pytest.approx(13.8155, abs=1e-4)


def test_a_noisy_range_has_its_own_noise_unless_it_may_be_limbs():
    power = 3 * np.random.default_rng(0).exponential(size=(8, 64, 64))
    power[:, :, 10] *= 100
    power[4, :, 20] *= 100
    for has_limbs, at_one_angle in ((False, 300), (True, 6)):
        noise = noise_power(power, has_limbs)
        assert usual_noise(GRID, noise, at_bins(3, 5)) == pytest.approx(3, rel=0.1)
        assert 0.7 < noise_at(GRID, noise, at_bins(3, 5)) / 300 < 2
        assert 0.45 < noise_at(GRID, noise, at_bins(3, 10)) / at_one_angle < 2


def test_a_targets_own_sidelobes_are_not_noise():
    power = np.random.default_rng(0).exponential(size=(8, 64, 64))
    power[4, :, 10] += 1e3 * np.abs(np.fft.fft(np.exp(1j * np.pi * np.arange(32) / 32), 64)) ** 2
    assert noise_at(GRID, noise_power(power), at_bins(0, 5)) == pytest.approx(1, rel=0.15)


def test_separation_gives_amplitudes_and_the_noise_that_it_costs():
    units = np.array([[1, 0, 0], [0.6j, 0.8, 0]])
    separation = separate(np.array([[2, -1j]]) @ units + [0, 0, 5], units)
    np.testing.assert_allclose(separation.amplitudes, [[2, -1j]], atol=1e-12)
    np.testing.assert_allclose(separation.noise_gains, 1 / 0.8**2)
    np.testing.assert_allclose(without(np.array([[1, 2j, 3]]), units), [[0, 0, 3]], atol=1e-12)


def test_a_point_is_refined_exactly_though_the_beam_is_uneven():
    rng = np.random.default_rng(0)
    truth = at_bins(2.3, 4.7, 0.6)
    sent = np.array([[1, 0], [0.8j, 0.3]]) @ sent_spectra(rng)
    heard = point(truth) @ sent
    adjoint = sent.conj().swapaxes(2, 3)
    aperture = IntervalAperture(CONFIG, heard @ adjoint, sent @ adjoint, PERIOD_S)
    peak = aperture.refine(truth + at_bins(0.45, -0.4, 0.3))
    assert GRID.apart_bins(peak.frequencies, truth).max() < 1e-6
    assert peak.energy == pytest.approx(np.sum(np.abs(heard) ** 2))
    aperture.cancel(peak.frequencies)
    assert np.abs(aperture.products()).max() < 1e-4


def refined_place(rng, channel, start, others=(), noise=1.0):
    cross, gram = sums(rng, channel, noise)
    space = EchoSpace(IntervalAperture(CONFIG, cross, gram, PERIOD_S), gram.mean(axis=0), FRAMES)
    units = np.array([space.target(other)[0] for other in others])
    return space.refine(space.equalised(cross, gram) / np.sqrt(FRAMES), start, units, 1.0)


def test_a_place_is_refined_beside_a_stronger_body_at_its_velocity():
    truth = at_bins(2.3, 4.7, 0.6)
    other = at_bins(2.3, 5.9, 0.2)
    channel = point(truth) + point(other, 15)
    found = refined_place(np.random.default_rng(0), channel, truth + at_bins(0.25, -0.25, 0.2), [other], noise=0)
    assert GRID.apart_bins(found.frequencies, truth).max() < 0.005
    assert found.energy == pytest.approx(FRAMES * 32 * 32 * 3 * 2, rel=0.05)


def test_a_places_deviations_are_the_cramer_rao_bounds():
    truth = at_bins(2.3, 4.7, 0.6)
    found = refined_place(np.random.default_rng(0), point(truth, -10), truth)
    snr = 0.1 * FRAMES * 32 * 32 * 3 * 2
    # The variance of the tones' indices, and of the sums of a receive and a transmit antenna's.
    index_variances = np.array([(32**2 - 1) / 12, (3**2 - 1) / 12 + (2**2 - 1) / 12])
    np.testing.assert_allclose(found.deviations, 1 / np.sqrt(2 * snr * index_variances), rtol=0.05)


def test_a_residue_falls_with_distance():
    np.testing.assert_allclose(ResidueProfile({1: -10, 3: -30}).share(np.array([0, 2, 9])), [0.1, 0.01, 0.001])
    delays = np.array([at_bins(0, delay)[1] for delay in (1, 4, 30)])
    np.testing.assert_allclose(10 * np.log10(radio_residue(GRID, place(RANGE_BIN_M, 1), delays)), [-17, -35, -35])
    assert dynamic_range_floor([5, 200], 20) == pytest.approx(2)
    assert dynamic_range_floor([], 20) == 0


def test_a_body_is_deeper_the_further_it_walks_and_narrower_the_further_off():
    depth_rad, width_rad = extent_residue(GRID, place(10, -1.5))[:, 0]
    assert depth_rad == pytest.approx(at(0.25 + 1.5 * 0.064 / 3, 0)[1])
    assert width_rad == pytest.approx(np.pi * 0.25 / 10, rel=1e-3)


def test_the_bound_on_range_sidelobes_covers_them_and_spares_the_peak():
    power = np.abs(np.fft.ifft(point(at_bins(0, 0.7))[0, np.argsort(np.fft.fftfreq(32)), 0, 0], 64)) ** 2
    bound = range_sidelobes(power[None, None])[0]
    assert np.flatnonzero(power > bound).tolist() == [1]
    assert bound[33] < 0.01 * power.max()


def echo(doppler, delay, direction, energy, **more):
    return Echo(at_bins(doppler, delay, direction), energy, None, **more)


@pytest.mark.parametrize(
    "where, energy, is_in_core, is_neighbour",
    [
        ((0, 11, 0), 0.01, True, False),
        ((0, 11, 0), 0.2, False, False),
        ((0, 11, 1.5), 0.01, False, False),
        ((1, 11, 0), 0.01, False, True),
        ((0, 15, 0), 0.01, False, False),
    ],
)
def test_whose_residue_a_peak_may_be(where, energy, is_in_core, is_neighbour):
    echoes = [echo(0, 10, 0, 1)]
    assert (core_of(GRID, at_bins(*where), energy, echoes) is echoes[0]) == is_in_core
    assert bool(strong_neighbours(GRID, at_bins(*where), energy, echoes)) == is_neighbour


def test_a_target_may_stand_in_the_core_of_leakage_until_that_is_crowded():
    leak = echo(0, 0, 0, 1, is_leakage=True)
    crowd = [echo(0, 0.5, direction, 0.001) for direction in (-1, 0, 1)]
    assert core_of(GRID, at_bins(0, 1), 0.01, [leak, *crowd[:2]]) is None
    assert core_of(GRID, at_bins(0, 1), 0.01, [leak, *crowd]) is leak


def test_a_weak_echo_is_a_target_only_over_the_residue_that_was_measured():
    weak = echo(0, 14, 1, 1e-4)
    for residue, count in ((0.005, 2), (0.02, 1)):
        strong = echo(0, 10, 0, 1, residue=residue)
        assert targets_among(GRID, [weak, strong]) == [strong, weak][:count]
    assert targets_among(GRID, [echo(0.5, 10.5, 0.5, 0.9), strong]) == [strong]


@pytest.mark.parametrize(
    "delay, direction, energy, count", [(7, 0, 0.008, 1), (6, 0, 0.008, 3), (7, 1, 0.008, 3), (7, 0, 0.002, 3)]
)
def test_like_echoes_on_both_sides_of_a_strong_one_are_ripple(delay, direction, energy, count):
    echoes = [echo(0, 10, 0, 1), echo(0, 13, direction, 0.01), echo(0, delay, direction, energy)]
    assert len(targets_among(GRID, echoes)) == count


@pytest.mark.parametrize("settings, count", [({}, 3), ({"max_targets": 1}, 1), ({"dynamic_range_db": 20}, 2)])
def test_the_settings_bound_the_targets(settings, count):
    channel = point(at(9, 1), 0) + point(at(30, -2, 20), -15) + point(at(50, 3, -30), -25)
    aperture = IntervalAperture(CONFIG, *sums(np.random.default_rng(0), channel), PERIOD_S)
    found = find_targets(aperture, RadarSettings(**settings)).detections
    np.testing.assert_allclose([each.range_m for each in found], [9, 30, 50][:count], atol=0.1)


def test_a_weak_target_beside_a_strong_one_is_not_given_to_its_patch():
    channel = point(at_bins(3, 5), 10) + point(at_bins(3, 6.5), -15)
    aperture = IntervalAperture(CONFIG, *sums(np.random.default_rng(0), channel), PERIOD_S)
    strong, weak = find_targets(aperture, RadarSettings()).detections
    assert weak.range_m / RANGE_BIN_M == pytest.approx(6.5, abs=0.02)
    assert strong.snr_db - weak.snr_db == pytest.approx(25, abs=0.3)


def test_leakage_is_cancelled_at_its_own_delay():
    rng = np.random.default_rng(0)
    late_leakage = leakage(rng, 20) * np.exp(-2j * np.pi * 0.8 * np.fft.fftfreq(32))[:, None, None]
    aperture = IntervalAperture(CONFIG, *sums(rng, late_leakage + point(at_bins(0, 2.6, 0.5), -20)), PERIOD_S)
    (found,) = find_targets(aperture, RadarSettings()).detections
    assert found.range_m / RANGE_BIN_M == pytest.approx(2.6, abs=0.03)


@pytest.mark.parametrize("doppler_bins", [0, 13.3])
def test_a_frames_snr_is_the_echos_whole_energy_over_the_noise(doppler_bins):
    rng = np.random.default_rng(0)
    sent = sent_spectra(rng)[:1]
    doppler = np.exp(-2j * np.pi * doppler_bins * np.arange(CONFIG.frame_length) / CONFIG.frame_length)
    heard = streams(point(at_bins(0, 3, 0.5), -10)[:1] @ sent)[0] * doppler
    (found,) = estimate_frame(CONFIG, streams(sent)[0], heard + gauss(rng, *heard.shape)).detections
    assert found.snr_db == pytest.approx(10 * np.log10(np.sum(np.abs(heard) ** 2)), abs=0.4)


def test_a_frame_with_a_nan_is_refused_and_not_taken_for_an_empty_scene():
    rx = np.ones((3, CONFIG.frame_length), complex)
    rx[2, 100] = np.nan
    with pytest.raises(InputError, match="rx holds a NaN"):
        estimate_frame(CONFIG, rx[:2], rx)
