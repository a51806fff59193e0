"""The same numbers here, on a pool, after an interruption, and on a cluster that loses a worker."""

import csv
import io
import threading

import numpy as np
import pytest

from gr_slpisac.design import SolverOptions, design_frames
from gr_slpisac.experiments import Runner, sweep
from gr_slpisac.experiments.cluster_design import design_on_cluster
from gr_slpisac.experiments.figures.sweeps import draw_sweep
from gr_slpisac.experiments.statistics import crossing, proportion
from gr_slpisac.scenario import DEMO
from support import SCENARIOS, free_port, random_problem, slpisac_json, start_python, wait_for

VARY = {"goal.snr_target_db": [6, 22], "targets.1.rcs_dbsm": [-30, 10]}
SCENARIO = DEMO.changed({"frame.num_symbols": 8})


@pytest.fixture(scope="module")
def expected():
    return sweep(SCENARIO, VARY, 6, Runner(workers=1))


def test_a_sweep_counts_what_is_infeasible_and_what_is_found(expected):
    assert [row["infeasible"] for row in expected] == [0, 0, 6, 6]
    assert [row["targets_found"] for row in expected[:2]] == [0.5, 1]
    assert all(row["isl_db_low"] <= row["isl_db"] <= row["isl_db_high"] for row in expected)


@pytest.mark.slow
def test_a_pool_gives_the_same_numbers_and_a_cut_journal_resumes(expected, tmp_path):
    journal = tmp_path / "journal"
    assert sweep(SCENARIO, VARY, 6, Runner(workers=2, journal=journal)) == expected
    lines = journal.read_text().splitlines()
    journal.write_text("\n".join(lines[:21])[:-9])
    assert sweep(SCENARIO, VARY, 6, Runner(workers=1, journal=journal)) == expected
    assert len(journal.read_text().splitlines()) == len(lines) + 1


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    address, journal = f"tcp://127.0.0.1:{free_port()}", tmp_path / "journal"
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [start_python("-m", "distributed.cli.dask_scheduler", "--host", address, *local, cwd=tmp_path)]
    worker = [
        "-m",
        "distributed.cli.dask_worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        1,
        "--no-nanny",
        *local,
    ]
    processes += [start_python(*worker, cwd=tmp_path) for _ in range(2)]
    done_at_kill = []

    def kill_midway():
        wait_for(lambda: journal.exists() and journal.stat().st_size, "a first result")
        processes[1].kill()
        done_at_kill.append(journal.read_text().count("\n"))

    try:
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        killer = threading.Thread(target=kill_midway)
        killer.start()
        assert sweep(SCENARIO, VARY, 6, Runner(scheduler=address, journal=journal)) == expected
        killer.join()
        assert done_at_kill[0] < 24
        problem, options = random_problem(frames=(40,)), SolverOptions(isl_db=-40)
        np.testing.assert_array_equal(
            design_on_cluster(problem, options, address).samples, design_frames(problem, options).samples
        )
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_the_sweep_command_writes_a_table_and_a_picture(tmp_path):
    vary = ["--vary", "goal.snr_target_db=0:3:6", "--vary", "solver.method=alm-rcg,zero-forcing"]
    rows = slpisac_json("sweep", SCENARIOS / "demo.toml", *vary, "--trials", 2, "--workers", 1, "--out", tmp_path)[
        "rows"
    ]
    assert [(row["goal.snr_target_db"], row["isl_db"] < -50) for row in rows] == [
        (snr, ours) for snr in (0, 3, 6) for ours in (True, False)
    ]
    assert (
        len(list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))) == 6
        and (tmp_path / "sweep.png").exists()
    )


def test_intervals_and_crossings():
    assert proportion(8, 10) == pytest.approx((0.8, 0.490, 0.943), abs=1e-3)
    assert crossing([0, 10], [1, 0.01], 0.1) == pytest.approx(5) and np.isnan(crossing([0, 10], [1, 0.5], 0.1))


@pytest.mark.parametrize("keys", [["solver.method", "goal.snr_target_db"], ["goal.snr_target_db", "solver.method"]])
def test_a_sweeps_picture_has_room_for_long_names_and_for_no_errors(expected, keys):
    methods = ["alm-rcg", "zero-forcing", "/a/deep/folder" * 6 + "/my_precoder.py:clipped_zero_forcing"]
    rows = [row | {"solver.method": method} for method in methods for row in expected[::2]]
    rows[0]["symbol_error_rate"], rows[1]["symbol_error_rate"] = 0, 0.01
    figure = draw_sweep(rows, keys)
    figure.savefig(io.BytesIO())
    assert min(axes.get_position().width for axes in figure.axes) > 0.4 / len(figure.axes)
    low, high = figure.axes[1].get_ylim()
    assert low < 0 < 0.01 < high
