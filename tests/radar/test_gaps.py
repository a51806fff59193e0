"""Bursts that an overflow takes from an interval make no ghosts. The echoes are made here, without the simulator."""

import dataclasses

import numpy as np
import pytest

from gr_slpisac.radar import Integrator, RadarSettings
from gr_slpisac.radar.moving.gaps import with_gaps_filled
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(
    2, 1, 64, 8, 16, sample_rate_hz=7.68e6, carrier_hz=5.8e9, num_rx_antennas=2, guard_carriers=(6, 5), dc_null=True
)
FREQUENCIES_HZ = 5.8e9 + np.fft.fftfreq(64, 1 / 7.68e6)


def path(range_m, angle_deg, level_db):
    steering = np.exp(-1j * np.pi * np.arange(2) * np.sin(np.radians(angle_deg)))
    turns = np.exp(-4j * np.pi * range_m * FREQUENCIES_HZ / 299_792_458)
    return 10 ** (level_db / 20) * turns[:, None, None] * np.outer(steering, steering)


def found(seed, missing, movers, bursts=40, receivers=2):
    """Under leakage 50 dB over the noise and 0.3 degrees of jitter."""
    rng = np.random.default_rng(seed)
    static = 212 * rng.standard_normal((2, 2, 2)) @ [1, 1j] + path(9, -35, 20)
    config = dataclasses.replace(CONFIG, num_rx_antennas=receivers)
    integrator = Integrator(config, RadarSettings(integrate_frames=bursts, remove_clutter=True), 38_400)
    for burst in sorted(set(range(bursts)) - set(missing)):
        moving = sum(path(range_m + mps * 0.005 * (burst - bursts / 2), *rest) for range_m, mps, *rest in movers)
        channel = (static + moving) * np.exp(1j * np.radians(0.3 * rng.standard_normal()))
        sent = 1j ** rng.integers(4, size=(8, 64, 2)) * CONFIG.active[:, None]
        both = (sent, np.einsum("mnt,ntr->mnr", sent, channel[..., :receivers]))
        tx, rx = (assemble_frames(CONFIG, np.fft.ifft(each, axis=1, norm="ortho")[None])[:, 0] for each in both)
        estimates = integrator.add(tx, rx + rng.standard_normal((*rx.shape, 2)) @ [1, 1j] / 2**0.5, 38_400 * burst)
    return np.array([(each.range_m, each.velocity_mps, each.angle_deg) for each in estimates[0].detections])


@pytest.mark.parametrize("missing", [(15, 16), (23, 24), range(9, 17)], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_a_movers_sidelobes_leave_no_ghost_at_the_leakage(seed, missing):
    (only,) = found(seed, missing, [(6, 1.2, 25, 20)])
    assert (abs(only - (6, 1.2, 25)) < (0.3, 0.02, 1)).all()


@pytest.mark.parametrize("missing", [(4, 8), (6, 7), (7, 8, 11)], ids=str)
def test_a_movers_own_sidelobes_are_not_taken_for_noise_that_hides_it(missing):
    """So small an array sees them in all its directions."""
    (only,) = found(0, missing, [(6, 1.2, 25, 20)], bursts=16, receivers=1)
    assert (abs(only - (6, 1.2, 25)) < (0.3, 0.02, 1)).all()


def test_a_mover_20_db_weaker_still_shows():
    _, weak = found(0, (15, 16), [(6, 1.2, 25, 20), (14, -0.8, -30, 0)])
    assert (abs(weak - (14, -0.8, -30)) < (1, 0.05, 3)).all()


def test_what_a_gap_lacks_of_a_few_movers_is_filled_in():
    rng = np.random.default_rng(0)
    movers = np.exp(1j * np.outer(np.arange(32), [0.9, 1.37, -2.2])) @ (
        rng.standard_normal((3, 200)) * [[30], [9], [5]]
    )
    weights = np.ones(32)
    weights[[5, 14, 15, 22]] = [0, 0, 0, 0.2]
    frames = (movers + rng.standard_normal(movers.shape)) * (weights > 0)[:, None]
    filled = with_gaps_filled(frames, weights)
    assert np.mean(np.abs(filled - movers)[weights < 1] ** 2) < 1
    np.testing.assert_array_equal(filled[weights == 1], frames[weights == 1])
