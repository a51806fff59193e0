"""Write the shipped flowgraphs that come from scenarios. Run it after changing one, or the generator."""

from pathlib import Path
from typing import Any

from gr_slpisac.companion import flowgraph_text
from gr_slpisac.scenario import load_scenario

_USER = {"kind": "user", "is_headless": True}
_STATION = {"kind": "base-station"}
_USRP = {"radio": "usrp"}
RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "examples/loopback.grc": ("demo", {"is_headless": True}),
    "examples/loopback_qt.grc": ("demo", {}),
    "examples/zone_qt.grc": ("cluttered", {}),
    "examples/tracking_qt.grc": ("tracking", {"tracks": True}),
    "apps/base_station_emulated.grc": ("x310_6x4", _STATION),
    "apps/base_station_usrp.grc": ("x310_6x4", _STATION | _USRP),
    "apps/base_station_n310.grc": ("n310_4x2", _STATION | _USRP),
    "apps/base_station_b210.grc": ("b210_2x1", _STATION | _USRP),
    "apps/user_emulated.grc": ("x310_6x4", _USER),
    "apps/user_usrp.grc": ("x310_6x4", _USER | _USRP),
    "apps/user_n310.grc": ("n310_4x2", _USER | _USRP),
    "apps/user_b210.grc": ("b210_2x1", _USER | _USRP),
}
ROOT = Path(__file__).resolve().parents[1]


def text_of(file: str) -> str:
    name, choices = RECIPES[file]
    scenario = load_scenario(ROOT / "examples" / "scenarios" / f"{name}.toml")
    return flowgraph_text(scenario, name=Path(file).stem, source=name, **choices)


if __name__ == "__main__":
    for file in RECIPES:
        (ROOT / file).write_text(text_of(file), encoding="utf-8")
