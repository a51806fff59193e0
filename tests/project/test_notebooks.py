"""The notebooks run outside the checkout, without GNU Radio, and show what they claim."""

import json
import os
import pickle

import numpy as np
import pytest

from support import EXAMPLES, python

NOTEBOOKS = EXAMPLES / "notebooks"
BEFORE = "import sys; sys.modules.update(gnuradio=None, pmt=None)"
AFTER = """
import pickle
for number in plt.get_fignums():
    plt.figure(number).canvas.draw()
with open("results.pickle", "wb") as file:
    pickle.dump((len(plt.get_fignums()), {names}), file)
"""


def code_cells(name):
    cells = json.loads((NOTEBOOKS / f"{name}.ipynb").read_text())["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def run_notebook(name, names, folder):
    """The number of figures, and then the values of these names after the last cell."""
    cells = ["".join(cell["source"]) for cell in code_cells(name)]
    (folder / "notebook.py").write_text("\n".join([BEFORE, *cells, AFTER.format(names=names)]))
    environment = {**os.environ, "MPLBACKEND": "Agg", "TMPDIR": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    done = python("notebook.py", cwd=folder, env=environment)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in folder.iterdir()) == ["notebook.py", "results.pickle"]
    return pickle.loads((folder / "results.pickle").read_bytes())


@pytest.mark.parametrize("name", sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb")))
def test_a_notebook_stores_no_output(name):
    assert [cell["id"] for cell in code_cells(name) if cell["outputs"] or cell["execution_count"]] == []


def test_the_waveforms_compare_as_the_notebook_says(tmp_path):
    figures, frames, levels_db, counted = run_notebook("compare_waveforms", "frames, levels_db, counted", tmp_path)
    ours, zero_forcing, comm_only = frames.values()
    assert figures == 3
    assert ours.report.status == "met" and ours.report.isl_db <= -40
    assert min(zero_forcing.report.isl_db, comm_only.report.isl_db) > -5
    for name, frame in frames.items():
        # The plotted sidelobes add up to the reported ISL, and the counted errors to the expected rate.
        assert 10 * np.log10(np.sum(10 ** (levels_db[name] / 10)) - 1) == pytest.approx(frame.report.isl_db, abs=0.1)
        assert counted[name][0] == pytest.approx(frame.report.symbol_error_rate, rel=0.3, abs=3e-5)
    assert counted["Zero forcing"][0] < counted["Low sidelobes"][0] < 0.01
    assert ours.modulus_error < 1e-6 and 4 < ours.peak_to_mean_db < zero_forcing.peak_to_mean_db - 1


def test_each_target_of_the_recording_gets_one_track(tmp_path):
    figures, targets, histories = run_notebook("recording_to_tracks", "targets, histories", tmp_path)
    assert figures == 2 and len(targets) == len(histories) == 3
    nearest_first = sorted(histories.values(), key=lambda history: history[min(history)].range_m)
    for target, history in zip(targets, nearest_first, strict=True):
        assert list(history) == pytest.approx(0.1 * np.arange(2, 16))
        for time_s, track in history.items():
            assert track.range_m == pytest.approx(target.range_m + target.velocity_mps * time_s, abs=0.5)
            assert track.velocity_mps == pytest.approx(target.velocity_mps, abs=2)
            assert track.angle_deg == pytest.approx(target.angle_deg + target.angle_rate_dps * time_s, abs=2)
