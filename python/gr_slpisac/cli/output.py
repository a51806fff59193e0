"""What subcommands share when they print."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from gr_slpisac.cli.options import uses_papr
from gr_slpisac.design import SolverOptions
from gr_slpisac.files.json_text import strict_json
from gr_slpisac.waveform import FrameConfig

# Under this, a level is only the rounding of single precision, or the floor that stands for zero.
_EMPTY_DB = -130.0


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")


def print_json(result: Any) -> None:
    """Print strict JSON on one line: NumPy values become plain ones, and NaN or infinity null."""
    print(strict_json(result))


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


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())


def problem_rows(read: Mapping[str, Any]) -> dict[str, str]:
    """What `options.problem_as_read` gives, in words."""
    sizes = "{num_antennas} antennas, {num_users} users, {num_symbols} symbols of {num_carriers} subcarriers"
    in_use = f", {read['num_active']} in use" if read["num_active"] < read["num_carriers"] else ""
    order = "from the lowest up" if read["centred"] else "in FFT order"
    axes = f"channel ({', '.join(read['channel_axes'])}), symbols ({', '.join(read['symbol_axes'])})"
    return {"Problem": sizes.format(**read) + in_use, "Read as": f"{axes}; subcarriers {order}"}


def design_rows(totals: Mapping[str, Any], objective: str = "margin") -> dict[str, str]:
    """The summary of `Totals`, in words, but for its `peak_rows`."""
    statuses = totals["statuses"]
    rows = {"Frames": f"{sum(statuses.values())}, of which {totals['frames_met']} met everything"}
    shortfalls = [f"{count} {status}" for status, count in statuses.items() if status != "met"]
    if shortfalls:
        rows["Frames"] += f" ({', '.join(shortfalls)})"
    rows["ISL"] = f"{totals['isl_db']:.1f} dB on average, {totals['worst_isl_db']:.1f} dB at worst"
    if math.isfinite(totals["worst_zone_db"]):
        rows["Zone"] = f"{totals['worst_zone_db']:.1f} dB at worst"
    rows |= leakage_rows(totals["worst_leakage_db"], totals["stream_leakage_db"])
    if objective == "margin":
        ratio = totals["margin_ratio"]
        rows["Worst margin"] = f"{ratio:.3f} of the required" if math.isfinite(ratio) else "no user was served"
    if math.isfinite(totals["expected_error_rate"]):
        rows["Error rate"] = f"{totals['expected_error_rate']:.2g} expected"
    for name, users in (("Lowered", totals["users_lowered"]), ("Given up", totals["users_given_up"])):
        if len(users):
            rows[name] = ", ".join(f"user {user}" for user in users)
    return rows


def leakage_rows(designed_db: float, stream_db: float) -> dict[str, str]:
    within = "empty" if designed_db < _EMPTY_DB else f"{designed_db:.1f} dB"
    text = f"{stream_db:.1f} dB on the stream, as an analyser sees it; {within} within the symbols"
    return {"Guard bands": text} if math.isfinite(stream_db) else {}


def peak_rows(result: Mapping[str, Any], solver: SolverOptions, config: FrameConfig | None = None) -> dict[str, str]:
    """A result's interpolated peaks over the nominal sample power, in words. `config` is that of a flowgraph."""
    designed_db = result["peak_db"]
    stream_db = result["stream_peak_db"]
    if not math.isfinite(designed_db):
        return {}
    text = f"{designed_db:.1f} dB within the symbols"
    if solver.amplifier_peak_db is not None:
        text += " (as scaled)"
    elif uses_papr(solver):
        text += f" (limit {solver.papr_db:g} dB)" if math.isfinite(solver.papr_db) else " (no limit)"
    if math.isfinite(stream_db):
        text += f"; {stream_db:.1f} dB on the stream"
    if config:
        text += f"; full scale is at {config.headroom_db:.1f} dB"
    return {"Peak": text}


def design_name(solver: SolverOptions) -> str:
    """The peak-limited design has its own steps, whichever of the paper's methods is named."""
    return "peak-limited" if solver.limits_peak else solver.method


def solver_fields(solver: SolverOptions) -> dict[str, Any]:
    """What a JSON result says of how its frames were designed."""
    return {name: getattr(solver, name) for name in ("method", "objective", "envelope", "papr_db")}


def packet_rows(result: Mapping[str, Any]) -> dict[str, str]:
    """Whatever a result says of packets, users and links, in words."""
    # Here, so that subcommands without a link do not need ZeroMQ.
    from gr_slpisac.link.diagnosis import diagnosis_rows

    fates = [fate for fate in ("sent", "delivered", "corrupt", "dropped") if f"packets_{fate}" in result]
    counts = [f"{result[f'packets_{fate}']} {fate}" for fate in fates]
    rows = {"Packets": ", ".join(counts)} if counts else {}
    for user in result.get("users", ()):
        name = f"User {user['user']}"
        rows[name] = user_line(user)
        diagnosis = diagnosis_rows(user.get("rejections", {}), user.get("likely_cause", ""), user.get("troubles", ()))
        for title, text in diagnosis.items():
            rows[f"{name}, {title.lower()}"] = text
    for link in result.get("links", ()):
        rows[f"Link {link['user']}"] = link_line(link)
    rows |= age_rows(result.get("csi_age"))
    return rows | {f"Trouble {number}": text for number, text in enumerate(result.get("link_troubles", ()), 1)}


def age_rows(age: Mapping[str, float] | None) -> dict[str, str]:
    """How old the CSI was on the air, and where that time went, as far as a `CsiAge` knows."""
    if not age or math.isnan(age["median_s"]):
        return {}
    line = f"{1e3 * age['median_s']:.1f} ms on the air in the median, {1e3 * age['mean_s']:.1f} in the mean"
    if not math.isnan(age["lead_s"]):
        parts = ("user", "feedback", "waiting", "design", "lead")
        line += ": " + ", ".join(f"{part} {1e3 * age[f'{part}_s']:.1f}" for part in parts)
    return {"CSI age": line}


def warn_of_poor_delivery(result: dict[str, Any]) -> None:
    """Where a run has both ends, add what only the two together show to its `link_troubles`."""
    for user, sent in zip(result.get("users", ()), result.get("packets_sent_by_user", ()), strict=False):
        name = f"user {user['user']} "
        if any(text.startswith(name) for text in result["link_troubles"]):
            continue
        if not user["frames"]:
            text = name + "found no frame"
        elif user["packets_delivered"] < sent / 2:
            text = name + f"got {user['packets_delivered']} of {sent} packets"
        else:
            continue
        result["link_troubles"].append(text)
        warnings.warn(f"however well frames are designed, {text}", stacklevel=1)


def link_line(link: Mapping[str, Any]) -> str:
    """What the base station knows of one user."""
    if math.isnan(link["report_age_s"]):
        return "not heard from"
    parts = [link["scheme"]]
    if not math.isnan(link["delivery"]):
        parts.append(f"{link['delivery']:.0%} of frames decoded")
    if not math.isnan(link["goodput_bps"]):
        parts.append(f"{link['goodput_bps'] / 1e3:.0f} kbit/s")
    parts.append(f"reports {1e3 * link['report_age_s']:.1f} ms old")
    parts.append(f"channel error {link['channel_error_db']:.0f} dB")
    return ", ".join(parts)


def user_line(user: Mapping[str, Any]) -> str:
    """What one user knows of its own link."""
    if not user["frames"]:
        return "no frame found"
    parts = [
        f"{user['frames']} frames",
        f"{user['packets_delivered']} packets",
        f"SNR {user['snr_db']:.1f} dB",
        f"EVM {user['evm_percent']:.0f}%",
        f"offset {user['frequency_offset_hz']:+.0f} Hz",
    ]
    if user["overflows"]:
        parts.append(f"{user['overflows']} overflows")
    if math.isfinite(user.get("delivery", math.nan)):
        parts += [user["scheme"], f"{user['delivery']:.0%} decoded"]
    return ", ".join(parts)


def burst_rows(counts: Mapping[str, Any]) -> dict[str, str]:
    """Nothing, unless the radar has mended a burst or left one out."""
    if not (counts["bursts_mended"] or counts["bursts_left_out"]):
        return {}
    return {
        "Radar bursts": "{bursts_mended} mended and {bursts_left_out} left out, of {bursts_judged}".format(**counts)
    }


def detection_rows(detections: Sequence[Mapping[str, float]]) -> dict[str, str]:
    rows = {}
    for kind, are_reflections in (("Target", False), ("Reflection", True)):
        chosen = [each for each in detections if each["is_multipath"] == are_reflections]
        for number, each in enumerate(chosen, 1):
            angle = "" if math.isnan(each["angle_deg"]) else f"{each['angle_deg']:+.1f} deg, "
            rows[f"{kind} {number}"] = (
                f"{each['range_m']:.2f} m, {each['velocity_mps']:+.2f} m/s, {angle}SNR {each['snr_db']:.1f} dB"
            )
    return rows or {"Targets": "none"}
