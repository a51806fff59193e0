"""One scene through four radars: the same data, channel, power, echoes and noise, and one detection rule."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac import limits
from gr_slpisac.arrays import Array
from gr_slpisac.blocks import run_flowgraph
from gr_slpisac.blocks.core.runtime import stock
from gr_slpisac.flowgraphs.loopback import Loopback
from gr_slpisac.radar import Cfar, Detection, RangeDopplerMap
from gr_slpisac.radar.maps.zone import zone_columns
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Target

# What each radar changes in a scenario that has a zone.
RADARS: dict[str, dict[str, Any]] = {
    "Zero forcing, matched": {"solver.method": "zero-forcing", "goal.zone_m": 0, "radar.filter": "matched"},
    "Zero forcing, reciprocal": {"solver.method": "zero-forcing", "goal.zone_m": 0, "radar.filter": "reciprocal"},
    "The paper's design": {"goal.zone_m": 0, "solver.objective": "margin", "radar.filter": "matched"},
    "Clean zone": {"radar.filter": "matched"},
}
# A windowed peak is this wide to either side.
_SAME_TARGET_BINS = 1.5


@dataclass(frozen=True, eq=False)
class RadarRun:
    """`first_map` and its `detections`; in how many frames each target was `found`; and the flowgraph's summary."""

    first_map: RangeDopplerMap
    detections: list[Detection]
    found: list[int]
    false_alarms: int
    summary: dict[str, Any]


def _run(scenario: Scenario, record: str) -> tuple[list[RangeDopplerMap], dict[str, Any]]:
    config, loopback = scenario.frame, Loopback(scenario, record)
    sink = stock.vector_sink_f(config.num_symbols * config.num_carriers)
    loopback.connect(loopback.range_doppler, sink)
    run_flowgraph(loopback)
    first = loopback.range_doppler.first
    maps = np.array(sink.data()).reshape(-1, *first.power.shape)
    return [dataclasses.replace(first, power=power) for power in maps], loopback.summary()


def _matches(radar_map: RangeDopplerMap, detections: list[Detection], targets: tuple[Target, ...]) -> Array:
    """(detections, targets) bool."""
    found, wanted = (
        np.reshape([(each.range_m, each.velocity_mps) for each in side], (-1, 2)) for side in (detections, targets)
    )
    apart_bins = np.abs(found[:, None] - wanted) / (radar_map.range_bin_m, radar_map.velocity_bin_mps)
    return apart_bins.max(axis=2) <= _SAME_TARGET_BINS


def compare_radars(scenario: Scenario, record: str = "") -> dict[str, RadarRun]:
    """Run each of `RADARS` on a scenario with a zone. `record` names a recording of the last.

    The zone's columns are judged apart from the rest in every radar's map alike.
    """
    config, radar = scenario.frame, scenario.radar
    limits.check_size("the maps", len(RADARS) * scenario.frames * config.num_symbols * config.num_carriers, 1 << 25)
    runs = {
        name: _run(scenario.changed(changes), record * ("goal.zone_m" not in changes))
        for name, changes in RADARS.items()
    }
    cfar = Cfar.for_frames(config, radar.false_alarm_probability, radar.cfar, radar.window)
    zones = [zone_columns(each.power, each.zone_m / each.range_bin_m) for each in runs["Clean zone"][0]]
    results = {}
    for name, (maps, summary) in runs.items():
        detections = [cfar.detect(each, inside) for each, inside in zip(maps, zones, strict=True)]
        matches = [_matches(maps[0], each, scenario.targets) for each in detections]
        found = np.sum([each.any(axis=0) for each in matches], axis=0).tolist()
        false_alarms = sum(int((~each.any(axis=1)).sum()) for each in matches)
        results[name] = RadarRun(maps[0], detections[0], found, false_alarms, summary)
    return results
