"""A user's own function as the method, and the two names of `leakage_db`."""

import json
import shutil

import numpy as np
import pytest

from gr_slpisac.blocks import run_flowgraph
from gr_slpisac.cli.main import main
from gr_slpisac.design import SolverOptions, design, design_frames, own_method
from gr_slpisac.errors import InputError
from gr_slpisac.experiments import sweep
from gr_slpisac.flowgraphs.loopback import Loopback, private_link
from gr_slpisac.scenario import DEMO, load_scenario
from support import EXAMPLES, TIMEOUT_S, random_problem

EXAMPLE = f"{EXAMPLES / 'own_precoder.py'}:clipped_zero_forcing"


def loud_zero_forcing(problem):
    spectrum = np.einsum(
        "ntk,mnk->mnt", np.linalg.pinv(problem.channel), problem.symbols * problem.active_mask[:, None]
    )
    problem.channel[:] = 0
    return 1e3 * np.fft.ifft(spectrum, axis=1)


def test_it_is_measured_as_the_built_in_one_at_the_same_power():
    problem = random_problem(frames=(2,))
    own, built_in = (design_frames(problem, SolverOptions(each)) for each in (loud_zero_forcing, "zero-forcing"))
    np.testing.assert_allclose(own.samples, built_in.samples, atol=1e-5)
    assert [each.isl_db for each in own.reports] == pytest.approx([each.isl_db for each in built_in.reports], abs=1e-3)
    assert design(random_problem(), SolverOptions(EXAMPLE)).modulus_error < 1e-9


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda problem: problem.symbols, r"shape \(16, 32, 4\); expected \(16, 32, 6\)"),
        (lambda problem: np.full(problem.frame_shape, np.nan), "not finite"),
        (lambda problem: 1 / 0, r"ZeroDivisionError.*test_own_method.py, line"),
        ("no_such_module:f", "cannot be loaded: ModuleNotFoundError"),
        ("math:pi", "not a function"),
    ],
)
def test_its_faults_are_named(method, cause):
    with pytest.raises(InputError, match=cause):
        design(random_problem(), SolverOptions(method))


def test_it_carries_packets_over_a_link():
    changes = {"frames": 60, "solver.method": EXAMPLE, "link.adapt_rate": False, "targets": [], "radar": {}}
    with private_link(load_scenario("lab", changes)) as scenario:
        run_flowgraph(loopback := Loopback(scenario), TIMEOUT_S)
    result = loopback.summary()
    assert result["packets_delivered"] > 10 and result["packets_corrupt"] == 0 and result["worst_isl_db"] > -10


def test_a_file_alone_runs_no_code(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        f"open({str(tmp_path / 'ran')!r}, 'w')\n" + (EXAMPLES / "own_precoder.py").read_text()
    )
    (tmp_path / "s.toml").write_text('[solver]\nmethod = "mine.py:clipped_zero_forcing"\n')
    command = ["sweep", str(tmp_path / "s.toml"), "--vary=seed=1", "--trials=1", "--workers=1", f"--out={tmp_path}"]
    for refused in (command, ["bench", command[1]], ["loopback", command[1]], ["flowgraph", command[1], "-oa.grc"]):
        assert main(refused) == 2 and "--allow-code" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    assert main([*command, "--allow-code"]) == 0 and (tmp_path / "ran").exists()


def test_a_sweep_does_not_resume_from_an_older_version_of_it(tmp_path, capsys, monkeypatch):
    def isl_db():
        monkeypatch.setattr(own_method, "_known", {})
        flags = [f"--vary=solver.method={file}:clipped_zero_forcing", "--trials=1", "--workers=1", f"--out={tmp_path}"]
        assert main(["sweep", "demo", *flags, "--json"]) == 0
        return json.loads(capsys.readouterr().out)["rows"][0]["isl_db"]

    before = (file := shutil.copy(EXAMPLES / "own_precoder.py", tmp_path)) and isl_db()
    (tmp_path / "own_precoder.py").write_text((EXAMPLES / "own_precoder.py").read_text().replace("(30)", "(1)"))
    assert isl_db() != before
    rows = sweep(
        DEMO.changed({"targets": []}), {"solver.method": [SolverOptions(lambda p: loud_zero_forcing(p)).method]}, 2
    )
    assert rows[0]["symbol_error_rate"] < 0.01


def test_each_leakage_has_a_name_of_its_own_and_the_old_one_works(tmp_path):
    (tmp_path / "new.toml").write_text("[solver]\nguard_leakage_db = -30\n[scene]\ntx_leakage_db = -50\n")
    (tmp_path / "old.toml").write_text("[solver]\nleakage_db = -30\n[scene]\nleakage_db = -50\n")
    new, old = (load_scenario(tmp_path / f"{name}.toml") for name in ("new", "old"))
    assert new == old and (new.solver.leakage_db, new.scene.leakage_db) == (-30, -50)
    for name, key in (("new", "scene.leakage_db"), ("old", "scene.tx_leakage_db")):
        assert load_scenario(tmp_path / f"{name}.toml", {key: -44}).scene.leakage_db == -44
    (tmp_path / "both.toml").write_text("[scene]\ntx_leakage_db = -50\nleakage_db = -40\n")
    with pytest.raises(InputError, match="are one key"):
        load_scenario(tmp_path / "both.toml")
