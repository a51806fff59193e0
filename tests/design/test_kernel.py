"""Every instruction set that this machine runs, against NumPy. CI also runs these under the sanitizers."""

import dataclasses
import functools
import threading
import types

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, alm, design_frames
from gr_slpisac.design.alm.native_backend import kernel_variants, native_backend
from gr_slpisac.design.alm.numpy_backend import numpy_backend
from gr_slpisac.design.alm.sidelobe_search import _RESTART_RULES
from gr_slpisac.design.metrics import effective_snr_db, measure
from gr_slpisac.design.solver import make_task
from gr_slpisac.errors import DesignCancelled
from gr_slpisac.fourier import fast_size, filtered
from gr_slpisac.kernel import kernel
from gr_slpisac.link.phy.preamble import PreambleDetector
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames
from support import needs_kernel, random_problem, with_qam

pytestmark = needs_kernel
SIZES = [
    {},
    {"carriers": 1, "antennas": 3, "users": 2},
    {"carriers": 2, "antennas": 2, "users": 1, "order": 2},
    {"carriers": 48, "antennas": 5, "users": 3, "symbols": 7, "order": 8},
    {"carriers": 56, "antennas": 4, "users": 2, "active": np.arange(56) % 7 > 0},
    {"carriers": 2 * 11 * 13, "antennas": 3, "users": 4, "symbols": 3},
    {"carriers": 1200, "antennas": 9, "users": 2, "symbols": 2},
]


def on_changing_channels(frames=5, **sizes):
    problem = random_problem(frames=(frames,), **sizes)
    return problem.replace(channel=np.stack([random_problem(seed, **sizes).channel for seed in range(frames)]))


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("method", ["alm-rcg", "alm-heavy-ball"])
@pytest.mark.parametrize("sizes", SIZES, ids=lambda sizes: str(sizes.get("carriers", "paper")))
def test_both_back_ends_take_the_same_steps(variant, method, sizes):
    task = make_task(on_changing_channels(3, **sizes), SolverOptions(method=method))
    rule = dataclasses.replace(alm.direct_rule(task), max_evaluations=6, update_period=3, tolerance=0)
    assert_same_steps(variant, task, rule)


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("qam_order", [0, [16, 0, 64]])
@pytest.mark.parametrize(
    "beams",
    [
        {},
        {"antennas": 5, "target_angle_deg": [-20, 30], "active": np.arange(32) % 7 > 0},
        {"zone_bins": 2},
        {"zone_bins": 3.5, "antennas": 4, "target_angle_deg": [-20, 30], "active": np.arange(32) % 7 > 0},
        {"zone_bins": 1, "antennas": 7, "sector_deg": (0, 15)},
    ],
    ids=["flat", "looks", "zone", "zones", "sector"],
)
def test_they_do_so_beyond_the_papers_problem(variant, is_soft, qam_order, beams):
    problem = with_qam(on_changing_channels(2, users=3, symbols=5, **beams), qam_order)
    task = make_task(problem, SolverOptions("alm-heavy-ball"))
    soft = {"soft_margins": True, "beam_multipliers": True, "beam_rate": 0.3, "knee_rate": 0.1, "knee_width": 0.2}
    soft |= {"adapting_evaluations": 3, "least_evaluations": 3, "fade": 0.8}
    rule = dataclasses.replace(alm.direct_rule(task), max_evaluations=5, tolerance=0, **soft if is_soft else {})
    assert_same_steps(variant, task, rule)


@pytest.mark.parametrize("variant", kernel_variants())
def test_they_do_so_with_the_momentum_of_a_restart(variant):
    task = make_task(on_changing_channels(2, symbols=5), SolverOptions())
    rule = dataclasses.replace(alm.direct_rule(task), max_evaluations=6, tolerance=0, **_RESTART_RULES[0])
    assert_same_steps(variant, task, rule)


def assert_same_steps(variant, task, rule):
    jobs = alm.direct_jobs(task)
    duals = np.zeros((*jobs.symbols.shape[:2], task.constraints.num_multipliers))
    jobs = dataclasses.replace(jobs, multipliers=duals)
    fast, slow = (
        backend.run(task.constraints, jobs, rule) for backend in (native_backend(variant=variant), numpy_backend())
    )
    np.testing.assert_array_equal(fast.evaluations, slow.evaluations)
    for name in ("samples", "multipliers", "power", "leakage"):
        # A sample that starts near zero has no definite phase, so a few may differ.
        assert np.quantile(np.abs(getattr(fast, name) - getattr(slow, name)), 0.99) < 2e-3, name
    np.testing.assert_allclose(fast.ripple, slow.ripple, rtol=0.05, atol=1e-6)
    np.testing.assert_allclose(fast.margin, slow.margin, atol=0.02, rtol=0.02)
    assert np.abs(np.abs(fast.samples.astype(complex)) - 1).max() < 5e-7


@pytest.mark.parametrize("variant", kernel_variants())
def test_a_job_does_not_depend_on_its_neighbours_or_on_threads(variant):
    task = make_task(on_changing_channels(symbols=7), SolverOptions(isl_db=-50))
    jobs, rule = alm.direct_jobs(task), alm.direct_rule(task)
    together = native_backend(3, variant=variant).run(task.constraints, jobs, rule)
    assert together.done.all()
    for job in (0, 8, 34):
        alone = dataclasses.replace(
            jobs, **{name: value[job : job + 1] for name, value in vars(jobs).items() if value is not None}
        )
        np.testing.assert_array_equal(
            native_backend(variant=variant).run(task.constraints, alone, rule).samples[0], together.samples[job]
        )


def test_frames_do_not_depend_on_threads_or_on_batches(monkeypatch):
    problem = on_changing_channels(6, snr_target_db=12.5, symbols=5)
    whole = design_frames(problem)
    assert max(report.iterations for report in whole.reports) > 1000, "a hard frame must be among them"
    np.testing.assert_array_equal(design_frames(problem, SolverOptions(threads=4)).samples, whole.samples)
    np.testing.assert_array_equal(
        design_frames(problem.select(slice(3, 4)), SolverOptions(threads=2)).samples[0], whole.samples[3]
    )
    monkeypatch.setattr("gr_slpisac.design.solver._VALUES_AT_ONCE", 1000)
    np.testing.assert_array_equal(design_frames(problem, SolverOptions(threads=2)).samples, whole.samples)


def test_a_long_batch_can_be_cancelled():
    cancel = threading.Event()
    task = make_task(random_problem(symbols=64), SolverOptions())

    def check():
        cancel.set()
        raise DesignCancelled

    endless = dataclasses.replace(alm.direct_rule(task), max_evaluations=2**30, tolerance=0)
    with pytest.raises(DesignCancelled):
        native_backend(2, check).run(task.constraints, alm.direct_jobs(task), endless)
    assert cancel.is_set()


def test_arrays_that_do_not_fit_are_refused():
    task = make_task(random_problem(), SolverOptions())
    jobs, rule = alm.direct_jobs(task), alm.direct_rule(task)
    for changes in ({"channel": jobs.channel + 1}, {"aim": jobs.aim[:3]}, {"level": jobs.level.astype(float)}):
        with pytest.raises(ValueError, match=r"no channel|wrong type"):
            task.backend.run(task.constraints, dataclasses.replace(jobs, **changes), rule)


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("shape", [(1, 1), (3, 2, 7), (17, 64), (2, 19, 30), (33, 2304)])
def test_its_transforms_are_numpys(variant, shape):
    rng = np.random.default_rng(0)
    values = complex_noise(rng, (*shape[:-1], shape[-1] + 3))[..., ::-1, 2:-1]
    weights, size = complex_noise(rng, shape[-2:]), 2 * shape[-1]
    for inverse, expected in ((False, np.fft.fft(values, size)), (True, size * np.fft.ifft(values, size))):
        np.testing.assert_allclose(kernel().transform(values, size, inverse, 0.5, variant), expected / 2, atol=2e-4)
    expected = np.abs(np.fft.ifft2(values * weights, norm="forward"))
    np.testing.assert_allclose(kernel().map_power(values, weights, variant) ** 0.5, expected, atol=2e-3)
    with pytest.raises(ValueError, match="shorter"):
        kernel().transform(values, shape[-1] - 1, False, 1, variant)


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("shape", [(1, 1), (3, 2, 7), (17, 64), (7, 6, 30), (2, 1200), (1, 40_001)])
def test_its_filter_is_a_convolution_of_each_row_with_its_own_taps(variant, shape):
    rng, size = np.random.default_rng(0), fast_size(shape[-1] + 8)
    values = complex_noise(rng, (*shape[:-1], shape[-1] + 3))[..., 2:-1]
    taps = complex_noise(rng, (shape[-2], 9))
    responses = (np.fft.fft(taps, size) / size).astype(np.complex64)
    result = kernel().filter(values, responses, variant)
    for row in np.ndindex(shape[:-1]):
        expected = np.convolve(values[row], taps[row[-1]])
        np.testing.assert_allclose(result[row], np.pad(expected, (0, size - len(expected))), atol=2e-5)
    np.testing.assert_allclose(filtered(values.astype(complex), responses), result, atol=2e-5)
    for unfit in (responses[:, : shape[-1] - 1], responses[1:], responses[0]):
        with pytest.raises(ValueError, match="each row needs a response"):
            kernel().filter(values, unfit, variant)
    with pytest.raises(ValueError, match="fill the lanes"):
        kernel().filter(values, responses[:, 1:], variant)
    assert filtered(values, responses[:, 1:]).shape == (*shape[:-1], size - 1)


@pytest.mark.parametrize("variant", kernel_variants())
@pytest.mark.parametrize("carriers", [16, 52, 64])
def test_it_finds_the_preambles_that_numpy_finds(variant, carriers):
    rng, config = np.random.default_rng(0), FrameConfig(1, 1, carriers, 3, 8, layout="link")
    frames = assemble_frames(config, 0.5 * np.exp(2j * np.pi * rng.random((40, 3, carriers, 1))))[0]
    stream = np.concatenate([np.pad(frame, (0, rng.integers(2) * 700)) for frame in frames] + [np.zeros(999)])
    stream = (stream + 0.3 * np.exp(0.7j * np.arange(len(stream))) + complex_noise(rng, stream.shape, 0.02)).astype("F")
    fast, slow = PreambleDetector(config), PreambleDetector(config)
    fast._kernel = types.SimpleNamespace(find_preambles=functools.partial(kernel().find_preambles, variant=variant))
    slow._kernel = None
    found = [start for piece in np.array_split(stream, 37) for start in fast.push(piece)]
    assert found == slow.push(stream) and len(found) >= 38


def test_it_counts_qam_errors_as_the_samples_show_them():
    problem = with_qam(random_problem(frames=(2,), users=3, noise_power_w=1e-11), [16, 0, 64])
    designs = design_frames(problem, SolverOptions(objective="error-rate", isl_db=-35))
    measured = measure(problem, designs.samples)
    np.testing.assert_allclose([each.user_gains for each in designs.reports], measured.gains, rtol=0.03)
    expected_db = effective_snr_db(problem, measured.log_error_rates)
    np.testing.assert_allclose([each.user_snr_db for each in designs.reports], expected_db, atol=0.7)
