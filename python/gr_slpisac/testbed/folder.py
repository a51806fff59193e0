"""An experiment's folder. Each thing is written as soon as it exists, so that no later error can lose it."""

import dataclasses
import datetime
import platform
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.calibration import Calibration
from gr_slpisac.design import SolverOptions
from gr_slpisac.errors import InputError
from gr_slpisac.files import atomic_path, from_table, read_json, read_toml
from gr_slpisac.files.json_text import strict_json
from gr_slpisac.files.paths import FilePath, input_path, user_path
from gr_slpisac.files.sigmf_files import SigmfReader, load_sigmf, write_sigmf_meta
from gr_slpisac.files.sigmf_names import DATA, META
from gr_slpisac.scenario import Scenario, load_scenario
from gr_slpisac.scenario.writing import scenario_text
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.trains import Heard, Sent
from gr_slpisac.version import __version__
from gr_slpisac.waveform import FrameConfig

FORMAT = "slpisac-experiment"
VERSION = 1
MANIFEST = "experiment.json"
SCENARIO = "scenario.toml"
CALIBRATION = "calibration.json"


@dataclasses.dataclass(frozen=True)
class Manifest:
    """What `experiment.json` says. The first three are those of the `Plan`.

    Attributes:
        rivals: The methods that the scenario's own is compared with.
        bursts: How many each method sends.
        calibrates: Whether the experiment begins by calibrating.
        radio: The radio's name.
        is_timed: Whether each of its captures starts with its burst.
        began: The date and time, in ISO 8601.
        versions: Of the software that began it, by name.
    """

    rivals: tuple[str, ...]
    bursts: int
    calibrates: bool
    radio: str
    is_timed: bool
    began: str
    versions: dict[str, str]


def software_versions() -> dict[str, str]:
    return {
        "gr-slpisac": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "sigmf": load_sigmf().__version__,
    }


class Folder:
    """The files of one experiment. docs/formats.md lists them."""

    def __init__(self, path: FilePath) -> None:
        self.path = user_path(path)

    @property
    def has_experiment(self) -> bool:
        return (self.path / MANIFEST).exists()

    def check_is_new(self) -> None:
        """Before any radio is opened."""
        if self.has_experiment:
            raise InputError(
                f"{self.path} already holds an experiment; choose another --out, or process it again with --from"
            )
        if self.path.is_dir() and any(self.path.iterdir()):
            raise InputError(f"{self.path} is not empty, and an experiment needs a folder of its own")

    def begin(
        self, plan: Plan, calibration: Calibration | None, radio: str, is_timed: bool, versions: dict[str, str]
    ) -> Manifest:
        """Write all that it takes to process the folder on another machine."""
        if calibration:
            calibration.save(self.path / CALIBRATION)
        fading_file = plan.scenario.fading.file
        paths = {
            "frame.steering_file": self._copy(plan.scenario.frame.steering_file, "steering"),
            "radio.calibration": CALIBRATION if calibration else "",
            "fading.file": str(user_path(fading_file).absolute()) if fading_file else "",
        }
        self.write_text(SCENARIO, scenario_text(plan.scenario, paths))
        began = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        manifest = Manifest(
            plan.rivals, plan.bursts, plan.calibrates, radio, is_timed, began, software_versions() | versions
        )
        self.write_text(MANIFEST, strict_json({"format": FORMAT, "version": VERSION, **vars(manifest)}, indent=2))
        return manifest

    def _copy(self, source: str, stem: str) -> str:
        """The copy's name; none for no source."""
        if not source:
            return ""
        name = stem + Path(source).suffix
        with atomic_path(self.path / name) as scratch:
            shutil.copyfile(input_path(source), scratch)
        return name

    def write_text(self, name: str, text: str) -> Path:
        with atomic_path(self.path / name) as scratch:
            scratch.write_text(text.rstrip("\n") + "\n", encoding="utf-8", errors="replace")
        return self.path / name

    def manifest(self) -> Manifest:
        path = self.path / MANIFEST
        if not self.has_experiment:
            raise InputError(f"{self.path} holds no experiment: it has no {MANIFEST}")
        content = read_json(path)
        if content.pop("format", None) != FORMAT:
            raise InputError(f"{path} does not describe an experiment of gr-slpisac")
        version = content.pop("version", None)
        if version != VERSION:
            raise InputError(f"{path} has format version {version!r}, and this release reads {VERSION}")
        try:
            return from_table(Manifest, content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def scenario(self, changes: dict[str, Any]) -> Scenario:
        """Reading it runs no code that it names. Only the emulated radio needed its measured channel."""
        path = self.path / SCENARIO
        solver = read_toml(path).get("solver")
        # A file that the method names is found as it was at first, and not from this folder.
        method = solver.get("method", SolverOptions.method) if isinstance(solver, dict) else SolverOptions.method
        return load_scenario(path, {"fading.file": "", "solver.method": method, **changes})

    def saved_at(self, name: str, side: str) -> float | None:
        """When a step's "sent" or "heard" was saved, in seconds since 1970; None if it is not there."""
        # The metadata is written last.
        path = self.path / f"{name}_{side}{META}"
        return path.stat().st_mtime if path.exists() else None

    def save_sent(self, config: FrameConfig, sent: Sent) -> None:
        fields = {"pad_samples": sent.pad_samples, "period_samples": sent.period_samples, "notes": sent.notes}
        self._save(config, f"{sent.name}_sent", sent.bursts, sent.period_samples, sent.purpose, fields)

    def save_heard(self, config: FrameConfig, sent: Sent, heard: Heard) -> None:
        fields = {"left_out": np.flatnonzero(~heard.is_whole).tolist(), "events": heard.events, "notes": heard.notes}
        description = f"The radar's {config.num_rx_antennas} channels, and then the users' {config.num_users}."
        self._save(config, f"{sent.name}_heard", heard.samples, sent.period_samples, description, fields)

    def _save(
        self, config: FrameConfig, stem: str, bursts: Array, period_samples: int, description: str, fields: Any
    ) -> None:
        count, channels, length = bursts.shape
        data = self.path / f"{stem}{DATA}"
        # Data without its metadata is what an interruption left.
        with atomic_path(data, over_recording=True) as scratch, scratch.open("wb") as file:
            for burst in bursts:
                file.write(burst.T.astype("<c8").tobytes())
        captures = [(burst * length, burst * period_samples) for burst in range(count)]
        own_fields = {"burst_samples": length, **fields}
        write_sigmf_meta(data, channels, description, own_fields, config.sample_rate_hz, config.carrier_hz, captures)

    def load_sent(self, config: FrameConfig, name: str) -> Sent:
        bursts, reader = self._load(f"{name}_sent", config.num_antennas)
        pad_samples, period_samples = (_whole_field(reader, key) for key in ("pad_samples", "period_samples"))
        purpose = str(reader.fields.get("core:description", ""))
        return Sent(name, purpose, bursts, pad_samples, period_samples, reader.fields.get("slpisac:notes", {}))

    def load_heard(self, config: FrameConfig, sent: Sent) -> Heard:
        samples, reader = self._load(f"{sent.name}_heard", config.num_rx_antennas + config.num_users)
        if len(samples) != len(sent.bursts):
            raise InputError(f"{reader.name} has {len(samples)} bursts, and {len(sent.bursts)} were sent")
        is_whole = ~np.isin(np.arange(len(samples)), reader.fields.get("slpisac:left_out", []))
        return Heard(samples, is_whole, reader.fields.get("slpisac:events", {}), reader.fields.get("slpisac:notes", {}))

    def _load(self, stem: str, channels: int) -> tuple[Array, SigmfReader]:
        reader = SigmfReader(self.path / f"{stem}{META}")
        length = _whole_field(reader, "burst_samples")
        count = len(reader.captures)
        if reader.num_channels != channels:
            raise InputError(f"{reader.name} has {reader.num_channels} channels, and its scenario has {channels}")
        if reader.count < count * length or not length:
            raise InputError(f"the data of {reader.name} is cut short: {reader.count} of {count * length} samples")
        bursts = np.empty((count, channels, length), np.complex64)
        for index, burst in enumerate(bursts):
            burst[:] = reader.read(index * length, length).T
        return bursts, reader


def _whole_field(reader: SigmfReader, key: str) -> int:
    return checks.whole(f"slpisac:{key} in {reader.name}", reader.fields.get(f"slpisac:{key}"))
