"""One scene through five radars: the same data, channel, power, echoes and noise, and one detection rule."""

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
from gr_slpisac.radar.maps.cancellation import most_cancel_dopplers
from gr_slpisac.radar.maps.zone import zone_columns
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim import Target


@dataclass(frozen=True)
class Radar:
    """One way to send and to receive.

    Attributes:
        name: In pictures and in JSON.
        heading: A short name, for a table's column.
        changes: What it changes in a scenario that has a zone, by dotted key.
        filter: The receiver's.
        cancels: Whether the receiver cancels strong echoes by least squares.
    """

    name: str
    heading: str
    changes: dict[str, Any]
    filter: str = "matched"
    cancels: bool = False


_ZERO_FORCING = {"solver.method": "zero-forcing", "goal.zone_m": 0}
_PAPER = {"goal.zone_m": 0, "solver.objective": "margin", "solver.envelope": "constant-modulus"}
CLEAN_ZONE = Radar("Clean zone", "the zone", {})
COMPARED = (
    Radar("Zero forcing, matched", "ZF matched", _ZERO_FORCING),
    Radar("Zero forcing, reciprocal", "ZF reciprocal", _ZERO_FORCING, filter="reciprocal"),
    Radar("The paper's design", "the paper", _PAPER),
    Radar("Zero forcing, cancelled", "ZF cancelled", _ZERO_FORCING, cancels=True),
    CLEAN_ZONE,
)
# A windowed peak is this wide to either side.
_SAME_TARGET_BINS = 1.5
# Every radar's maps are held at once, as Python floats on their way out of the flowgraph.
_MOST_CELLS_FOR_EACH_RADAR = 1 << 23


@dataclass(frozen=True, eq=False)
class RadarRun:
    """What one radar made of the scene.

    Attributes:
        first_map: The first frame's.
        detections: Those in the first map.
        found: For each target, the number of frames in which it was found.
        false_alarms: Detections at no target, in all frames together.
        summary: The flowgraph's.
    """

    first_map: RangeDopplerMap
    detections: list[Detection]
    found: list[int]
    false_alarms: int
    summary: dict[str, Any]


def compare_radars(scenario: Scenario, record: str = "") -> dict[str, RadarRun]:
    """Run each of `COMPARED` on a scenario with a zone, and give the results by name.

    The zone's columns are judged apart from the rest in every radar's map alike. The radar that cancels is left out if
    the frame has too few symbols for it.

    Args:
        scenario: Its `radar.cancel_dopplers`, if set, is for the radar that cancels alone.
        record: Names a recording of the zone's frames and their echoes.
    """
    config = scenario.frame
    num_cells = scenario.frames * config.num_symbols * config.num_carriers
    limits.check_size("each radar's maps", num_cells, _MOST_CELLS_FOR_EACH_RADAR)
    cancel_dopplers = scenario.radar.cancel_dopplers or _ample_dopplers(scenario)

    maps = {}
    summaries = {}
    for radar in COMPARED:
        if radar.cancels and not cancel_dopplers:
            continue
        receiver = {"radar.filter": radar.filter, "radar.cancel_dopplers": cancel_dopplers if radar.cancels else 0}
        own_record = record if radar is CLEAN_ZONE else ""
        own = scenario.changed(radar.changes | receiver)
        maps[radar.name], summaries[radar.name] = _run(own, own_record, is_rival=radar is not CLEAN_ZONE)

    zones = [zone_columns(each.power, each.zone_m / each.range_bin_m) for each in maps[CLEAN_ZONE.name]]
    return {name: _judge(scenario, maps[name], zones, summaries[name]) for name in maps}


def _ample_dopplers(scenario: Scenario) -> int:
    """Half of what the frame allows, or more if its targets need that. The receiver uses only those that help."""
    most = most_cancel_dopplers(scenario.frame)
    num_movers = sum(1 for target in scenario.targets if target.velocity_mps)
    return min(max(most // 2, 1 + num_movers), most)


def _run(scenario: Scenario, record: str, is_rival: bool) -> tuple[list[RangeDopplerMap], dict[str, Any]]:
    """Every frame's map, and the flowgraph's summary."""
    loopback = Loopback(scenario, record)
    # The user did not choose a rival's waveform, and no DAC is to play it.
    loopback.precoder.warns_of_full_scale = not is_rival
    sink = stock.vector_sink_f(scenario.frame.num_symbols * scenario.frame.num_carriers)
    loopback.connect(loopback.range_doppler, sink)
    run_flowgraph(loopback)
    first = loopback.range_doppler.first
    powers = np.array(sink.data()).reshape(-1, *first.power.shape)
    return [dataclasses.replace(first, power=power) for power in powers], loopback.summary()


def _judge(scenario: Scenario, maps: list[RangeDopplerMap], zones: list[Array], summary: dict[str, Any]) -> RadarRun:
    settings = scenario.radar
    cfar = Cfar.for_frames(scenario.frame, settings.false_alarm_probability, settings.cfar, settings.window)
    detections = [cfar.detect(radar_map, zone) for radar_map, zone in zip(maps, zones, strict=True)]
    found = np.zeros(len(scenario.targets), int)
    false_alarms = 0
    for in_frame in detections:
        matches = _matches(maps[0], in_frame, scenario.targets)
        found += matches.any(axis=0)
        false_alarms += int(np.count_nonzero(~matches.any(axis=1)))
    return RadarRun(maps[0], detections[0], found.tolist(), false_alarms, summary)


def _matches(radar_map: RangeDopplerMap, detections: list[Detection], targets: tuple[Target, ...]) -> Array:
    """(detections, targets) bool."""
    found = np.reshape([(each.range_m, each.velocity_mps) for each in detections], (-1, 2))
    wanted = np.reshape([(each.range_m, each.velocity_mps) for each in targets], (-1, 2))
    apart_bins = np.abs(found[:, None] - wanted) / (radar_map.range_bin_m, radar_map.velocity_bin_mps)
    return apart_bins.max(axis=2) <= _SAME_TARGET_BINS
