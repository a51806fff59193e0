"""From a scenario to the text of a GRC file."""

from pathlib import Path

from gr_slpisac import checks
from gr_slpisac.companion import loopback, stations
from gr_slpisac.companion.scenario_files import anchor_files
from gr_slpisac.files.paths import FilePath
from gr_slpisac.scenario import Scenario

KINDS = ("loopback", "base-station", "user")
RADIOS = ("emulated", "usrp")


def flowgraph_text(
    scenario: Scenario,
    kind: str = "loopback",
    name: str = "isac",
    radio: str = "emulated",
    is_headless: bool = False,
    tracks: bool = False,
    source: str = "",
    folder: FilePath | None = None,
) -> str:
    """A wired flowgraph with a scenario's values, for any numbers of antennas and users.

    Args:
        scenario: What it is to run.
        kind: One of `KINDS`.
        name: Of the script that GRC will make of it.
        radio: One of `RADIOS`, for a base station or a user.
        is_headless: Whether it has no window, and prints a summary when it ends.
        tracks: Whether the look follows the strongest track.
        source: The scenario's file or name.
        folder: Where the flowgraph will be saved, so that it finds the scenario's files wherever it is started.
            Without it, their paths are written as they are.
    """
    is_emulated = checks.one_of("radio", radio, RADIOS) == "emulated"
    if checks.one_of("kind", kind, KINDS) == "loopback":
        document = loopback.loopback(scenario, is_headless, tracks)
    elif kind == "base-station":
        document = stations.base_station(scenario, is_emulated, is_headless, tracks)
    else:
        document = stations.user(scenario, is_emulated, is_headless, source)
    if folder is not None:
        anchor_files(document, scenario, source, folder)
    title = f"{kind.replace('-', ' ').capitalize()}, {scenario.frame.num_antennas} x {scenario.frame.num_users}"
    return document.text(name, title, Path(source).stem, is_headless)
