"""The peak-limited kernel against NumPy, on every instruction set. CI also runs these under the sanitizers."""

import dataclasses
import math

import numpy as np
import pytest

from gr_slpisac.design import design_frames
from gr_slpisac.design.alm.native_backend import kernel_variants
from gr_slpisac.design.metrics import effective_snr_db, measure
from gr_slpisac.design.peak import native_backend, numpy_backend
from gr_slpisac.design.peak.frames import prepare
from gr_slpisac.design.solver import make_task
from gr_slpisac.errors import DesignCancelled
from gr_slpisac.kernel import kernel
from peak_support import limited, link_problem, on_own_channels, peak_db_of
from support import needs_kernel

pytestmark = needs_kernel
SMALL = {"carriers": 24, "active": np.arange(24) % 7 > 0, "symbols": 5}
PROBLEMS = {
    "psk": ({**SMALL, "antennas": 6, "users": 4, "order": 8}, {}),
    "bpsk": ({"carriers": 11, "symbols": 19, "antennas": 2, "users": 1, "order": 2}, {}),
    "qam": ({**SMALL, "antennas": 5, "users": 3, "qam_order": [16, 0, 256], "target_angle_deg": [-20, 30]}, {}),
    "closed form": ({**SMALL, "qam_order": 64}, {"papr_db": math.inf}),
    "softened": ({**SMALL, "illumination_w": 30, "snr_db": 40}, {}),
    "nobody": ({**SMALL, "served": [False, False]}, {}),
    "low peak": ({**SMALL, "antennas": 2, "users": 1, "illumination_w": 14}, {"papr_db": 2}),
    "zone": ({**SMALL, "zone_bins": 1}, {}),
    "zones": ({"carriers": 48, "symbols": 3, "antennas": 5, "zone_bins": 1, "target_angle_deg": [-20, 30]}, {}),
    "one antenna": ({**SMALL, "antennas": 1, "users": 1, "zone_bins": 1}, {}),
}


def carry_on():
    pass


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("iterations", [1, 6])
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_back_ends_take_the_same_steps(name, iterations, variant):
    sizes, options = PROBLEMS[name]
    prepared = prepare(make_task(on_own_channels(2, **sizes), limited(**options)))
    # So few iterations reach the yielding, the zone's clearing and the giving way.
    rule = dataclasses.replace(prepared.rule, max_iterations=iterations, patience=3, zone_iterations=3)
    fast = native_backend.run(prepared.jobs, rule, carry_on, variant=variant)
    slow = numpy_backend.run(prepared.jobs, rule, carry_on)
    np.testing.assert_array_equal(fast.iterations, slow.iterations)
    np.testing.assert_array_equal(fast.is_cut_short, slow.is_cut_short)
    assert np.quantile(np.abs(fast.samples - slow.samples), 0.99) < 1e-2


@pytest.mark.parametrize("qam_order", [0, [16, 64]])
@pytest.mark.parametrize("more", [{}, {"channel_error_db": [-18, -25]}, {"order": 2, "snr_db": 16}, {"snr_db": 45}])
def test_what_it_measures_is_what_the_samples_give(qam_order, more):
    problem = on_own_channels(2, antennas=6, qam_order=qam_order, target_angle_deg=[-20, 30], symbols=19, **more)
    designs = design_frames(problem, limited())
    measured = measure(problem, designs.samples.astype(complex))
    # The kernel fits QAM's gain, where `measure` takes the one with the best worst margin.
    tolerance = 1.0 if qam_order else 0.02
    reported_db = [report.user_snr_db for report in designs.reports]
    np.testing.assert_allclose(reported_db, effective_snr_db(problem, measured.log_error_rates), atol=tolerance)
    np.testing.assert_allclose([report.user_gains for report in designs.reports], measured.gains, rtol=0.06)
    illumination = measured.power.mean(axis=(2, 3)).min(axis=1) * problem.tx_power_w / problem.illumination_w
    np.testing.assert_allclose([report.illumination_ratio for report in designs.reports], illumination, rtol=1e-5)
    if not qam_order:
        margins = [report.margin_ratio for report in designs.reports]
        np.testing.assert_allclose(margins, measured.user_margins.min(axis=1), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 2), (19, 30, 3), (2, 45, 5)])
def test_its_peaks_are_those_between_the_samples(shape, variant):
    problem = link_problem(carriers=shape[1], antennas=shape[2], illumination_w=1)
    frames = (np.random.default_rng(0).standard_normal((2, *shape, 2)) @ [1, 1j]).astype(np.complex64)
    expected = [peak_db_of(problem, frame * problem.amplitude) for frame in frames]
    assert 10 * np.log10(kernel().peaks(frames, variant)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("threads", [1, 2])
def test_endless_frames_can_be_cancelled(threads):
    def check():
        raise DesignCancelled

    prepared = prepare(make_task(on_own_channels(3, **SMALL), limited()))
    endless = dataclasses.replace(prepared.rule, beam_headroom=0, max_iterations=2**30, patience=2**30)
    with pytest.raises(DesignCancelled):
        native_backend.run(prepared.jobs, endless, check, threads)


def test_arrays_that_do_not_fit_are_refused():
    prepared = prepare(make_task(on_own_channels(3, **SMALL), limited()))
    jobs = prepared.jobs
    for changes in ({"rows": jobs.rows[:2]}, {"active": ~jobs.active}, {"symbols": jobs.symbols.astype(complex)}):
        with pytest.raises(ValueError, match=r"limits|needs its rows|wrong type"):
            native_backend.run(dataclasses.replace(jobs, **changes), prepared.rule, carry_on)
