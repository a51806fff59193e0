"""A scenario, and its TOML file."""

import copy
import dataclasses
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gr_slpisac import checks, limits
from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.design.own_method import names_code
from gr_slpisac.errors import InputError
from gr_slpisac.files import from_table, read_toml
from gr_slpisac.files.paths import input_path, split_name, user_path
from gr_slpisac.files.tables import parse_toml
from gr_slpisac.link import LinkSettings
from gr_slpisac.radar import RadarSettings
from gr_slpisac.scenario.radio_settings import CalibrationSetup, RadioSettings
from gr_slpisac.shipped import shipped_scenarios
from gr_slpisac.sim import Fading, Hardware, Impairments, Scene, Target
from gr_slpisac.waveform import FrameConfig

VERSION = 1
STREAM_ISL_DB = -60.0
_PATH_KEYS = (("frame", "steering_file"), ("fading", "file"), ("link", "keys"), ("radio", "calibration"))
# Both were `leakage_db` in the first release, as the fields still are.
_LEAKAGES = {"solver": "guard_leakage_db", "scene": "tx_leakage_db"}
_MAX_TARGETS = 1000


@dataclass(frozen=True)
class Scenario:
    """One experiment. Each field is a key or a table of the file, and what is left out keeps the paper's value.

    Attributes:
        version: Of the file's format.
        frames: How many the loopback runs.
        seed: For everything random.
        frame: Sizes and numerology.
        goal: What frames must give the users and the radar.
        solver: How they are designed.
        fading: The users' simulated channel.
        impairments: Of the simulated users' radios, and of the antennas.
        link: The data link.
        scene: The radar's simulated surroundings.
        targets: What it should find there.
        radar: Its processing.
        radio: The USRPs, and the schedule of bursts.
        calibration: The reference that is calibrated against.
        hardware: The emulated radio's flaws.
    """

    version: int = VERSION
    frames: int = 200
    seed: int = 0
    frame: FrameConfig = field(default_factory=FrameConfig)
    goal: DesignGoal = field(default_factory=DesignGoal)
    solver: SolverOptions = field(default_factory=lambda: SolverOptions(isl_db=STREAM_ISL_DB))
    fading: Fading = field(default_factory=Fading)
    impairments: Impairments = field(default_factory=Impairments)
    link: LinkSettings = field(default_factory=LinkSettings)
    scene: Scene = field(default_factory=Scene)
    targets: tuple[Target, ...] = ()
    radar: RadarSettings = field(default_factory=RadarSettings)
    radio: RadioSettings = field(default_factory=RadioSettings)
    calibration: CalibrationSetup = field(default_factory=CalibrationSetup)
    hardware: Hardware = field(default_factory=Hardware)

    def __post_init__(self) -> None:
        checks.whole("frames", self.frames, 1, 1e15)
        checks.whole("seed", self.seed, 0, 2**63)
        checks.whole("the number of targets", len(self.targets), 0, _MAX_TARGETS)
        self.design_goal.check_frame(self.frame)
        self.fading.check_frame(self.frame)
        self.link.check_frame(self.frame)
        self.radar.check_frame(self.frame)
        self.radio.check_frame(self.frame)

    @property
    def design_goal(self) -> DesignGoal:
        """The goal, with its zone made for the radar's window unless it names another."""
        return dataclasses.replace(self.goal, zone_window=self.goal.zone_window or self.radar.window)

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with new values for dotted keys such as `goal.snr_target_db` or `targets.1.rcs_dbsm`.

        Args:
            changes: The values, by key.
        """
        return from_table(Scenario, _with_changes(dataclasses.asdict(self), changes))


def scenario_file(path: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """The path itself, or the shipped scenario of that name if there is no such file."""
    name = os.fspath(path).removesuffix(".toml")
    if not re.fullmatch(r"\w+", name) or user_path(path).is_file():
        return path
    shipped = shipped_scenarios()
    if name not in shipped and name == os.fspath(path):
        raise InputError(f"{name} is no file and no shipped scenario; {checks.nearest(name, shipped)}")
    return shipped.get(name, path)


def load_scenario(
    path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None, *, allow_code: bool = False
) -> Scenario:
    """Read a scenario file. Paths in the file are relative to it.

    Args:
        path: A TOML file, or the name of a shipped scenario, such as "b210_2x1".
        changes: New values for dotted keys, as for `Scenario.changed`.
        allow_code: Whether the file itself may name a function as its `method`. That runs whatever code it names.
    """
    tables = read_toml(path := scenario_file(path))
    try:
        if isinstance(solver := tables.get("solver"), dict) and "solver.method" not in (changes or {}):
            _admit_method(solver, user_path(path).parent, allow_code)
        tables = _with_changes(tables, {})
        if checks.whole("version", tables.get("version", VERSION), 1) > VERSION:
            raise InputError("it is for a later release of gr-slpisac")
        for table, key in _PATH_KEYS:
            named = tables[table].get(key) if isinstance(tables.get(table), dict) else None
            if named and isinstance(named, str):
                tables[table][key] = str(user_path(path).parent / user_path(named))
        tables = _with_changes(tables, changes or {})
        if isinstance(tables.get("solver"), dict):
            tables["solver"].setdefault("isl_db", STREAM_ISL_DB)
        scenario = from_table(Scenario, tables)
        if scenario.fading.file:
            # Other processes may be the ones that read it.
            input_path(split_name(scenario.fading.file)[0])
        return scenario
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _admit_method(solver: dict[str, Any], folder: Path, allow_code: bool) -> None:
    if names_code(method := solver.get("method", "")):
        if not allow_code:
            raise InputError(f"its method {method} is code to run; if you trust the file, give --allow-code")
        module, _, function = method.rpartition(":")
        solver["method"] = f"{folder / user_path(module)}:{function}" if module.endswith(".py") else method


def parse_value(text: str) -> Any:
    """A value as it would stand in a scenario file; text needs no quotes, and .5 and 5.e9 are numbers.

    Args:
        text: As typed on a command line.
    """
    if re.fullmatch(r"[-+\d.eE,\[\] ]+", text):
        spelt = re.sub(r"(?<=\d)\.(?!\d)", ".0", re.sub(r"(?<!\d)\.(?=\d)", "0.", text))
    else:
        spelt = text
    try:
        return parse_toml(f"value = {spelt}")["value"]
    except (ValueError, RecursionError):
        return text


def _with_changes(tables: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    tables = copy.deepcopy(tables)
    for table, name in _LEAKAGES.items():
        if isinstance(own := tables.get(table), dict) and name in own:
            if "leakage_db" in own:
                raise InputError(f"{table}.{name} and {table}.leakage_db are one key; keep the first")
            own["leakage_db"] = own.pop(name)
    for dotted, value in changes.items():
        *path, last = dotted.split(".")
        last = "leakage_db" if len(path) == 1 and _LEAKAGES.get(path[0]) == last else last
        checks.whole("the depth of a key", len(path), high=limits.MAX_NESTING)
        place: Any = tables
        for key in path:
            if isinstance(place, list | tuple):
                if not (key.isdecimal() and int(key) < len(place)):
                    raise InputError(f"{dotted}: {key!r} is not the number of one of {len(place)} entries, from 0")
                place = place[int(key)]
            elif isinstance(place, dict):
                place = place.setdefault(key, {})
        if not isinstance(place, dict):
            raise InputError(f"{dotted} is not a key of a scenario")
        place[last] = value
    return tables
