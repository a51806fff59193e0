"""Module paths and names of earlier releases, which keep importing."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from gr_slpisac.aliases.table import MODULES, MOVED_EXPORTS, NAMES

_PACKAGE = "gr_slpisac"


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
            lacking = [name for name in vars(other) if name not in names and not name.startswith("__")]
            names.update({name: vars(other)[name] for name in lacking})
        names.update({old: names[now] for old, now in NAMES.items() if now in names})
        sys.modules[module.__name__] = new


def install() -> None:
    """Let the old paths import."""
    sys.meta_path.append(_Importer())  # type: ignore[arg-type, unused-ignore]


def reach_old_names(module: str) -> None:
    """Let programs reach, as attributes of a module that still exists, the submodules and names that have left it."""
    own = module.partition(".")[2]

    def old_attribute(name: str) -> Any:
        if f"{own}.{name}".lstrip(".") in MODULES:
            return importlib.import_module(f"{module}.{name}")
        # The import system probes for private names, while the homes may not be importable yet.
        for home in () if name.startswith("_") else MODULES.get(own, ()):
            names = vars(importlib.import_module(f"{_PACKAGE}.{home}"))
            for known in (name, NAMES.get(name)):
                if known in names:
                    return names[known]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    names = vars(sys.modules[module])
    names["__getattr__"] = old_attribute
    if own in MOVED_EXPORTS:
        names["__all__"] += MOVED_EXPORTS[own]


reach_old_submodules = reach_old_names
