"""`slpisac sense`: what moves around a user, from the channel estimates that it recorded."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array, finite_numbers, to_db
from gr_slpisac.cli import options, output
from gr_slpisac.errors import InputError
from gr_slpisac.files import check_writable
from gr_slpisac.files.paths import user_path
from gr_slpisac.files.variables import named_variables
from gr_slpisac.radar.maps.passive import LEAST_SNAPSHOTS, PassiveRadar

_AXES = ("snapshots", "carriers", "users", "antennas")
_SETTABLE = ("tones", "num_carriers", "sample_rate_hz", "period_us")
_MOST_COLUMNS = 1000
# The usual tones of Wi-Fi cards at 20 MHz: Atheros, and Intel 5300.
_WIFI_TONES = {56: [*range(-28, 0), *range(1, 29)], 30: [*range(-28, 0, 2), -1, *range(1, 28, 2), 28]}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "channel", metavar="CHANNEL", help="an .npz or .mat FILE[:NAME], as from `user --record-channel`"
    )
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help="where sensing.png goes (default: out, or nowhere with --json)"
    )
    parser.add_argument("--window", type=int, default=64, metavar="N", help="estimates in each map (default: 64)")
    parser.add_argument("--channel-axes", type=options.axes, metavar="AXES", help=f"default: {','.join(_AXES)}")
    options.add_set_option(parser, "sample_rate_hz=20e6")
    output.add_json_flag(parser)


def _read(arguments: argparse.Namespace) -> tuple[Array, Array, Array, float]:
    """The (snapshots, tones, paths) channel, its times in seconds, its tones and their spacing."""
    path = arguments.channel
    variables = named_variables(path, "channel", overrides=options.set_values(arguments, _SETTABLE))
    channel = variables.array("channel", _AXES, arguments.channel_axes)
    # A sounder writes NaN on the tones that it does not measure.
    is_measured = ~np.isnan(channel).all(axis=(0, 2, 3))
    channel = finite_numbers("channel", np.where(is_measured[:, None, None], channel, 0))
    count, is_wifi = channel.shape[1], "tones" not in variables and channel.shape[1] in _WIFI_TONES
    variables.require([] if is_wifi else ["tones", "num_carriers", "sample_rate_hz"])
    tones = np.array(_WIFI_TONES[count]) if is_wifi else np.atleast_1d(variables.numbers("tones"))
    rate_hz, carriers = (
        variables.scalar(name) if name in variables else usual
        for name, usual in (("sample_rate_hz", 20e6), ("num_carriers", 64))
    )
    if (
        tones.shape != (count,)
        or (tones % 1).any()
        or len(np.unique(tones)) < count
        or np.abs(tones).max() > min(carriers, 1 << 16)
    ):
        raise InputError(f"{path}: tones must list a different subcarrier for each of the channel's {count}")
    variables.require([] if "time_us" in variables else ["period_us"])
    times_us = (
        np.atleast_1d(variables.numbers("time_us"))
        if "time_us" in variables
        else variables.scalar("period_us") * np.arange(len(channel))
    )
    if (
        finite_numbers("time_us", times_us).shape != channel.shape[:1]
        or (np.diff(times_us) < 0).any()
        or not channel.any()
    ):
        raise InputError(
            f"{path} needs a channel that is not all zero, and a rising time for each of its {len(channel)} snapshots"
        )
    spacing_hz = rate_hz / checks.whole("num_carriers", carriers, 1)
    measured = channel.reshape(len(channel), count, -1)[:, is_measured]
    return measured, 1e-6 * (times_us - times_us[0]), tones[is_measured].astype(int), spacing_hz


def run(arguments: argparse.Namespace) -> int:
    picture = None if arguments.json and not arguments.out else (arguments.out or Path("out")) / "sensing.png"
    if picture:
        check_writable(picture)
    channel, times_s, tones, spacing_hz = _read(arguments)
    radar, length = (
        PassiveRadar(tones, spacing_hz),
        min(checks.whole("--window", arguments.window, LEAST_SNAPSHOTS), len(channel)),
    )
    firsts = range(0, len(channel) - length + 1, max(length // 8, len(channel) // _MOST_COLUMNS, 1))
    maps = [radar.delay_doppler(channel[first : first + length], times_s[first : first + length]) for first in firsts]
    middles_s = np.array([times_s[first : first + length].mean() for first in firsts])
    liveliest = int(np.argmax([each.power.max() for each in maps]))
    shown = maps[liveliest]
    row, column = np.unravel_index(shown.power.argmax(), shown.power.shape)
    peak: dict[str, Any] = {
        "time_s": middles_s[liveliest],
        "delay_s": shown.delays_s[column],
        "doppler_hz": shown.dopplers_hz[row],
        "level_db": float(to_db(shown.power.max())),
    }
    if picture:
        from gr_slpisac.plots import draw_passive

        draw_passive(picture, maps, middles_s, liveliest)
    read = {
        "snapshots": len(channel),
        "tones": len(tones),
        "paths": channel.shape[2],
        "spacing_hz": spacing_hz,
        "seconds": times_s[-1],
    }
    if arguments.json:
        output.print_json({"read_as": read, "strongest": peak, "picture": picture})
        return 0
    layout = "{snapshots} estimates over {seconds:.2f} s, of {tones} tones {spacing_hz:.6g} Hz apart, on {paths} paths"
    rows = {
        "Read as": layout.format(**read),
        "Strongest": f"{peak['doppler_hz']:+.1f} Hz, {1e9 * peak['delay_s']:.0f} ns after the direct path, "
        f"{peak['level_db']:.0f} dB against the static paths, at {peak['time_s']:.2f} s",
    }
    output.print_rows({**rows, "Picture": picture})
    return 0
