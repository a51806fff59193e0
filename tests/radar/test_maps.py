"""The 2-D DFT map and CFAR."""

import numpy as np
import pytest

from gr_slpisac.radar import Cfar, RangeDopplerMap, range_doppler_power
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig

FULL = FrameConfig(num_symbols=32, num_carriers=64)
GUARDED = FrameConfig(num_symbols=32, num_carriers=64, cp_length=16, guard_carriers=(6, 5), dc_null=True)


def echo_of(config, delay_bins, receding_bins):
    along = np.exp(-2j * np.pi * receding_bins * np.arange(config.num_symbols) / config.num_symbols)
    return np.outer(along, np.exp(-2j * np.pi * delay_bins * config.carrier_indices / config.num_carriers))


@pytest.mark.parametrize("symbols", [15, 16])
@pytest.mark.parametrize("filter", ["matched", "reciprocal"])
def test_a_target_lands_where_the_axes_say(symbols, filter):
    config = FrameConfig(num_symbols=symbols)
    reference = complex_noise(np.random.default_rng(0), (symbols, 32))
    radar_map = RangeDopplerMap.of_frame(
        config, range_doppler_power(config, reference, reference * echo_of(config, 5, -3), filter)
    )
    row, column = np.unravel_index(radar_map.power.argmax(), radar_map.power.shape)
    assert (radar_map.ranges_m[column], radar_map.velocities_mps[row]) == (
        5 * config.range_bin_m,
        -3 * config.velocity_bin_mps,
    )
    # Dividing by a rough reference removes its sidelobes; multiplying does not.
    assert (np.sort(radar_map.relative_db.ravel())[-2] < -80) == (filter == "reciprocal")


def test_unused_subcarriers_have_no_part_in_the_map():
    rng = np.random.default_rng(0)
    reference, junk = np.ones((32, 64), complex), 100 * complex_noise(rng, (2, 32, 64)) * ~GUARDED.active
    echo = echo_of(GUARDED, 3, 2)
    np.testing.assert_allclose(
        range_doppler_power(GUARDED, reference + junk[0], echo + junk[1]),
        range_doppler_power(GUARDED, reference, echo),
        atol=1e-9,
    )


@pytest.mark.parametrize("kind", ["ca", "os"])
@pytest.mark.parametrize("window", ["none", "hann", "blackmanharris"])
@pytest.mark.parametrize("config", [FULL, GUARDED, FrameConfig()], ids=["full", "guarded", "paper"])
def test_the_false_alarm_rate_is_the_one_asked_for(kind, window, config):
    shape = (1_500_000 // config.symbols_per_frame, config.num_symbols, config.num_carriers)
    noise = complex_noise(np.random.default_rng(1), shape)
    power = range_doppler_power(config, np.ones(shape[1:], np.complex64), noise, window=window)
    cfar = Cfar.for_frames(config, 1e-4, kind, window)
    assert 0.5e-4 < cfar.exceeds(power).mean() < 2e-4
    assert 0.4e-4 < len(cfar.peaks(power)[0]) / power.size < 2e-4


@pytest.mark.parametrize("config, window", [(FULL, "none"), (FULL, "hann"), (GUARDED, "none"), (GUARDED, "hann")])
def test_each_target_gives_one_detection(config, window):
    echo = 10 * echo_of(config, 4.3, 6.4) + echo_of(config, 12, -7) + complex_noise(np.random.default_rng(2), (32, 64))
    radar_map = RangeDopplerMap.of_frame(config, range_doppler_power(config, np.ones_like(echo), echo, window=window))
    found = Cfar.for_frames(config, 1e-7, "os", window).detect(radar_map)
    assert sorted(
        (round(each.range_m / config.range_bin_m), round(each.velocity_mps / config.velocity_bin_mps)) for each in found
    ) == [(4, 6), (12, -7)]


def test_os_cfar_sees_a_weak_target_that_masks_ca():
    power = np.random.default_rng(3).exponential(size=(1, 32, 32))
    power[0, 10, 10], power[0, 12, 13] = 1e6, 100
    assert Cfar((32, 32), kind="os").peaks(power)[0].tolist() == [[0, 10, 10], [0, 12, 13]]
    assert Cfar((32, 32), kind="ca").peaks(power)[0].tolist() == [[0, 10, 10]]


def test_a_zone_judged_apart_keeps_the_false_alarm_rate_and_counts_a_border_peak_once():
    cfar, inside = Cfar((128, 64), 1e-3), np.arange(7)
    power = np.abs(complex_noise(np.random.default_rng(0), (200, 128, 64))) ** 2
    power[..., inside] *= 1e-4
    cells = cfar.peaks_apart(power, inside)[0]
    assert np.isin(cells[:, 2], inside[1:-1]).sum() / (200 * 128 * 5) == pytest.approx(1e-3, rel=0.3)
    power[0, 40, 6:8] = 1e4, 2e4
    assert [column for _, row, column in cfar.peaks_apart(power[:1], inside)[0] if row == 40 and column < 10] == [7]


def test_clutter_that_fills_a_third_of_a_zones_training_cells_hides_nothing():
    power = np.abs(complex_noise(np.random.default_rng(0), (1, 128, 64))) ** 2
    power[0, 44:56, :3], power[0, 40, 1] = 1e6, 1e3
    assert [0, 40, 1] in Cfar((128, 64)).peaks_apart(power, np.arange(3))[0].tolist()


ZONE = np.arange(10)
SQUARE = FrameConfig(num_symbols=64, num_carriers=64)


def cells_in_zone(echo, window, seed=0):
    """(receding bins, delay bins) of each detection. A flat reference has no sidelobes of its own, as in a zone."""
    noisy = echo + complex_noise(np.random.default_rng(seed), echo.shape)
    power = range_doppler_power(SQUARE, np.ones_like(noisy), noisy, window=window)
    cells, _ = Cfar.for_frames(SQUARE, 1e-9, "os", window).peaks_apart(power[None], ZONE)
    return sorted((row - 32, column) for _, row, column in cells.tolist())


@pytest.mark.parametrize(
    "weak, strong",
    [((0, 1), [(0, 4), (0, 7)]), ((0, 5), [(0, 2), (0, 8)]), ((4, 3), [(0, 3), (8, 3), (-4, 3)])],
    ids=["end of a row", "middle of a row", "middle of a column"],
)
def test_in_a_zone_targets_in_line_are_not_taken_for_a_ridge(weak, strong):
    echo = 10 * echo_of(SQUARE, weak[1] + 0.1, weak[0])
    for receding, delay in strong:
        echo = echo + 60 * echo_of(SQUARE, delay + 0.2, receding + 0.2)
    assert cells_in_zone(echo, "hann") == sorted([weak, *strong])


@pytest.mark.parametrize("window", ["none", "hann", "hamming", "blackmanharris"])
def test_a_windows_own_sidelobes_are_no_targets_within_a_zone_or_beyond_it(window):
    for seed, amplitude in enumerate([3, 10, 30, 100, 300]):
        assert cells_in_zone(amplitude * echo_of(SQUARE, 4.4, 2.4), window, seed) == [(2, 4)]


def test_phase_noise_still_makes_a_ridge_in_a_zone():
    rng = np.random.default_rng(0)
    jitters = np.exp(0.03j * rng.standard_normal((20, 64, 1)))
    found = [cells_in_zone(100 * jitter * echo_of(SQUARE, 4, 0), "hann") for jitter in jitters]
    # With no test for ridges there are about 16 more in each map.
    assert all((0, 4) in cells for cells in found)
    assert sum(map(len, found)) - len(found) <= 4
