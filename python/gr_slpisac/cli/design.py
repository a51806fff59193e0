"""`slpisac design`: from a problem file to a frame file."""

import argparse
import dataclasses
import time
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, to_db
from gr_slpisac.cli import options, output
from gr_slpisac.cli.main import EXIT_NOT_MET
from gr_slpisac.design import Problem, Report, SolverOptions, design, design_frames, save_frames
from gr_slpisac.design.frame_files import check_frame_path, played_streams
from gr_slpisac.design.problem_files import with_random_symbols
from gr_slpisac.design.solver import backend_name
from gr_slpisac.design.totals import Totals
from gr_slpisac.waveform.spectrum import guard_share, stream_peak

_FRAMES_IN_SPECTRUM = 16
Result = tuple[Array, list[Report], dict[str, Any], dict[str, str]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="an .npz, .mat or .npy file")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FRAME",
        help=".npz, .mat, .sigmf-meta, or .cf32 for a raw file per antenna",
    )
    parser.add_argument("--frames", type=int, metavar="N", help="design N frames of random symbols, and save those too")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="spread the frames over this Dask cluster")
    options.add_solver_arguments(parser, SolverOptions().isl_db)
    options.add_problem_arguments(parser)
    group = parser.add_argument_group("for playing the frames out")
    group.add_argument(
        "--amplitude", type=float, help="scale the largest sample to this (default: the problem's scale)"
    )
    group.add_argument("--cp-length", type=int, default=0, metavar="N", help="add prefixes, in SigMF and raw files")
    group.add_argument("--edge-samples", type=int, default=0, metavar="N", help="let so much of each prefix fade in")
    group.add_argument("--sample-rate-hz", type=float, metavar="HZ", help="note this rate in SigMF metadata")
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    solver = options.solver_options(arguments, SolverOptions())
    if options.gives_papr(arguments):
        options.warn_of_unused_papr([solver])
    draws_symbols = arguments.frames is not None
    check_frame_path(arguments.output, has_symbols=draws_symbols)
    problem = options.problem_of(arguments)
    read = options.problem_as_read(arguments, problem)
    checks.whole("--cp-length", arguments.cp_length, 0, problem.num_carriers)
    checks.whole("--edge-samples", arguments.edge_samples, 0, arguments.cp_length // 2)
    for name in ("amplitude", "sample_rate_hz"):
        if getattr(arguments, name) is not None:
            checks.real(name, getattr(arguments, name), positive=True)
    if draws_symbols:
        problem = with_random_symbols(problem, arguments.frames, arguments.seed)

    is_single = problem.symbols.ndim == 3 and not arguments.scheduler
    samples, reports, result, rows = (
        _one_frame(problem, solver) if is_single else _many_frames(problem, solver, arguments.scheduler)
    )
    result["stream_peak_db"] = _stream_peak_db(arguments, problem, samples, reports)
    rows |= output.peak_rows(result, solver)
    if arguments.amplitude:
        scale = float(arguments.amplitude / max(np.abs(samples).max(), 1e-300))
        samples = samples * scale
        reports = [_with_gains_scaled(report, scale) for report in reports]
        result |= {"user_gains": reports[0].user_gains} if is_single else {}
    files = save_frames(
        arguments.output,
        samples,
        reports,
        arguments.cp_length,
        arguments.sample_rate_hz,
        arguments.edge_samples,
        # Nothing is sent on unused subcarriers.
        symbols=problem.symbols * problem.active_mask[:, None] if draws_symbols else None,
    )
    first_frames = samples.reshape(-1, *problem.frame_shape)[:_FRAMES_IN_SPECTRUM]
    if share := guard_share(
        played_streams(first_frames, arguments.cp_length, arguments.edge_samples), problem.active_mask
    ):
        result["stream_leakage_db"] = float(to_db(share))
        rows.pop("Leakage", None)
        rows |= output.leakage_rows(max(report.leakage_db for report in reports), result["stream_leakage_db"])
    # The time goes last, after the rows that only the played stream gives.
    rows["Time"] = rows.pop("Time")
    if arguments.json:
        output.print_json(
            {
                **result,
                **output.solver_fields(solver),
                "backend": backend_name(solver),
                "read_as": read,
                "files": files,
            }
        )
    else:
        output.print_rows({**output.problem_rows(read), **rows, "Written": ", ".join(map(str, files))})
        for line in result.get("advice", ()):
            print("Note:", line)
    return 0 if all(report.constraints_met for report in reports) else EXIT_NOT_MET


def _stream_peak_db(arguments: argparse.Namespace, problem: Problem, samples: Array, reports: list[Report]) -> float:
    """Of the first frames as they are played, and of the one whose symbols peak highest."""
    frames = samples.reshape(-1, *problem.frame_shape)
    highest = int(np.argmax([report.peak_db for report in reports]))
    parts = [frames[:_FRAMES_IN_SPECTRUM]]
    if highest >= _FRAMES_IN_SPECTRUM:
        parts.append(frames[highest])
    streams = (played_streams(part / problem.amplitude, arguments.cp_length, arguments.edge_samples) for part in parts)
    return float(to_db(max(map(stream_peak, streams))))


def _with_gains_scaled(report: Report, scale: float) -> Report:
    return dataclasses.replace(report, user_gains=tuple(scale * gain for gain in report.user_gains))


def _user_rows(problem: Problem, report: Report) -> dict[str, str]:
    return {
        f"User {user}": f"{kind}, error rate {report.user_error_rates[user]:.2g}, "
        f"effective SNR {max(report.user_snr_db[user], -99):.1f} dB"
        for user, kind in enumerate(problem.modulations.of_frame(0))
    }


def _one_frame(problem: Problem, solver: SolverOptions) -> Result:
    frame = design(problem, solver)
    report = frame.report
    result = {**vars(report), **{key: value for key, value in vars(frame).items() if key not in ("samples", "report")}}
    rows = {
        "Status": report.status,
        "ISL": f"{report.isl_db:.1f} dB, with the peak sidelobe at {report.peak_sidelobe_db:.1f} dB",
        **({"Zone": f"{report.zone_db:.1f} dB within {problem.zone_bins:g} bins"} if problem.zone_bins else {}),
        **({"Worst margin": f"{report.margin_ratio:.3f} of the required"} if solver.objective == "margin" else {}),
        **_user_rows(problem, report),
        "Illumination": f"{report.illumination_ratio:.3f} of the required",
        **({} if problem.active_mask.all() else {"Leakage": f"{report.leakage_db:.1f} dB"}),
        "Peak to mean": f"{frame.peak_to_mean_db:.1f} dB after interpolation, for the median symbol and antenna",
        "Time": f"{1e3 * report.seconds:.1f} ms, {report.iterations:.0f} iterations",
    }
    return frame.samples, [report], result, rows


def _many_frames(problem: Problem, solver: SolverOptions, scheduler: str | None) -> Result:
    started_s = time.perf_counter()
    if scheduler:
        from gr_slpisac.experiments.cluster_design import design_on_cluster

        designs = design_on_cluster(problem, solver, scheduler)
    else:
        designs = design_frames(problem, solver)
    seconds = time.perf_counter() - started_s
    totals = Totals(designs.reports)
    result = {"status": totals.worst_status, **totals.summary(), "seconds": seconds}
    samples = designs.samples if problem.symbols.ndim == 4 else designs.samples[0]
    return (
        samples,
        designs.reports,
        result,
        {**output.design_rows(result, solver.objective), "Time": f"{seconds:.2f} s"},
    )
