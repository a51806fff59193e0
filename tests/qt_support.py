"""Running a generated Qt flowgraph under Xvfb."""

import json
import os

from support import python

# Runs a generated Qt script's flowgraph until a condition on it holds, and prints its status panel.
QT_RUNNER = """
import json, pathlib, runpy, sys
from PyQt5 import QtWidgets
from gr_slpisac.blocks import running

script, condition, arguments = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
application, module = QtWidgets.QApplication([]), runpy.run_path(script)
flowgraph = module[pathlib.Path(script).stem](**arguments)
module.get("snippets_main_after_init", bool)(flowgraph)
flowgraph.show()
with running(flowgraph, 130) as ended:
    while not ended.wait(0.02):
        application.processEvents()
        rows = {name: label.text() for name, label in flowgraph.display.widget.rows.items()}
        tracks = getattr(getattr(flowgraph, 'tracker', None), 'tracks', [])
        if eval(condition):
            break
    else:
        print(rows, tracks, file=sys.stderr)
assert (flowgraph.width(), flowgraph.height()) == (1280, 800)
print(json.dumps({**rows, 'tracks': [each.range_m for each in tracks]}))
"""


def run_qt(script, condition, **arguments):
    environment = {**os.environ, "HOME": str(script.parent)}
    done = python(
        "-c",
        QT_RUNNER,
        script,
        condition,
        json.dumps(arguments),
        timeout=150,
        prefix=["xvfb-run", "-a"],
        env=environment,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def searching_every_interval(path, folder):
    """Which intervals an estimator with a limit on its load skips would depend on the clock."""
    assert "max_load: '0.5'" in path.read_text()
    (folder / path.name).write_text(path.read_text().replace("max_load: '0.5'", "max_load: '1'"))
    return folder / path.name
