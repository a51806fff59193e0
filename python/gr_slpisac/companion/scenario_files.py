"""The files that a scenario names, as a flowgraph finds them. GRC starts a script in the flowgraph's own folder."""

import os

from gr_slpisac.companion.document import Code, Document
from gr_slpisac.files.paths import FilePath, user_path
from gr_slpisac.scenario import Scenario


def anchor_files(document: Document, scenario: Scenario, source: str, folder: FilePath) -> None:
    """Make each path relative to the flowgraph, where it was relative to the working directory.

    Args:
        document: The flowgraph.
        scenario: What it runs.
        source: The scenario's file or name.
        folder: Where the flowgraph will be saved.
    """
    own_folder = user_path(folder).resolve()
    is_needed = False
    for key, path in _paths_by_parameter(scenario, source).items():
        given = user_path(path)
        # A file that is a link keeps its own name.
        relative = os.path.relpath(given.parent.resolve() / given.name, own_folder)
        is_needed |= document.replace_text(key, path, Code(f"flowgraph_file({relative!r}, {str(own_folder)!r})"))
    if is_needed:
        document.stock("import_files", "import", imports="from gr_slpisac.files import flowgraph_file")


def _paths_by_parameter(scenario: Scenario, source: str) -> dict[str, str]:
    paths = {
        "steering_file": scenario.frame.steering_file,
        "file": scenario.fading.file,
        "keys": scenario.link.keys,
        "calibration": scenario.radio.calibration,
    }
    if scenario.solver.method.rpartition(":")[0].endswith(".py"):
        paths["own_method"] = scenario.solver.method
    # A shipped scenario's name is found from anywhere.
    if user_path(source).is_file():
        paths["scenario"] = source
    return {key: path for key, path in paths.items() if path}
