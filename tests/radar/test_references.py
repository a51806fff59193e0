"""Referring measurements to what stands still: a user's CSI, and a calibration's room."""

import numpy as np
import pytest

from gr_slpisac.calibration.reference_fit import difference, misfit, rank_one, without_room
from gr_slpisac.radar.maps.csi_reference import strongest_delays
from gr_slpisac.radar.maps.passive import DelayDoppler, PassiveRadar
from radar.scenes import gauss

TONES = np.array([*range(-28, 0), *range(1, 29)])


def test_delays_are_found_between_the_points_of_the_grid():
    delays = np.array([0.0123, 1.4567, 6.2])
    channel = np.exp(-1j * np.outer(delays, TONES))[..., None] * [1, 2j]
    np.testing.assert_allclose(strongest_delays(channel, TONES), delays, atol=1e-9)


def test_referred_csi_has_unit_power_and_its_direct_path_no_delay():
    rng = np.random.default_rng(0)
    channel = 7 * gauss(rng, 12, 1, 1) * np.exp(-1j * np.outer(rng.uniform(0, 1, 12), TONES))[..., None]
    referred = PassiveRadar(TONES, 312.5e3).referred(channel)
    np.testing.assert_allclose(referred / referred[0, 0], 1, atol=1e-6)
    assert abs(referred[0, 0, 0]) == pytest.approx(1)


@pytest.mark.parametrize("rows", [8, 9])
def test_a_path_that_gets_shorter_has_a_negative_rate(rows):
    power = np.zeros((rows, 3))
    power[rows // 2 + 2, 1] = 1
    as_map = DelayDoppler(power, delay_step_s=1e-8, doppler_step_hz=5).as_map(carrier_hz=2.99792458e9)
    assert as_map.velocities_mps[as_map.power[:, 1].argmax()] == pytest.approx(-1)
    assert as_map.ranges_m[1] == pytest.approx(2.998, abs=1e-3)


def test_misfit_and_difference_are_shares_of_power():
    channel = np.array([[[2, 0], [0, 1j]]])
    np.testing.assert_allclose(rank_one(channel), [[[2, 0], [0, 0]]], atol=1e-12)
    assert misfit(channel) == pytest.approx(1 / 4)
    assert difference(channel, 3j * rank_one(channel)) == pytest.approx(1 / 5)


@pytest.mark.parametrize("common_deg", [0, 130.2])
def test_a_room_is_taken_out_though_the_chains_have_drifted(common_deg):
    rng = np.random.default_rng(0)
    reflector = gauss(rng, 12, 4, 1) * gauss(rng, 12, 1, 3)
    room = 100 * gauss(rng, 12, 4, 3)
    drift_deg = common_deg + 0.3 * rng.standard_normal((4, 1)) + 0.3 * rng.standard_normal(3)
    channel = reflector + 1.005 * room * np.exp(1j * np.radians(drift_deg))
    np.testing.assert_allclose(without_room(channel, room), reflector, atol=1e-3)


def test_noise_is_not_taken_for_drift():
    rng = np.random.default_rng(0)
    room = gauss(rng, 12, 4, 3)
    channel = 3 * gauss(rng, 12, 4, 1) * gauss(rng, 12, 1, 3) + room + 0.3 * gauss(rng, 12, 4, 3)
    changes = (channel - without_room(channel, room)) / room
    assert np.ptp(np.angle(changes, deg=True)) < 0.3
