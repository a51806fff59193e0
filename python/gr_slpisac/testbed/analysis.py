"""From an experiment's trains to its results. A part that fails is named, and costs none of the others."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, to_db
from gr_slpisac.calibration import Calibration
from gr_slpisac.design.advice import POOR_ERROR_RATE
from gr_slpisac.errors import InputError
from gr_slpisac.radar import RangeDopplerMap
from gr_slpisac.testbed.measuring import Measured, mean_spectrum, measure
from gr_slpisac.testbed.plan import Plan
from gr_slpisac.testbed.radiated import Radiated
from gr_slpisac.testbed.reference import Reference, find_reference
from gr_slpisac.testbed.results import MethodResult, UserResult
from gr_slpisac.testbed.sensing import Sensed, sense
from gr_slpisac.testbed.timing import find_arrivals
from gr_slpisac.testbed.trains import Train
from gr_slpisac.testbed.users import Listener
from gr_slpisac.waveform import FrameConfig

# A window's main lobe ends within so many range bins.
_MAIN_LOBE_BINS = 3
# The floor is taken over so many bins to either side of those, which is where a neighbour would hide.
_FLOOR_BINS = 16
# With less, a user's link is in trouble. Rates are chosen to lose a few percent.
_POOR_DELIVERY = 0.5
# A channel that has changed by more than this is the likely cause, since few MCSs bear it.
_MOVED_DB = -20.0
# Beyond this share of lost bursts, the gaps raise Doppler sidelobes, and delivery says little of the method.
_MANY_LEFT_OUT = 0.25


@dataclass(frozen=True, eq=False)
class Analysis:
    """`reference` is None if the radar could not run. `is_heard` is (bursts,), of the data."""

    methods: list[MethodResult]
    reference: Reference | None
    is_heard: Array
    events: dict[str, int]
    troubles: list[str]


def analyse(
    plan: Plan, trains: list[Train], listeners: list[Listener], calibration: Calibration | None, is_timed: bool
) -> Analysis:
    """The last of `trains` is the data, and `listeners` have heard the sounding."""
    config = plan.scenario.frame
    train = trains[-1]
    events: Counter[str] = Counter()
    for each in trains:
        events.update(each.heard.events)
    events["clipped_rx_bursts"] = train.heard.clipped_bursts(slice(None))
    troubles = [f"the radio failed: {each.heard.notes['error']}" for each in trains if "error" in each.heard.notes]

    is_heard = train.heard.is_whole
    reference = None
    try:
        arrivals = find_arrivals(config, train, is_timed)
        is_heard = arrivals.is_heard
        events["slipped"] = arrivals.slipped
        reference = find_reference(config, train.sent, arrivals, calibration, is_timed)
    except InputError as error:
        troubles.append(f"the radar did not run: {error}")

    users_by_method = zip(*(listener.decode(train) for listener in listeners), strict=True)
    methods = []
    for turn, users in enumerate(users_by_method):
        radiated = Radiated(train.sent.frames[turn :: len(plan.methods)], calibration)
        sensed = None
        try:
            sensed = sense(plan, train, is_heard, reference, turn, radiated) if reference else None
        except InputError as error:
            troubles.append(f"the radar did not run for {plan.methods[turn]}: {error}")
        measured = measure(plan.scenario, radiated, calibration)
        methods.append(_method_result(plan, train, turn, list(users), sensed, measured))

    troubles += _radio_troubles(is_heard, events)
    own = methods[0]
    troubles += filter(None, (_user_trouble(own, user, listeners[user.user]) for user in own.users))
    return Analysis(methods, reference, is_heard, dict(events), troubles)


def _method_result(
    plan: Plan, train: Train, turn: int, users: list[UserResult], sensed: Sensed | None, measured: Measured
) -> MethodResult:
    config = plan.scenario.frame
    own = slice(turn, None, len(plan.methods))
    notes = train.sent.notes["methods"][turn]
    radiated = [10 ** (each / 10) for each in train.heard.notes.get("radiated_isl_db", [])[own] if each is not None]
    heard_spectrum = mean_spectrum(train.heard.samples[own, : config.num_rx_antennas])
    return MethodResult(
        name=plan.methods[turn],
        users=users,
        intervals=sensed.intervals if sensed else [],
        map_detections=sensed.look.detections if sensed else [],
        bursts_mended=sensed.bursts.mended if sensed else 0,
        bursts_left_out=sensed.bursts.left_out if sensed else 0,
        map_floor_db=_floor_db(config, sensed.look.map) if sensed else math.nan,
        reciprocal_floor_db=_floor_db(config, sensed.reciprocal.map) if sensed else math.nan,
        peak_db=measured.peak_db,
        power_db=measured.power_db,
        stream_leakage_db=measured.leakage_db,
        isl_db=measured.isl_db,
        radiated_isl_db=float(to_db(np.mean(radiated))) if radiated else math.nan,
        frames_backed_off=notes["frames_backed_off"],
        design=notes["design"],
        look_map=sensed.look.map if sensed else None,
        sidelobes_db=measured.sidelobes_db,
        spectra=_on_one_grid(measured.spectrum, heard_spectrum),
    )


def _on_one_grid(sent: Array, heard: Array) -> Array:
    """(2, bins). A frame may be shorter than the pieces of its capture."""
    return np.array([sent, np.interp(np.arange(len(sent)) / len(sent), np.arange(len(heard)) / len(heard), heard)])


def _floor_db(config: FrameConfig, radar_map: RangeDopplerMap) -> float:
    row, column = np.unravel_index(radar_map.power.argmax(), radar_map.power.shape)
    distances = np.abs(config.carrier_indices)
    is_beside = (distances > _MAIN_LOBE_BINS) & (distances <= _MAIN_LOBE_BINS + _FLOOR_BINS)
    return float(np.median(np.roll(radar_map.relative_db[row], -column)[is_beside]))


def _radio_troubles(is_heard: Array, events: Counter[str]) -> list[str]:
    troubles = []
    if np.mean(~is_heard) > _MANY_LEFT_OUT:
        troubles.append(
            f"{np.count_nonzero(~is_heard)} of {len(is_heard)} bursts were late, short or not heard; "
            "lengthen burst_period_s, and see what `slpisac doctor` says of the host"
        )
    if events["clipped_rx_bursts"]:
        troubles.append(f"the receiver clipped in {events['clipped_rx_bursts']} bursts; lower the gains")
    return troubles


def _user_trouble(method: MethodResult, user: UserResult, listener: Listener) -> str:
    """Empty if there is none."""
    name = f"user {user.user}"
    if not listener.reports:
        return f"{name} did not hear the sounding; {listener.why_unheard}"
    if not user.packets_sent:
        return f"{name} was sent no packet: it is too weak or too like another, or its packets outlast the train"
    if user.packets_delivered >= _POOR_DELIVERY * user.packets_sent:
        return ""
    finding = f"{name} got {user.packets_delivered} of {user.packets_sent} packets"
    if not user.frames:
        return f"{finding}: it found no frame"
    if user.channel_change_db > max(_MOVED_DB, -user.snr_db):
        return (
            f"{finding}: its channel changed by {user.channel_change_db:.0f} dB since the sounding; "
            "keep its antenna still, and the radio's tuning as it is"
        )
    error_rate = method.design["expected_error_rate"] or 0
    if error_rate > POOR_ERROR_RATE:
        return (
            f"{finding}: the design itself expects {error_rate:.0%} of the symbols to be wrong; "
            "serve fewer users, move them out of the look, or set link.adapt_rate"
        )
    return f"{finding}, at an SNR of {user.snr_db:.0f} dB with {user.scheme}"
