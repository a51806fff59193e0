"""A design that is prepared on one channel, and made on another."""

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design_frames
from gr_slpisac.design.held import HeldDesign
from gr_slpisac.design.metrics import measure
from support import BACKENDS, heard_by_users, isl_db_of, random_problem, toward, with_qam


def early_and_late(**more):
    """Of two 16-QAM users. The later channel has moved by a third of its size, and its symbols are new."""
    first, other = (random_problem(seed, 4, 2, symbols=8, distance_m=20, **more) for seed in (1, 2))
    late = first.replace(channel=0.94 * first.channel + 0.33 * other.channel)
    return with_qam(first, 16, seed=1), with_qam(late, 16, seed=2)


def evm_db(problem, samples):
    heard = heard_by_users(problem, samples)
    gains = (heard * problem.symbols.conj()).sum(axis=(0, 1)) / (np.abs(problem.symbols) ** 2).sum(axis=(0, 1))
    return 10 * np.log10(np.mean(np.abs(heard / gains - problem.symbols) ** 2))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_late_frame_is_for_the_new_channel_and_keeps_every_promise(backend):
    early, late = early_and_late()
    options = SolverOptions(envelope="peak-limited", objective="error-rate", backend=backend)
    made = HeldDesign(early, options).design(late)
    samples = made.samples[0].copy()
    report = made.report()
    whole = design_frames(late, options)

    assert report.status == "met" and report.peak_db <= 5
    assert isl_db_of(toward(samples, late.target_angle_deg)) < -90
    np.testing.assert_allclose(report.user_snr_db, whole.reports[0].user_snr_db, atol=0.7)
    assert evm_db(late, samples) < evm_db(late.replace(channel=early.channel), samples) - 4
    # Judging a frame must not touch what is already on its way.
    np.testing.assert_array_equal(made.samples[0], samples)
    measured = measure(late, samples[None].astype(complex))
    np.testing.assert_allclose(np.log(report.user_error_rates), measured.log_error_rates[0], rtol=0.02)


def test_a_late_frame_clears_its_zone():
    early, late = early_and_late(zone_bins=2, sector_deg=(-20, 40))
    report = HeldDesign(early, SolverOptions(envelope="peak-limited", objective="error-rate")).design(late).report()
    assert report.status == "met" and report.zone_db <= -60


def test_a_tone_that_has_lost_its_channel_leaves_the_frame_finite():
    early, late = early_and_late()
    late.channel[5, 0] = 0
    made = HeldDesign(early, SolverOptions(envelope="peak-limited", objective="error-rate")).design(late)
    assert np.isfinite(made.samples).all() and made.report().peak_db <= 5


@pytest.mark.parametrize("changes", [{}, {"method": "zero-forcing"}])
def test_any_other_design_is_made_whole(changes):
    early, late = early_and_late()
    options = SolverOptions(objective="error-rate", **changes)
    made = HeldDesign(early, options).design(late)
    np.testing.assert_array_equal(made.samples, design_frames(late, options).samples)


@pytest.mark.parametrize("backend", BACKENDS)
def test_frames_for_nobody_are_prepared_once_and_still_differ(backend, monkeypatch):
    early, late = (problem.replace(served=np.zeros(2, bool)) for problem in early_and_late())
    options = SolverOptions(envelope="peak-limited", objective="error-rate", backend=backend)
    prepared_for_itself = HeldDesign(late, options).design(late)
    held = HeldDesign(early, options)
    monkeypatch.delattr("gr_slpisac.design.peak.held.prepare")
    made = held.design(late)
    np.testing.assert_array_equal(made.samples, prepared_for_itself.samples)
    assert not np.allclose(made.samples, held.design(early).samples)
    assert made.report().peak_db <= 5
