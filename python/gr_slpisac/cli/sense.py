"""`slpisac sense`: what moves around a user, from the channel estimates that it recorded."""

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, to_db
from gr_slpisac.cli import options, output
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable
from gr_slpisac.files.channel_logs import AXES, read_channel_log
from gr_slpisac.files.paths import user_path
from gr_slpisac.radar.maps.packet_times import LEAST_SNAPSHOTS, can_be_mapped, stretches
from gr_slpisac.radar.maps.passive import DelayDoppler, PassiveRadar

_SETTABLE = ("tones", "num_carriers", "sample_rate_hz", "period_us")
_MOST_COLUMNS = 1000
# More would not fit on a line.
_MOST_ALIASES_SAID = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "channel", metavar="CHANNEL", help="an .npz or .mat FILE[:NAME], as from `user --record-channel`"
    )
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help="where sensing.png goes (default: out, or nowhere with --json)"
    )
    parser.add_argument("--window", type=int, default=64, metavar="N", help="estimates in each map (default: 64)")
    parser.add_argument("--channel-axes", type=options.axes, metavar="AXES", help=f"default: {','.join(AXES)}")
    parser.add_argument(
        "--centred", "--centered", action="store_true", help="tones run from the lowest up (default: as they look)"
    )
    options.add_set_option(parser, "sample_rate_hz=20e6")
    output.add_json_flag(parser)


def _windows(times_s: Array, length: int) -> list[slice]:
    """The estimates of each map. None spans a pause."""
    hop = max(min(length, len(times_s)) // 8, len(times_s) // _MOST_COLUMNS, 1)
    windows = []
    for stretch in stretches(times_s):
        size = min(length, stretch.stop - stretch.start)
        windows += [slice(first, first + size) for first in range(stretch.start, stretch.stop - size + 1, hop)]
    return [window for window in windows if can_be_mapped(times_s[window])]


def _pauses_s(times_s: Array) -> list[tuple[float, float]]:
    """The start and the end of each time without a map. A few estimates on their own do not end one."""
    mapped = [times_s[stretch] for stretch in stretches(times_s) if can_be_mapped(times_s[stretch])]
    return [(before[-1], after[0]) for before, after in itertools.pairwise(mapped)]


def _strongest(shown: DelayDoppler, time_s: float) -> dict[str, Any]:
    row, column = np.unravel_index(shown.power.argmax(), shown.power.shape)
    return {
        "time_s": time_s,
        "delay_s": shown.delays_s[column],
        "doppler_hz": shown.dopplers_hz[row],
        "level_db": float(to_db(shown.power.max())),
        "resolution_hz": shown.doppler_step_hz,
        "reach_hz": shown.doppler_step_hz * len(shown.power) / 2,
        "alias_step_hz": shown.alias_step_hz,
        "aliases_hz": shown.aliases_hz,
    }


def _ambiguity(peak: dict[str, Any]) -> str:
    """What the times of the strongest echo's estimates leave open."""
    text = (
        f"rows are {peak['resolution_hz']:.3g} Hz apart; shifts beyond {peak['reach_hz']:.0f} Hz either way fold back"
    )
    if math.isfinite(peak["alias_step_hz"]):
        text += f"; the packets' times make shifts {peak['alias_step_hz']:.0f} Hz apart look alike"
    if peak["aliases_hz"]:
        slowest_hz = sorted(peak["aliases_hz"], key=abs)[:_MOST_ALIASES_SAID]
        text += f"; the strongest may as well be {' or '.join(f'{each:+.0f}' for each in slowest_hz)} Hz"
    return text


def run(arguments: argparse.Namespace) -> int:
    picture = None if arguments.json and not arguments.out else (arguments.out or Path("out")) / "sensing.png"
    if picture:
        check_writable(picture)
    length = checks.whole("--window", arguments.window, LEAST_SNAPSHOTS)
    overrides = options.set_values(arguments, _SETTABLE)
    log = read_channel_log(arguments.channel, arguments.channel_axes, arguments.centred, overrides)
    radar = PassiveRadar(log.tones, log.spacing_hz)
    windows = _windows(log.times_s, length)
    if not windows:
        raise InputError(f"sensing needs {LEAST_SNAPSHOTS} estimates or more in a row, at different times")
    maps = [radar.delay_doppler(log.channel[window], log.times_s[window]) for window in windows]
    middles_s = np.array([log.times_s[window].mean() for window in windows])
    pauses_s = _pauses_s(log.times_s)
    liveliest = int(np.argmax([each.power.max() for each in maps]))
    peak = _strongest(maps[liveliest], middles_s[liveliest])
    if picture:
        from gr_slpisac.plots import draw_passive

        draw_passive(picture, maps, middles_s, liveliest, pauses_s)
    read = {
        "snapshots": len(log.channel),
        "tones": len(log.tones),
        "paths": log.channel.shape[2],
        "spacing_hz": log.spacing_hz,
        "seconds": log.times_s[-1],
        "pauses": len(pauses_s),
    }
    if arguments.json:
        output.print_json({"read_as": read, "notes": log.notes, "strongest": peak, "picture": picture})
        return 0
    layout = "{snapshots} estimates over {seconds:.2f} s, of {tones} tones {spacing_hz:.6g} Hz apart, on {paths} paths"
    rows = {"Read as": layout.format(**read)}
    rows |= {f"Note {number}": note for number, note in enumerate(log.notes, 1)}
    if pauses_s:
        rows["Pauses"] = f"{len(pauses_s)}, of {np.diff(pauses_s).sum():.2f} s in all; no map spans one"
    rows["Strongest"] = (
        f"{peak['doppler_hz']:+.1f} Hz, {1e9 * peak['delay_s']:.0f} ns after the direct path, "
        f"{peak['level_db']:.0f} dB against the static paths, at {peak['time_s']:.2f} s"
    )
    output.print_rows({**rows, "Ambiguity": _ambiguity(peak), "Picture": picture})
    return 0
