"""A result in words: the rows that the command prints, and that the report shows."""

import math
from collections.abc import Callable

from gr_slpisac.radar import Detection
from gr_slpisac.testbed.results import ExperimentResult, MethodResult, UserResult

# Under this, a level is only the rounding of single precision.
_ROUNDING_DB = -120.0


def conditions(result: ExperimentResult) -> dict[str, str]:
    """What all methods shared."""
    config = result.scenario.frame
    events = [f"{count} {name.replace('_', ' ')}" for name, count in result.events.items() if count]
    period_ms = 1e3 * result.period_s
    rows = {
        "Radio": f"{result.radio}, {config.sample_rate_hz / 1e6:.6g} MS/s at {config.carrier_hz / 1e9:.6g} GHz",
        "Channels": f"{config.num_antennas} send; the radar has {config.num_rx_antennas}, and users {config.num_users}",
        "Bursts": f"{result.bursts} for each method, {period_ms:.4g} ms apart; {result.bursts_left_out} left out",
        "Events": ", ".join(events) or "none",
        "Calibration": result.calibration,
    }
    if result.range_zero:
        rows["Range"] = f"bins of {config.range_bin_m:.3g} m; a range of 0 is {result.range_zero}"
    return rows


def comparison(result: ExperimentResult) -> list[list[str]]:
    """A row for each figure, and a column for each method. The first row has their names."""
    isl = "Sidelobes in the zone" if result.scenario.goal.zone_m else "ISL"
    figures: dict[str, Callable[[MethodResult], str]] = {
        "": lambda method: method.name,
        "Packets delivered": lambda method: f"{method.packets_delivered} of {method.packets_sent}",
        "Bits for each symbol": lambda method: ", ".join(f"{user.bits_per_symbol:.2f}" for user in method.users),
        "Peak": lambda method: _decibels(method.peak_db),
        "Mean power": lambda method: _decibels(method.power_db),
        "Frames backed off": lambda method: str(method.frames_backed_off),
        "Guard bands": lambda method: _decibels(method.stream_leakage_db),
        f"{isl} as sent": lambda method: _decibels(method.isl_db),
        f"{isl} as radiated": lambda method: _decibels(method.radiated_isl_db),
        "Floor beside the strongest echo": lambda method: _decibels(method.map_floor_db),
        "Floor with the reciprocal filter": lambda method: _decibels(method.reciprocal_floor_db),
        "Targets in the map": lambda method: str(len(method.map_detections)) if method.look_map else "-",
        "Targets by the estimator": lambda method: str(_count_targets(method)) if method.look_map else "-",
        "Bursts mended": lambda method: str(method.bursts_mended or "-"),
        "Bursts left out": lambda method: str(method.bursts_left_out or "-"),
    }
    rows = [[name, *map(figure, result.methods)] for name, figure in figures.items()]
    return [row for row in rows if set(row[1:]) != {"-"}]


def _count_targets(method: MethodResult) -> int:
    return sum(not each.is_multipath for each in method.detections)


def delivery(result: ExperimentResult) -> list[list[str]]:
    """A row for each method and user, under their headings."""
    headings = ["Method", "User", "Frames", "Packets", "MCS", "Goodput", "SNR", "EVM", "Channel change"]
    return [headings] + [[method.name, *_user_cells(user)] for method in result.methods for user in method.users]


def _user_cells(user: UserResult) -> list[str]:
    return [
        str(user.user),
        str(user.frames),
        f"{user.packets_delivered} of {user.packets_sent}",
        user.scheme,
        f"{user.goodput_bps / 1e6:.2f} Mbit/s",
        _decibels(user.snr_db),
        f"{user.evm_percent:.1f}%" if math.isfinite(user.evm_percent) else "-",
        _decibels(user.channel_change_db),
    ]


def targets(result: ExperimentResult) -> list[list[str]]:
    """A row for each of the estimator's targets and of each map's, under their headings."""
    rows = [["Method", "Found by", "Range", "Velocity", "Angle", "SNR"]]
    for method in result.methods:
        for finder, detections in (("estimator", method.detections), ("map", method.map_detections)):
            for each in detections:
                label = f"{finder}, as a reflection" if each.is_multipath else finder
                rows.append([method.name, label, *_target_cells(each)])
    return rows


def _target_cells(target: Detection) -> list[str]:
    angle = f"{target.angle_deg:+.1f}\N{DEGREE SIGN}" if math.isfinite(target.angle_deg) else "-"
    return [f"{target.range_m:.2f} m", f"{target.velocity_mps:+.2f} m/s", angle, _decibels(target.snr_db)]


def _decibels(value_db: float) -> str:
    if value_db < _ROUNDING_DB:
        return f"under {_ROUNDING_DB:.0f} dB"
    # Adding zero takes the sign off a level that rounds to it.
    return f"{round(value_db, 1) + 0:.1f} dB" if math.isfinite(value_db) else "-"
