"""The two calls: one runs an experiment, and one goes through its folder again."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gr_slpisac import checks
from gr_slpisac.calibration.steps import PlaceReflector
from gr_slpisac.design.own_method import function_of, names_code
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable
from gr_slpisac.files.json_text import strict_json
from gr_slpisac.files.paths import FilePath
from gr_slpisac.scenario import Scenario, load_scenario
from gr_slpisac.testbed import transmitting
from gr_slpisac.testbed.folder import MANIFEST, Folder
from gr_slpisac.testbed.plan import Plan, make_plan
from gr_slpisac.testbed.procedure import Procedure, stored_calibration, subtracts_room
from gr_slpisac.testbed.radios.emulated import EmulatedTrainRadio
from gr_slpisac.testbed.radios.files import FileRadio
from gr_slpisac.testbed.radios.own import Exchange, OwnRadio
from gr_slpisac.testbed.radios.protocol import TrainRadio
from gr_slpisac.testbed.radios.usrp import UsrpTrainRadio, with_user_channels
from gr_slpisac.testbed.results import ExperimentResult

RADIOS = ("emulated", "usrp", "files")
RESULTS = "results.json"


def run_experiment(
    scenario: Scenario | FilePath,
    radio: str | Exchange = "emulated",
    *,
    out: FilePath | None = None,
    against: Sequence[Any] | None = None,
    bursts: int | None = None,
    calibrate: bool = True,
    place_reflector: PlaceReflector | None = None,
    progress: Callable[[str], None] | None = None,
) -> ExperimentResult:
    """Calibrate if the scenario asks, sound the channel, send each method's bursts, decode, and run the radar.

    Args:
        scenario: A scenario, its file, or a shipped one's name.
        radio: "emulated"; "usrp"; "files", which raises `CaptureNeeded` until each capture is in `out`; or your own
            `exchange(bursts, period_s)`, itself or as "module:function" or "file.py:function". That takes (bursts,
            antennas, samples), and returns (bursts, channels, more samples) with the radar's channels first.
        out: The experiment's folder, new or empty. None is the first free one of out/experiment, out/experiment_2 and
            so on. With "files" it may hold this experiment already, which then goes on.
        against: The rivals: names of methods or envelopes, or your own precoders. None is zero forcing.
        bursts: How many each method sends. None is one interval of the radar.
        calibrate: If false, it runs without the scenario's calibration file, and makes none.
        place_reflector: For a calibration with `subtract_room`. It returns once the reflector is in place, if it is
            given True, or out of the room, if False.
        progress: Is told of each step, in a few words.
    """
    if not callable(radio) and not names_code(radio):
        checks.one_of("radio", radio, RADIOS)
    scenario = _for_radio(scenario if isinstance(scenario, Scenario) else load_scenario(scenario), radio, calibrate)
    calibrates = calibrate and scenario.calibration.at_start and not scenario.radio.calibration
    plan = make_plan(scenario, against, bursts, calibrates)
    folder = Folder(out or _free_folder(resumes=radio == "files"))
    if radio == "files" and folder.has_experiment:
        _check_is_same(plan, folder)
        return process_experiment(folder.path, allow_code=True, progress=progress)

    # All that can be refused is refused before a radio is opened.
    folder.check_is_new()
    check_writable(folder.path / MANIFEST)
    given = stored_calibration(plan)
    for method in filter(names_code, plan.methods):
        function_of(method)
    if subtracts_room(plan) and radio not in ("emulated", "files") and place_reflector is None:
        raise InputError("subtract_room needs somebody to move the reflector; give place_reflector")

    opened = _open(radio, plan, folder.path)
    manifest = folder.begin(plan, given, opened.name, opened.is_timed, opened.versions())
    procedure = Procedure(plan, folder, manifest, opened, place_reflector, progress or _say_nothing)
    return _written(procedure.run(given, folder), folder)


def process_experiment(
    folder: FilePath,
    *,
    out: FilePath | None = None,
    changes: Mapping[str, Any] | None = None,
    allow_code: bool = False,
    progress: Callable[[str], None] | None = None,
) -> ExperimentResult:
    """Process an experiment's folder again, with no radio. One of the radio "files" goes on from its newest capture.

    Args:
        folder: What `run_experiment` left.
        out: Where the results go. None is that folder, whose earlier results they replace.
        changes: New values for dotted keys of `[radar]` and for `calibration.max_error_db`. The rest was on the air.
        allow_code: Whether frames that are still to be designed may run a function that the folder names.
        progress: Is told of each step, in a few words.
    """
    source = Folder(folder)
    target = Folder(out) if out else source
    manifest = source.manifest()
    for key in changes or {}:
        if not key.startswith("radar.") and key != "calibration.max_error_db":
            raise InputError(f"{key} cannot change once bursts are sent; only [radar] and calibration.max_error_db can")
    plan = Plan(source.scenario(dict(changes or {})), manifest.rivals, manifest.bursts, manifest.calibrates)
    if target.has_experiment and not target.path.samefile(source.path):
        raise InputError(f"{target.path} holds another experiment; choose another --out")
    check_writable(target.path / RESULTS)

    radio = FileRadio(plan, source.path) if manifest.radio == FileRadio.name else None
    own_methods = list(filter(names_code, plan.methods))
    is_designed = radio is None or radio.captured_at(transmitting.DATA) or source.saved_at(transmitting.DATA, "heard")
    if own_methods and not (allow_code or is_designed):
        raise InputError(f"its method {own_methods[0]} is code to run; if you trust the folder, give --allow-code")
    procedure = Procedure(plan, source, manifest, radio, None, progress or _say_nothing)
    return _written(procedure.run(stored_calibration(plan), target), target)


def _say_nothing(step: str) -> None:
    pass


def _for_radio(scenario: Scenario, radio: str | Exchange, calibrate: bool) -> Scenario:
    """With what the scenario leaves to the radio settled, so that the folder's copy holds without it."""
    if radio == "usrp":
        scenario = with_user_channels(scenario)
    settings = dataclasses.replace(scenario.radio, calibration=scenario.radio.calibration if calibrate else "")
    setup = scenario.calibration
    if setup.subtract_room is None:
        setup = dataclasses.replace(setup, subtract_room=radio == "emulated")
    return dataclasses.replace(scenario, radio=settings, calibration=setup)


def _free_folder(resumes: bool) -> Path:
    """With `resumes`, one that still waits for a capture counts as free."""
    names = itertools.chain(["experiment"], (f"experiment_{number}" for number in itertools.count(2)))
    folders = (Folder(Path("out", name)) for name in names)
    return next(folder.path for folder in folders if not folder.path.exists() or (resumes and _is_waiting(folder)))


def _is_waiting(folder: Folder) -> bool:
    is_by_files = folder.has_experiment and folder.manifest().radio == FileRadio.name
    return is_by_files and not (folder.path / RESULTS).exists()


def _check_is_same(plan: Plan, folder: Folder) -> None:
    """What has been sent for one plan must not be decoded by another."""
    manifest = folder.manifest()
    stored = Plan(folder.scenario({}), manifest.rivals, manifest.bursts, manifest.calibrates)
    if manifest.radio != FileRadio.name or _without_files(stored) != _without_files(plan):
        raise InputError(
            f"{folder.path} holds an experiment with other settings; go on with that by --from, or choose another --out"
        )


def _without_files(plan: Plan) -> Plan:
    """The folder has its own copies, under other names."""
    unnamed = dict.fromkeys(["frame.steering_file", "radio.calibration", "fading.file"], "")
    return dataclasses.replace(plan, scenario=plan.scenario.changed(unnamed))


def _open(radio: str | Exchange, plan: Plan, folder: Path) -> TrainRadio:
    if radio == "emulated":
        return EmulatedTrainRadio(plan.scenario)
    if radio == "usrp":
        return UsrpTrainRadio(plan.scenario)
    if radio == "files":
        return FileRadio(plan, folder)
    return OwnRadio(plan, radio, folder)


def _written(result: ExperimentResult, folder: Folder) -> ExperimentResult:
    # Matplotlib is slow to import, and a refusal needs none.
    from gr_slpisac.testbed.report.page import report_html

    folder.write_text(RESULTS, strict_json(result.summary(), indent=2))
    folder.write_text(result.report.name, report_html(result))
    return result
