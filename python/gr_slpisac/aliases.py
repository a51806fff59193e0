"""Module paths and names of earlier releases, which keep importing."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "gr_slpisac"


def _moved(old: str, new: str, modules: str) -> dict[str, tuple[str, ...]]:
    return {f"{old}.{module}": (f"{new}.{module}",) for module in modules.split()}


# Each old module, and the modules that hold its names.
MODULES = {
    **_moved("blocks", "blocks.core", "base frame_block messages runtime supervision wiring"),
    **_moved("blocks", "blocks.transmit", "fec link_transmitter precoder precoding"),
    **_moved("blocks", "blocks.receive", "slicer user_receiver"),
    **_moved("blocks", "blocks.radar", "display display_widget echo_sink estimation range_doppler recording tracking"),
    **_moved("blocks", "blocks.sim", "channels"),
    **_moved("blocks", "flowgraphs", "loopback soak udp"),
    **_moved("design", "design.alm", "frame_search jobs lagrangian manifold margin_search max_margin"),
    **_moved("design", "design.alm", "native_backend numpy_backend sidelobe_search steps"),
    "blocks.sources": ("blocks.transmit.sources", "blocks.sim.fading_source"),
    "design.task": ("design.frame_task",),
    "radio.emulated": ("radio.emulator.blocks", "radio.emulator.user_source"),
    "radio.emulated_controls": ("radio.emulator.controls",),
    "radio.emulated_device": ("radio.emulator.device",),
    "radio.flowgraphs": ("flowgraphs.base_station", "radio.probing"),
    "radio.rehearsal": ("flowgraphs.rehearsal",),
}
# Names that changed in those modules.
NAMES = {
    "Jobs": "SymbolJobs",
    "Outcome": "SymbolResults",
    "Rule": "OptimiserRule",
    "Solution": "FrameSolution",
    "Task": "FrameTask",
}


class _Importer:
    """The import system asks this one last, so a real module always wins."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        return ModuleSpec(name, self) if package == _PACKAGE and old in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Put the new module itself in the old one's place, so that patching a name by its old path still acts."""
        homes = MODULES[module.__name__.partition(".")[2]]
        new, *others = (importlib.import_module(f"{_PACKAGE}.{home}") for home in homes)
        names = vars(new)
        for other in others:
            names.update({name: value for name, value in vars(other).items() if name not in names})
        names.update({old: names[now] for old, now in NAMES.items() if now in names})
        sys.modules[module.__name__] = new


def install() -> None:
    """Let the old paths import."""
    sys.meta_path.append(_Importer())  # type: ignore[arg-type, unused-ignore]


def reach_old_submodules(package: str) -> None:
    """Let programs reach an old module as an attribute of this package, without importing it by name."""

    def old_submodule(name: str) -> ModuleType:
        if f"{package}.{name}".partition(".")[2] not in MODULES:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    vars(sys.modules[package])["__getattr__"] = old_submodule
