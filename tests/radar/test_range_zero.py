"""What is taken for a range of 0, in channels whose paths are known."""

import numpy as np
import pytest

from gr_slpisac.errors import InputError
from gr_slpisac.radar.range_zero import delay_profile, find_range_zero
from gr_slpisac.waveform import FrameConfig


def radio(receivers=2, antennas=2):
    return FrameConfig(
        num_antennas=antennas,
        num_rx_antennas=receivers,
        num_carriers=64,
        cp_length=16,
        guard_carriers=(6, 5),
        dc_null=True,
    )


def gauss(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def leakage(config, level_db=0.0):
    """Of full rank, and unlike any sum of echoes."""
    rows, columns = np.indices((config.num_rx_antennas, config.num_antennas))
    return 10 ** (level_db / 20) * np.exp(2j * rows * columns + 1j * rows - 1j * columns)


def echo(config, angle_deg, level_db=0.0):
    rows, columns = np.indices((config.num_rx_antennas, config.num_antennas))
    return 10 ** (level_db / 20) * np.exp(-1j * np.pi * (rows + columns) * np.sin(np.radians(angle_deg)))


def channel_of(config, paths, noise_db=-40.0, droop_db=0.0, seed=0):
    tones = config.carrier_indices[:, None, None]
    channel = sum(gains * np.exp(-2j * np.pi * tones * delay / 64) for delay, gains in paths)
    channel = channel * 10 ** (-droop_db * (tones / 26) ** 2 / 20)
    noise = 10 ** (noise_db / 20) * gauss(np.random.default_rng(seed), *channel.shape)
    return (channel + noise) * config.active[:, None, None]


@pytest.mark.parametrize(
    ("delay", "echo_delay", "leakage_db"),
    [(0.37, 3.0, 20), (-2.6, 0.2, -20), (-0.7, 0.1, -6), (-11.25, 0.4, -30), (-24.5, -0.3, -10)],
)
def test_leakage_is_found_between_samples_even_before_a_stronger_echo(delay, echo_delay, leakage_db):
    config = radio()
    paths = [(delay, leakage(config, leakage_db)), (echo_delay, echo(config, 20))]
    zero = find_range_zero(config, channel_of(config, paths, noise_db=-50))
    assert zero.delay_samples == pytest.approx(delay, abs=0.03)
    assert zero.source == "leakage"
    assert zero.description == "the leakage between the antennas"


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (4, 4)])
@pytest.mark.parametrize(("noise_db", "droop_db"), [(-200, 0), (0, 0), (-60, 2), (-60, 6)])
def test_sidelobes_noise_and_droop_are_no_earlier_path(shape, noise_db, droop_db):
    config = radio(*shape)
    zero = find_range_zero(config, channel_of(config, [(1.4, echo(config, -30))], noise_db, droop_db))
    assert zero.delay_samples == pytest.approx(1.4, abs=0.15 if noise_db == 0 else 0.02)
    assert zero.source == "strongest echo"
    assert ("may be the leakage" in zero.description) == (1 in shape)


def test_two_echoes_at_one_range_are_not_called_leakage():
    config = radio(4, 4)
    zero = find_range_zero(config, channel_of(config, [(0.5, echo(config, -30) + echo(config, 15))]))
    assert zero.source == "strongest echo"


def test_one_receive_antenna_takes_the_earliest_path_and_admits_the_doubt():
    config = radio(1, 2)
    zero = find_range_zero(config, channel_of(config, [(-4.3, leakage(config, -15)), (0.2, echo(config, 10))]))
    assert zero.delay_samples == pytest.approx(-4.3, abs=0.03)
    assert zero.source == "leakage"
    assert "may be leakage or a near echo" in zero.description


def test_a_far_echo_that_wraps_round_is_not_earlier():
    config = radio()
    zero = find_range_zero(config, channel_of(config, [(0.2, leakage(config)), (40, echo(config, 10, -15))]))
    assert zero.delay_samples == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_close_clutter_barely_moves_the_leakage(seed):
    config = radio(1, 2)
    rng = np.random.default_rng(seed)
    clutter = [(rng.uniform(0.6, 4), gauss(rng) * echo(config, rng.uniform(-60, 60), -30)) for _ in range(12)]
    zero = find_range_zero(config, 1e-6 * channel_of(config, [(0, leakage(config)), *clutter]))
    assert zero.delay_samples == pytest.approx(0, abs=0.05)


def test_noise_alone_does_not_stand_out():
    assert not find_range_zero(radio(), channel_of(radio(), [(0, np.zeros((2, 2)))])).stands_out


def test_an_empty_channel_is_refused():
    with pytest.raises(InputError, match="all zero"):
        find_range_zero(radio(), np.zeros((64, 2, 2)))


def test_the_delay_profile_is_the_matched_filter_of_each_pair():
    rng = np.random.default_rng(0)
    sent = gauss(rng, 2, 20)
    heard = gauss(rng, 3, 31)
    expected = [np.sum(np.abs(heard[:, lag : lag + 20] @ sent.conj().T) ** 2) for lag in range(12)]
    assert delay_profile(sent, heard) == pytest.approx(expected)
    with pytest.raises(InputError, match="fewer than the 31"):
        delay_profile(heard, sent)
