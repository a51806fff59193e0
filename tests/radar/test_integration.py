"""From frames to sums, intervals and spectrograms."""

import numpy as np
import pytest

from gr_slpisac.radar import Integrator, MicroDoppler, RadarSettings
from gr_slpisac.radar.integration import frame_sums
from radar.scenes import CONFIG, FRAMES, PERIOD_S, PERIOD_SAMPLES, at, gauss, leakage, point, sent_spectra, streams


def test_a_frames_sums_are_its_correlations_on_each_subcarrier_but_dc():
    rng = np.random.default_rng(0)
    sent = sent_spectra(rng)[:1]
    heard = gauss(rng, 1, 32, 3, 32)
    found = frame_sums(CONFIG, streams(sent)[0], streams(heard)[0])
    for sums, left in ((found.cross, heard[0]), (found.gram, sent[0])):
        expected = np.einsum("nrm,ntm->nrt", left, sent[0].conj())
        expected[0] = 0
        np.testing.assert_allclose(sums, expected, atol=1e-4)


def test_frames_fall_into_intervals_of_which_at_least_half_is_there():
    slots = [0, 1, 2, 5, 6, 7, 8, 13, 17, 18, 19, 20, 21, 23]
    tx = np.ones((len(slots), 2, CONFIG.frame_length), complex)
    rx = np.ones((len(slots), 3, CONFIG.frame_length), complex)
    rx[slots.index(19), 1, 20] = np.nan
    integrator = Integrator(CONFIG, RadarSettings(integrate_frames=6), PERIOD_SAMPLES)
    intervals = integrator.collect_all(tx, rx, [77 + slot * PERIOD_SAMPLES for slot in slots])
    assert [sorted(interval.frames) for interval in intervals] == [[0, 1, 2, 5], [0, 1, 2], [0, 2, 3, 5]]
    assert [interval.time_s / PERIOD_S for interval in intervals] == pytest.approx([2.5, 8.5, 20.5])


def spectrogram_columns(rng, channel, length):
    sent = sent_spectra(rng)
    spectrogram = MicroDoppler(CONFIG, 9, 0, length, PERIOD_SAMPLES)
    columns = []
    for frame, (tx, rx) in enumerate(zip(streams(sent), streams(channel @ sent), strict=True)):
        columns += spectrogram.add(tx, rx, frame * PERIOD_SAMPLES)
    return spectrogram.velocities_mps, np.array(columns)


def test_every_column_has_a_tapered_line_wherever_the_ring_begins():
    velocities_mps, columns = spectrogram_columns(np.random.default_rng(0), point(at(9, 3.5)), 16)
    assert len(columns) == 5
    far = np.abs(velocities_mps - 3.5) > 3
    assert (columns[:, far & (np.abs(velocities_mps) > 1)].max(axis=1) < 1e-3 * columns.max(axis=1)).all()


def test_the_spectrogram_shows_a_mover_under_the_leakages_phase_noise():
    rng = np.random.default_rng(0)
    jitter = np.exp(0.01j * rng.standard_normal((FRAMES, 1, 1, 1)))
    room = leakage(rng, 20) + point(at(7, 0), 50)
    velocities_mps, (column,) = spectrogram_columns(rng, (room + point(at(9, 3.1), -5)) * jitter, FRAMES)
    assert velocities_mps[column.argmax()] == pytest.approx(3.1, abs=0.2)
