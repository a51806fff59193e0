import json
import signal
import subprocess
import time

import numpy as np
import pytest

from gr_slpisac.cli.main import COMMANDS, main
from support import (
    SCENARIOS,
    heard_by_users,
    problem_arrays,
    python,
    random_problem,
    slpisac,
    slpisac_json,
    start_python,
    wait_for,
    with_qam,
)

ARRAYS = problem_arrays(random_problem(symbols=4))
WITHOUT_GNURADIO = (
    "import sys; sys.modules['gnuradio'] = sys.modules['pmt'] = None; from gr_slpisac.cli.main import main; "
    "sys.exit(main())"
)


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", **ARRAYS)
    return "p.npz"


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


@pytest.mark.parametrize("snr_db, code, status", [(6, 0, "met"), (20, 3, "margin_not_met")])
def test_design_writes_a_frame_and_its_exit_code_tells_the_truth(problem, capsys, snr_db, code, status):
    result = run(
        capsys, "design", problem, "-o", "f.npz", "--set", f"snr_target_db={snr_db}", "--isl-db", "-80", "--json"
    )
    report = json.loads(result[1])
    assert (result[0], report["status"], report["margin_ratio"] >= 1) == (code, status, code == 0)
    assert {"isl_db", "illumination_ratio", "seconds", "peak_to_mean_db"} <= set(report)
    np.testing.assert_allclose(np.abs(np.load("f.npz")["samples"]), np.full((4, 32, 6), np.sqrt(10 / 192)), rtol=1e-6)


def test_design_takes_plain_arrays_and_many_frames(problem, capsys):
    np.save("h.npy", ARRAYS["channel"])
    np.save("s.npy", ARRAYS["symbols"])
    scalars = [f"--set={name}={value}" for name, value in ARRAYS.items() if not value.ndim]
    assert run(capsys, "design", "h.npy", "--symbols", "s.npy", *scalars, "-o", "a.npz")[0] == 0
    assert run(capsys, "design", problem, "-o", "b.npz")[0] == 0
    np.testing.assert_array_equal(np.load("a.npz")["samples"], np.load("b.npz")["samples"])
    assert json.loads(run(capsys, "design", problem, "-o", "c.npz", "--frames", 7, "--json")[1])["frames_met"] == 7
    assert np.load("c.npz")["samples"].shape == (7, 4, 32, 6)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("design missing.npz -o f.npz", "No such file"),
        ("design p.npz -o f.npz --set illumination_w=99", "at most 60"),
        ("design p.npz -o f.npz --set snr=3", "--set key"),
        ("design p.npz -o f.npz --threads 0", "threads must be at least 1"),
        ("design p.npz -o f.npz --isl-db nan", "must be finite"),
        ("design p.npz -o f.npz --frames 100000000", "the limit is"),
        ("design p.npz -o f.npz --method fast", "cannot be 'fast'; choose from alm-rcg"),
        ("design p.npz -o f.txt", "cannot tell the format"),
        ("design p.npz -o p.npz", "is an input of this command"),
        ("design p.npz -o p.npz/f.npz", "not a folder"),
        ("radar p.npz", "has no tx"),
        ("bench p.npz --frames 0", "at least 1"),
        ("loopback --set frame.cp_length=99", "longer than the symbol"),
        ("loopback --set impairments.bits=8", 'layout = "link"'),
        ("reproduce rok", "did you mean 'roc'"),
        (f"sweep {SCENARIOS}/demo.toml --vary goal.snr=1,2", "unknown key"),
        (f"sweep {SCENARIOS}/demo.toml --vary link.fec=true,false", "no effect"),
        (f"base-station {SCENARIOS}/b210_2x1.toml --frequency-hz 2.4e9", "no device is given"),
        (f"base-station {SCENARIOS}/b210_2x1.toml --device type=none", "no frequency is given"),
        (f"calibrate {SCENARIOS}/b210_2x1.toml", "no device is given"),
        (f"user {SCENARIOS}/b210_2x1.toml", "no device is given"),
        (f"user {SCENARIOS}/b210_2x1.toml --radio emulated --user 1", "at most 0"),
    ],
)
def test_bad_input_is_one_line_and_exit_2_and_writes_nothing(
    problem, capsys, tmp_path, monkeypatch, arguments, message
):
    # Should a guard fail, the test must still not reach a radio.
    for name in ("usrp_sink", "usrp_source"):
        monkeypatch.setattr(f"gnuradio.uhd.{name}", lambda *_: pytest.fail("a radio would have been opened"))
    code, printed, complaint = run(capsys, *arguments.split())
    assert (code, printed, complaint.count("\n")) == (2, "", 1) and message in complaint
    assert [path.name for path in tmp_path.iterdir()] == [problem]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_explains_itself(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: slpisac {command}" in capsys.readouterr().out


def test_bench_counts_frames_and_gives_a_scenarios_rates(problem, capsys):
    result = json.loads(run(capsys, "bench", problem, "--frames", 20, "--isl-db", "-40", "--threads", 1, "--json")[1])
    assert result["frames_met"] == 20 and result["frames_per_second"] == pytest.approx(20 / result["seconds"])
    result = json.loads(run(capsys, "bench", SCENARIOS / "demo.toml", "--frames", 10, "--json")[1])
    assert result["sustained_sample_rate_hz"] == pytest.approx(640 * result["sustained_burst_rate_hz"])


def test_the_loopback_shows_the_weak_target_and_draws_it(tmp_path):
    result = slpisac_json("loopback", "--frames", 30, "--out", tmp_path)
    assert result["frames"] == 30 and result["symbol_error_rate"] < 1e-4 and result["isl_db"] < -55
    assert [(round(each["range_m"]), round(each["velocity_mps"])) for each in result["detections"]] == [
        (78, 0),
        (195, -37),
    ]
    assert (tmp_path / "loopback.png").stat().st_size > 20_000
    plain = slpisac_json("loopback", "--frames", 30, "--set", "solver.method=zero-forcing")
    assert 195 not in [round(each["range_m"]) for each in plain["detections"]]


@pytest.mark.slow
def test_without_gnu_radio_the_mathematics_works_and_the_rest_says_what_to_install(problem):
    slpisac_json("loopback", "--frames", 40, "--record", "run")
    for arguments in (
        f"design {problem} -o f.mat",
        "radar run --micro-doppler-m 195 --out .",
        "reproduce crb --quick --workers 1",
    ):
        done = python("-c", WITHOUT_GNURADIO, *arguments.split())
        assert done.returncode == 0, done.stderr
    done = python("-c", WITHOUT_GNURADIO, "loopback")
    assert done.returncode == 2 and "apt install gnuradio" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    "arguments",
    [
        "design p.npz -o f.npz --frames 5000 --threads 2 --set snr_target_db=20",
        "loopback --frames 9999999 --set goal.snr_target_db=30",
        "reproduce isl --workers 2",
    ],
)
def test_ctrl_c_ends_a_command_cleanly(problem, tmp_path, arguments):
    (tmp_path / "f.npz").write_text("old")
    process = start_python("-m", "gr_slpisac", *arguments.split())
    try:
        tasks = tmp_path.parent.joinpath("/proc", str(process.pid), "task")
        wait_for(lambda: len(list(tasks.iterdir())) > 2, "the work to begin")
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        complaint = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    assert (process.returncode, complaint) == (130, "slpisac: interrupted\n") and (
        tmp_path / "f.npz"
    ).read_text() == "old"


def test_doctor_finds_what_is_missing_and_install_grc_mends_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GR_CONF_GRC_GLOBAL_BLOCKS_PATH", str(tmp_path))
    for name in ("GRC_BLOCKS_PATH", "XDG_STATE_HOME"):
        monkeypatch.delenv(name, raising=False)

    def complaints():
        checks = json.loads(slpisac("doctor", "--json").stdout)["checks"]
        return {check["check"]: check["remedy"] for check in checks if not check["ok"] and check["check"] != "Kernel"}

    (remedy,) = complaints().values()
    assert remedy.endswith(" install-grc") and subprocess.run(remedy, shell=True, capture_output=True).returncode == 0
    assert complaints() == {}


def test_doctor_names_the_numpy_that_gnu_radio_needs(tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("__version__ = '9.9'")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    done = slpisac("doctor")
    assert done.returncode == 1 and f"built for NumPy {np.__version__}, and this Python has 9.9" in done.stdout


def test_design_takes_the_objective_qam_and_a_zone_and_writes_the_gains(problem, capsys):
    mixed = with_qam(random_problem(users=2, symbols=4, carriers=64, distance_m=25), [16, 0])
    np.savez(problem, **problem_arrays(mixed))
    flags = [
        "--objective",
        "error-rate",
        "--evaluations",
        150,
        "--zone-db=-70",
        "--set",
        "zone_bins=2",
        "--amplitude",
        0.5,
    ]
    code, printed, _ = run(capsys, "design", problem, "-o", "f.npz", *flags, "--set", "noise_power_w=1e-10,3e-10")
    assert code == 0 and "User 0        16-QAM, error rate" in printed and "dB within 2 bins" in printed
    frame = np.load("f.npz")
    heard, is_inner = heard_by_users(mixed, frame["samples"])[..., 0], np.abs(mixed.symbols[..., 0]) < 0.5
    assert (
        np.abs(heard / frame["user_gains"][0] - mixed.symbols[..., 0])[is_inner].max() < 0.15
        and frame["zone_db"] <= -70
    )


def test_sweep_and_bench_take_the_objective(problem, capsys):
    flags = ["--objective", "error-rate", "--isl-db=-40", "--json"]
    assert json.loads(run(capsys, "bench", problem, "--frames", 5, *flags)[1])["iterations"] > 50
    vary = ["--vary", "goal.zone_m=0,60", "--set", "goal.snr_target_db=60", "--trials", 2, "--workers", 1]
    rows = json.loads(run(capsys, "sweep", SCENARIOS / "demo.toml", *vary, *flags)[1])["rows"]
    assert [row["infeasible"] for row in rows] == [0, 0] and rows[0]["zone_db"] is None and rows[1]["zone_db"] <= -60
