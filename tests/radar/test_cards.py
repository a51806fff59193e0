"""Sensing at a user whose chains jump, and whose packets come at any times."""

import numpy as np
import pytest

from card_support import ATHEROS_TONES, SPACING_HZ, bursts_s, room
from gr_slpisac.errors import InputError
from gr_slpisac.radar import PassiveRadar
from gr_slpisac.radar.maps.packet_times import stretches
from gr_slpisac.sim.noise import complex_noise

EVEN_S = 2e-3 * np.arange(64)


def sensed(channel, times_s):
    return PassiveRadar(ATHEROS_TONES, SPACING_HZ).delay_doppler(channel.reshape(*channel.shape[:2], -1), times_s)


def strongest_hz(found):
    return found.dopplers_hz[found.power.max(axis=1).argmax()]


def elsewhere_db(found, doppler_hz):
    """The highest level outside the echo's main lobe, relative to its peak."""
    is_far = np.abs(found.dopplers_hz - doppler_hz) > 4 * found.doppler_step_hz
    return 10 * np.log10(found.power[is_far].max() / found.power.max())


def turns(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


# Each gives (snapshots, receive, transmit antennas) gains.
JUMPS = {
    "quarter turns": lambda rng: 1j ** rng.integers(4, size=(64, 3, 1)),
    "half turns": lambda rng: (-1) ** rng.integers(2, size=(64, 3, 1)),
    "any phase": lambda rng: turns(rng, 64, 3, 1),
    "a transmit chain": lambda rng: turns(rng, 64, 1, 2),
    "both ends": lambda rng: turns(rng, 64, 1, 2) * 1j ** rng.integers(4, size=(64, 3, 1)),
    "a few degrees": lambda rng: np.exp(0.2j * rng.integers(2, size=(64, 3, 1))),
    "once": lambda rng: np.repeat(turns(rng, 2, 3, 1), 32, axis=0),
    "every other packet": lambda rng: np.tile(turns(rng, 2, 3, 1), (32, 1, 1)),
    "with the gain, seldom": lambda rng: np.repeat(turns(rng, 4, 3, 1) * rng.uniform(0.5, 2, (4, 3, 1)), 16, axis=0),
}


@pytest.mark.parametrize("times_s", [EVEN_S, bursts_s(4)], ids=["even", "bursts"])
@pytest.mark.parametrize("kind", JUMPS)
def test_the_jumps_of_chains_leave_no_stripes(kind, times_s):
    channel = room(times_s, pairs=(3, 2), echo_db=-30)
    found = sensed(channel * JUMPS[kind](np.random.default_rng(1))[:, None], times_s)
    assert strongest_hz(found) == pytest.approx(40, abs=4)
    assert 10 * np.log10(found.power.max()) == pytest.approx(-30.4, abs=1)
    assert elsewhere_db(found, 40) < -20


def test_quarter_turns_cost_no_motion_beside_the_direct_path():
    channel = room(EVEN_S, pairs=(3, 1), delay_s=0)
    jumped = channel * JUMPS["quarter turns"](np.random.default_rng(1))[:, None]
    clean = sensed(channel, EVEN_S).power
    assert clean.max() > 10**-2.5
    np.testing.assert_allclose(sensed(jumped, EVEN_S).power, clean, atol=1e-4 * clean.max())


def test_a_mover_as_strong_as_one_antennas_static_path_is_no_jump():
    mover = np.exp(2j * np.pi * 125 * EVEN_S)[:, None, None]
    channel = (np.array([1, 1, 0.25]) + mover * [0.1, -0.1, 0.24]) * np.ones((56, 1))
    # The common gain takes 0.06 / 2.0625 of the static paths with it.
    kept = np.array([0.1, -0.1, 0.24]) - 0.06 / 2.0625 * np.array([1, 1, 0.25])
    assert sensed(channel, EVEN_S).power.max() == pytest.approx(kept @ kept / 2.0625, rel=0.05)


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_dead_antenna_does_no_harm(level):
    channel = room(EVEN_S, pairs=(3, 1)) * JUMPS["any phase"](np.random.default_rng(1))[:, None]
    channel[:, :, 2] = level * complex_noise(np.random.default_rng(2), (64, 56, 1))
    assert elsewhere_db(sensed(channel, EVEN_S), 40) < -30


def test_stray_and_empty_packets_are_left_out():
    channel = room(EVEN_S, echo_db=-35)
    channel[20] = complex_noise(np.random.default_rng(1), channel.shape[1:])
    channel[33] = 0
    assert elsewhere_db(sensed(channel, EVEN_S), 40) < -15


def test_a_map_of_mostly_empty_packets_is_finite():
    channel = room(EVEN_S) * (np.arange(64) % 9 == 0)[:, None, None, None]
    assert np.isfinite(sensed(channel, EVEN_S).power).all()


RANDOM_S = np.cumsum(np.random.default_rng(0).exponential(2e-3, 64))
UNEVEN_S = {
    **{f"bursts of {together}": bursts_s(together) for together in (2, 4, 7, 16)},
    "at random": RANDOM_S,
    "a coarse clock": np.round(RANDOM_S / 2e-3) * 2e-3,
    "half lost": 1e-3 * np.sort(np.random.default_rng(0).choice(128, 64, replace=False)),
    "a gap": EVEN_S + 0.07 * (np.arange(64) > 30),
    "a pause": EVEN_S + 60.0 * (np.arange(64) > 30),
    "out of order": np.random.default_rng(0).permutation(EVEN_S) + 1.8e9,
}


@pytest.mark.parametrize("doppler_hz", [40, -171])
@pytest.mark.parametrize("kind", UNEVEN_S)
def test_uneven_times_show_one_echo_at_its_true_shift(kind, doppler_hz):
    times_s = UNEVEN_S[kind]
    found = sensed(room(times_s, doppler_hz), times_s)
    assert strongest_hz(found) == pytest.approx(doppler_hz, abs=0.6 * found.doppler_step_hz)
    assert 10 * np.log10(found.power.max()) == pytest.approx(-21, abs=1.5)
    assert elsewhere_db(found, doppler_hz) < -25 and not found.aliases_hz


def test_random_times_do_not_hide_a_weak_echo_under_a_strong_one():
    echoes = 0.1 * np.exp(2j * np.pi * 40 * RANDOM_S) + 0.005 * np.exp(-2j * np.pi * 120 * RANDOM_S)
    found = sensed(1 + np.outer(echoes, np.exp(-2j * np.pi * ATHEROS_TONES / 8)), RANDOM_S)
    receding = found.dopplers_hz < -60
    assert found.dopplers_hz[found.power[receding].max(axis=1).argmax()] == pytest.approx(-120, abs=6)
    assert elsewhere_db(found, 40) == pytest.approx(-26, abs=2)


@pytest.mark.parametrize("doppler_hz", [40, 165])
def test_what_bursts_leave_open_in_noise_is_shown_at_its_slowest_and_said(doppler_hz):
    found = sensed(room(bursts_s(4), doppler_hz, noise=0.3), bursts_s(4))
    assert strongest_hz(found) == pytest.approx(40, abs=5)
    assert found.alias_step_hz == pytest.approx(125, abs=2)
    assert min(abs(each - 165) for each in found.aliases_hz) < 3


def test_even_times_leave_nothing_open():
    found = sensed(room(EVEN_S, noise=0.3), EVEN_S)
    assert np.isnan(found.alias_step_hz) and found.aliases_hz == ()
    assert found.power.shape == (64, 64) and found.doppler_step_hz == pytest.approx(1 / 0.128)


def test_only_a_gap_that_is_long_for_the_pace_around_it_is_a_pause():
    fast_then_slow_s = np.cumsum([2e-3] * 100 + [5.0] + [2e-3] * 100 + [0.2] * 100)
    assert stretches(fast_then_slow_s)[0] == slice(0, 100)
    assert stretches(fast_then_slow_s)[-1].start <= 205
    assert stretches(100 * bursts_s(4)) == [slice(0, 64)]


@pytest.mark.parametrize(
    ("times_s", "message"),
    [(0 * EVEN_S, "at different times"), (EVEN_S[:60], "60 snapshots"), (EVEN_S * np.nan, "NaN")],
)
def test_times_that_cannot_be_used_are_refused(times_s, message):
    with pytest.raises(InputError, match=message):
        sensed(room(EVEN_S), times_s)
