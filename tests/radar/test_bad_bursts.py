"""A few bad bursts neither hide a mover nor make ghosts, and are counted. The echoes are made without the simulator."""

import numpy as np
import pytest

from gr_slpisac.radar import Integrator, RadarSettings
from gr_slpisac.radar.bursts.counts import BurstCounts
from gr_slpisac.radar.bursts.judge import judge_bursts
from radar.scenes import CONFIG, FRAMES, PERIOD_SAMPLES, TONES, at, gauss, leakage, point, sent_spectra, streams, sums

TORSO = (7, 1.5, 20)


def room(rng, mover_db=-10):
    """A torso and two limbs, under leakage and clutter."""
    walker = point(at(*TORSO), mover_db) + sum(point(at(7.1, mps, 20), mover_db - 10) for mps in (0.6, 2.4))
    jitter = np.exp(0.003j * rng.standard_normal((FRAMES, 1, 1, 1)))
    return (leakage(rng, 35) + point(at(12, 0, -30), 15) + walker) * jitter


def late(samples):
    return np.exp(-2j * np.pi * TONES * samples / 32)[:, None, None]


def estimates(rng, channels, noise_db=None, **settings):
    """One for each interval's channel. `noise_db` gives some bursts interference from one direction."""
    integrator = Integrator(
        CONFIG, RadarSettings(**{"integrate_frames": FRAMES, "remove_clutter": True, **settings}), PERIOD_SAMPLES
    )
    found = []
    for number, channel in enumerate(channels):
        sent = sent_spectra(rng)
        heard = streams(channel @ sent)
        heard += gauss(rng, *heard.shape)
        for burst, level_db in (noise_db or {}).items():
            heard[burst] += 10 ** (level_db / 20) * np.outer(np.exp(1j * np.arange(3)), gauss(rng, heard.shape[2]))
        times = (number * FRAMES + np.arange(FRAMES)) * PERIOD_SAMPLES
        found += [interval.search() for interval in integrator.collect_all(streams(sent), heard, times)]
    return found


def assert_only_the_walker(estimate):
    (found,) = estimate.detections
    assert (found.range_m, found.velocity_mps, found.angle_deg) == pytest.approx(TORSO, abs=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_a_sound_interval_is_not_touched(seed):
    rng = np.random.default_rng(seed)
    cross, gram = sums(rng, room(rng, mover_db=5 * seed - 10))
    judged = judge_bursts(CONFIG, cross, gram)
    assert judged.cross is cross and judged.gram is gram
    assert judged.counts == BurstCounts(judged=FRAMES)


@pytest.mark.parametrize("bursts", [[16], [0, 31], [3, 9, 10, 17, 22], range(0, 32, 2)], ids=str)
def test_bursts_that_interference_hit_are_left_out(bursts):
    rng = np.random.default_rng(1)
    (estimate,) = estimates(rng, [room(rng)], dict.fromkeys(bursts, 55))
    assert estimate.bursts == BurstCounts(FRAMES, mended=0, left_out=len(bursts))
    # Every other burst alone cannot tell a velocity from its alias.
    if len(bursts) < FRAMES / 2:
        assert_only_the_walker(estimate)


def test_a_burst_with_some_more_noise_counts_by_that():
    rng = np.random.default_rng(0)
    noise = np.ones((FRAMES, 1, 1, 1))
    noise[[5, 20]] = np.sqrt(6)
    judged = judge_bursts(CONFIG, *sums(rng, room(rng, mover_db=-30), noise))
    np.testing.assert_allclose(judged.weights, 1 / noise.ravel() ** 2, rtol=0.3)
    assert judged.counts.left_out == 0


def test_interference_does_not_hide_a_still_target_either():
    rng = np.random.default_rng(0)
    (estimate,) = estimates(rng, [point(at(30, 0, 10), -25)], {12: 50}, remove_clutter=False)
    assert [each.range_m for each in estimate.detections] == pytest.approx([30], abs=0.5)


@pytest.mark.parametrize(
    "samples, first, count", [(1, 16, 1), (-2, 9, 2), (0.3, 20, 1), (1, 12, 6), (0.02, 14, 18), (1, 20, 12)]
)
def test_a_slip_is_mended(samples, first, count):
    rng = np.random.default_rng(2)
    channel = room(rng)
    channel[first : first + count] *= late(samples)
    (estimate,) = estimates(rng, [channel])
    assert estimate.bursts == BurstCounts(FRAMES, mended=count, left_out=0)
    assert_only_the_walker(estimate)


def test_a_slip_that_lasts_does_not_move_the_targets_of_later_intervals():
    rng = np.random.default_rng(3)
    channel = room(rng)
    first, second = estimates(rng, [channel, channel * late(1)])
    assert (first.bursts.mended, second.bursts.mended) == (0, FRAMES)
    assert_only_the_walker(second)


def test_a_lone_mover_that_has_come_nearer_is_no_slip():
    rng = np.random.default_rng(0)
    _, second = estimates(rng, [point(at(range_m, -2), 10) for range_m in (20, 17)])
    assert second.bursts.mended == 0
    assert [each.range_m for each in second.detections] == pytest.approx([17], abs=0.1)


@pytest.mark.parametrize(
    "chain, change",
    [
        (np.s_[:, 1], 1.02 * np.exp(0.02j)),
        (np.s_[:, :, 1], 0.98 * np.exp(0.03j)),
        (np.s_[:, 2], 0.5j),
        (np.s_[:, 0], late(0.2)[:, 0]),
    ],
    ids=["receiver", "transmitter", "relocked", "one chain slips"],
)
def test_a_step_on_one_chain_is_mended(chain, change):
    rng = np.random.default_rng(4)
    channel = room(rng)
    for burst in channel[18:]:
        burst[chain] *= change
    (estimate,) = estimates(rng, [channel])
    assert estimate.bursts == BurstCounts(FRAMES, mended=14, left_out=0)
    assert_only_the_walker(estimate)


@pytest.mark.parametrize("size", [3e-4, 1e-3, 2e-3])
def test_a_step_too_small_to_mend_makes_no_ghost(size):
    rng = np.random.default_rng(5)
    channel = room(rng, mover_db=10)
    channel[16:, :, 1] *= 1 + size * (1 + 1j)
    assert_only_the_walker(*estimates(rng, [channel]))


def test_a_burst_whose_echo_is_missing_is_left_out():
    rng = np.random.default_rng(6)
    channel = room(rng)
    channel[11] = 0
    (estimate,) = estimates(rng, [channel])
    assert estimate.bursts.left_out == 1
    assert_only_the_walker(estimate)


@pytest.mark.parametrize("shares", [(1e-3, 1e-3), (1, 0.05)], ids=["nearly silent", "one antenna weak"])
def test_bursts_that_the_precoder_sent_otherwise_are_not_bad(shares):
    rng = np.random.default_rng(7)
    sent = sent_spectra(rng)
    sent[:22] *= np.array(shares)[:, None]
    adjoint = sent.conj().swapaxes(2, 3)
    heard = room(rng, mover_db=10) @ sent + gauss(rng, FRAMES, 32, 3, 32)
    counts = judge_bursts(CONFIG, heard @ adjoint, sent @ adjoint).counts
    assert (counts.mended, counts.left_out) == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_mover_is_no_fault_where_so_few_symbols_leave_some_subcarriers_unsounded(seed):
    rng = np.random.default_rng(seed)
    sent = sent_spectra(rng)[..., :4]
    adjoint = sent.conj().swapaxes(2, 3)
    heard = room(rng, mover_db=30) @ sent + gauss(rng, FRAMES, 32, 3, 4)
    assert judge_bursts(CONFIG, heard @ adjoint, sent @ adjoint).counts == BurstCounts(judged=FRAMES)


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_in_a_short_interval_has_no_timing_to_mend(seed):
    rng = np.random.default_rng(seed)
    sent = sent_spectra(rng)[:7, ..., :1]
    adjoint = sent.conj().swapaxes(2, 3)
    assert judge_bursts(CONFIG, gauss(rng, 7, 32, 3, 1) @ adjoint, sent @ adjoint).counts == BurstCounts(judged=7)
