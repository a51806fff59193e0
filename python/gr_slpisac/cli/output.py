"""What subcommands share when they print."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")


def print_json(result: Any) -> None:
    """Print strict JSON on one line: NumPy values become plain ones, and NaN or infinity null."""
    print(json.dumps(_plain(result), default=str))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def logs_on_stderr() -> Iterator[None]:
    """GNU Radio logs to standard output, where it would spoil a JSON result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def print_rows(rows: Mapping[str, Any]) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        print(f"{name:<{width}}  {value}")


def problem_rows(read: Mapping[str, Any]) -> dict[str, str]:
    """What `options.problem_as_read` gives, in words."""
    sizes = "{num_antennas} antennas, {num_users} users, {num_symbols} symbols of {num_carriers} subcarriers"
    in_use = f", {read['num_active']} in use" * (read["num_active"] < read["num_carriers"])
    order = "from the lowest up" if read["centred"] else "in FFT order"
    axes = f"channel ({', '.join(read['channel_axes'])}), symbols ({', '.join(read['symbol_axes'])})"
    return {"Problem": sizes.format(**read) + in_use, "Read as": f"{axes}; subcarriers {order}"}


def design_rows(totals: Mapping[str, Any], objective: str = "margin") -> dict[str, str]:
    """The summary of `Totals`, in words."""
    short = ", ".join(f"{count} {status}" for status, count in totals["statuses"].items() if status != "met")
    margin = (
        f"{totals['margin_ratio']:.3f} of the required"
        if math.isfinite(totals["margin_ratio"])
        else "no user was served"
    )
    rate, zone_db = totals["expected_error_rate"], totals["worst_zone_db"]
    rows = {
        "Frames": f"{sum(totals['statuses'].values())}, of which {totals['frames_met']} met everything"
        + f" ({short})" * bool(short),
        "ISL": f"{totals['isl_db']:.1f} dB on average, {totals['worst_isl_db']:.1f} dB at worst",
        "Zone": f"{zone_db:.1f} dB at worst" * math.isfinite(zone_db),
        **leakage_rows(totals["worst_leakage_db"], totals["stream_leakage_db"]),
        "Worst margin": margin * (objective == "margin"),
        "Error rate": f"{rate:.2g} expected" * math.isfinite(rate),
        "Lowered": ", ".join(f"user {user}" for user in totals["users_lowered"]),
        "Given up": ", ".join(f"user {user}" for user in totals["users_given_up"]),
    }
    return {name: text for name, text in rows.items() if text}


def leakage_rows(designed_db: float, stream_db: float) -> dict[str, str]:
    text = f"{stream_db:.1f} dB on the stream, as an analyser sees it; {designed_db:.1f} dB within the symbols"
    return {"Guard bands": text} if math.isfinite(stream_db) else {}


def packet_rows(result: Mapping[str, Any]) -> dict[str, str]:
    counts = [
        f"{result[key]} {key[8:]}"
        for key in ("packets_sent", "packets_delivered", "packets_corrupt", "packets_dropped")
        if key in result
    ]
    rows = {"Packets": ", ".join(counts)} if counts else {}
    for user in result.get("users", ()):
        rows[f"User {user['user']}"] = user_line(user)
    for link in result.get("links", ()):
        rows[f"Link {link['user']}"] = link_line(link)
    return rows | {f"Trouble {number}": text for number, text in enumerate(result.get("link_troubles", ()), 1)}


def warn_of_poor_delivery(result: dict[str, Any]) -> None:
    """Where a run has both ends, add what only the two together show to its `link_troubles`."""
    for user, sent in zip(result.get("users", ()), result.get("packets_sent_by_user", ()), strict=False):
        name, delivered = f"user {user['user']} ", user["packets_delivered"]
        is_named = any(text.startswith(name) for text in result["link_troubles"])
        if is_named or (user["frames"] and delivered >= sent / 2):
            continue
        text = name + (f"got {delivered} of {sent} packets" if user["frames"] else "found no frame")
        result["link_troubles"].append(text)
        warnings.warn(f"however well frames are designed, {text}", stacklevel=1)


def link_line(link: Mapping[str, Any]) -> str:
    """What the base station knows of one user."""
    if math.isnan(link["report_age_s"]):
        return "not heard from"
    delivery = "" if math.isnan(link["delivery"]) else f"{link['delivery']:.0%} of frames decoded, "
    goodput = "" if math.isnan(link["goodput_bps"]) else f"{link['goodput_bps'] / 1e3:.0f} kbit/s, "
    return (
        f"{link['scheme']}, {delivery}{goodput}"
        f"reports {1e3 * link['report_age_s']:.1f} ms old, channel error {link['channel_error_db']:.0f} dB"
    )


def user_line(user: Mapping[str, Any]) -> str:
    if not user["frames"]:
        return "no frame found"
    return (
        f"{user['frames']} frames, {user['packets_delivered']} packets, SNR {user['snr_db']:.1f} dB, "
        f"EVM {user['evm_percent']:.0f}%, offset {user['frequency_offset_hz']:+.0f} Hz"
        + f", {user['overflows']} overflows"
        * bool(user["overflows"])
    ) + (f", {user['scheme']}, {user['delivery']:.0%} decoded" if math.isfinite(user.get("delivery", math.nan)) else "")


def detection_rows(detections: Sequence[Mapping[str, float]]) -> dict[str, str]:
    rows = {}
    for number, each in enumerate(detections, 1):
        angle = "" if math.isnan(each["angle_deg"]) else f"{each['angle_deg']:+.1f} deg, "
        rows[f"Target {number}"] = (
            f"{each['range_m']:.2f} m, {each['velocity_mps']:+.2f} m/s, {angle}SNR {each['snr_db']:.1f} dB"
        )
    return rows or {"Targets": "none"}
