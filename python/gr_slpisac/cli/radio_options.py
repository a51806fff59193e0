"""What the subcommands that use a radio share."""

import argparse
import functools
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gr_slpisac import checks
from gr_slpisac.cli import options
from gr_slpisac.devices.consent import check_consent
from gr_slpisac.errors import InputError
from gr_slpisac.files import read_toml
from gr_slpisac.scenario import Scenario
from gr_slpisac.scenario.scenario import scenario_file

if TYPE_CHECKING:
    from gr_slpisac.radio import EmulatedRadio

_STATUS_PERIOD_S = 2.0


def add_radio_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario_arguments(parser)
    parser.add_argument("--radio", choices=("usrp", "emulated"), default="usrp", help="default: usrp")
    add_device_arguments(parser)


def add_device_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", metavar="ARGS", help="UHD's device arguments, such as addr=192.168.10.2")
    parser.add_argument("--frequency-hz", type=float, metavar="HZ", help="the carrier")


def add_calibration_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--calibration", metavar="FILE", help="apply this file, as `slpisac calibrate` makes it")
    choice.add_argument("--no-calibration", action="store_true", help="run without, whatever the scenario says")


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """For the apps that run until they are stopped."""
    parser.add_argument("--seconds", type=float, default=math.inf, metavar="S", help="stop after this long")
    parser.add_argument(
        "--real-time", action="store_true", help="with the emulated radio: its clock does not wait for this machine"
    )


def scenario_of(arguments: argparse.Namespace, device_key: str = "radio__device", **changes: Any) -> Scenario:
    """The scenario with the radio's options. `device_key` says whose radio `--device` names."""
    if getattr(arguments, "seconds", math.inf) != math.inf:
        checks.real("--seconds", arguments.seconds, positive=True)
    if getattr(arguments, "real_time", False):
        if arguments.radio != "emulated" or getattr(arguments, "input", None):
            raise InputError("--real-time is for --radio emulated; a USRP never waits, and a recording always does")
        changes["radio__emulated_real_time"] = True
    return options.scenario_of(
        arguments, frame__carrier_hz=arguments.frequency_hz, **{device_key: arguments.device}, **changes
    )


def check_stated(arguments: argparse.Namespace, scenario: Scenario, device: str) -> None:
    """For a real radio, the default carrier does not count as a frequency that the user gave."""
    if arguments.radio == "emulated":
        return
    is_in_file = "carrier_hz" in read_toml(scenario_file(arguments.scenario)).get("frame", {})
    is_in_command = arguments.frequency_hz is not None or "frame.carrier_hz" in options.set_values(arguments)
    is_stated = is_in_command or (is_in_file and not scenario.radio.confirm_frequency)
    check_consent(device, scenario.frame.carrier_hz if is_stated else None)


def open_radio(
    arguments: argparse.Namespace, scenario: Scenario, power_up: int = 0
) -> tuple[tuple[Any, Any], "EmulatedRadio | None"]:
    """The base station's sink and source, brought up; and the emulated radio, if they are its."""
    # Here, so that `experiment` does not need GNU Radio.
    from gr_slpisac.radio import EmulatedRadio, bring_up
    from gr_slpisac.radio.usrp import open_usrp

    check_stated(arguments, scenario, scenario.radio.device)
    emulated = EmulatedRadio(scenario, power_up=power_up) if arguments.radio == "emulated" else None
    sink, source = (emulated.sink, emulated.source) if emulated else open_usrp(scenario.frame, scenario.radio)
    bring_up(sink, source, scenario.frame, scenario.radio)
    return (sink, source), emulated


def ask_for_reflector(is_there: bool, place: str = "in its place") -> None:
    """Calibration's prompt to whoever carries the reflector."""
    action = f"Put the reflector {place}" if is_there else "Take the reflector out of the room"
    print(f"{action}, stand clear and still, and press Enter.", file=sys.stderr, flush=True)
    if not (sys.stdin and sys.stdin.readline()):
        raise InputError(
            "nobody is there to move the reflector; run `slpisac calibrate` in a terminal, and give its file"
        )


def reflector_prompt(scenario: Scenario) -> Callable[[bool], None]:
    """`ask_for_reflector`, with the scenario's place in words that leave no doubt of the side."""
    return functools.partial(ask_for_reflector, place=scenario.calibration.place_in_words(scenario.frame))


def wait_until_stopped(
    ended: threading.Event, is_done: Callable[[], bool], show_status: Callable[[], None], seconds: float = math.inf
) -> None:
    """For an app, Ctrl-C, SIGTERM and a closed terminal are the ordinary end of a run."""
    previous = {signal.SIGTERM: signal.signal(signal.SIGTERM, signal.default_int_handler)}
    # Under nohup it is ignored, and must stay so.
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        previous[signal.SIGHUP] = signal.signal(signal.SIGHUP, signal.default_int_handler)
    began_s = time.monotonic()
    shown_s = began_s
    try:
        while not ended.wait(0.05) and not is_done() and time.monotonic() - began_s < seconds:
            if time.monotonic() - shown_s > _STATUS_PERIOD_S:
                shown_s = time.monotonic()
                show_status()
    except KeyboardInterrupt:
        pass
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
