"""What an experiment gives. `summary` is its JSON, which has all but the arrays."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gr_slpisac.arrays import Array
from gr_slpisac.radar import Detection, RangeDopplerMap
from gr_slpisac.scenario import Scenario
from gr_slpisac.waveform import Constellation

# The metadata of a field that only pictures use.
_DRAWN = {"is_drawn": True}


def _json_fields(record: Any) -> dict[str, Any]:
    names = [name for name, each in record.__dataclass_fields__.items() if not each.metadata.get("is_drawn")]
    return {name: getattr(record, name) for name in names}


@dataclass(frozen=True, eq=False)
class UserResult:
    """What one user got from one method. Unknown values are NaN.

    Attributes:
        user: Its index, from 0.
        frames: How many it found.
        packets_sent: Those that went out whole, in bursts that were left out too.
        packets_delivered: Those that arrived, and are what was sent.
        packets_corrupt: Those that passed their CRC, and are not.
        scheme: The commonest MCS of its frames, or "none".
        goodput_bps: The payload delivered, over the time of the method's bursts and their silences.
        bits_per_symbol: The same for each active subcarrier and designed OFDM symbol.
        snr_db: The median over its frames.
        evm_percent: The median over those of that MCS. It counts constructive interference as error.
        channel_change_db: How far its channel was from the sounded one, relative to that, with the estimate's noise.
        likely_cause: Why nothing decoded; empty if anything did.
        constellation: That MCS's.
        points: (symbols,), received in the last frame of that MCS, at a gain of 1.
    """

    user: int
    frames: int
    packets_sent: int
    packets_delivered: int
    packets_corrupt: int
    scheme: str
    goodput_bps: float
    bits_per_symbol: float
    snr_db: float
    evm_percent: float
    channel_change_db: float
    likely_cause: str
    constellation: Constellation = field(metadata=_DRAWN)
    points: Array = field(metadata=_DRAWN)


@dataclass(frozen=True, eq=False)
class MethodResult:
    """What one method gave. Levels are over the nominal sample power, and unknown ones are NaN.

    Attributes:
        name: The method, or for this project's design its envelope.
        users: What each user got.
        intervals: The time in seconds from the train's first burst, and the estimator's targets, of each interval.
        map_detections: What CFAR finds in `look_map`, where nothing cancels a mover's sidelobes.
        bursts_mended: The bursts in which the radar put a slip in timing or a step on a chain right.
        bursts_left_out: Those that it heard, but could not use.
        map_floor_db: In the map, the median beside the strongest echo at its own velocity, relative to that echo.
        reciprocal_floor_db: The same with the reciprocal filter, which divides by what was sent toward the look.
        peak_db: The highest power that was sent, between samples too.
        power_db: The mean power of the designed symbols.
        stream_leakage_db: The share of the power in the guard bands.
        isl_db: Toward the look, behind the calibration's chains; with a zone, within that.
        radiated_isl_db: The same behind the true chains, which only the emulated radio knows.
        frames_backed_off: How many were scaled down, since they would have passed full scale.
        design: The solver's own totals.
        look_map: The last interval's map toward the look; None if the radar could not run.
        sidelobes_db: (carriers,) in FFT order: `isl_db` at each delay.
        spectra: (2, bins) from the lowest frequency up: the power sent, and that heard by the radar.
    """

    name: str
    users: list[UserResult]
    intervals: list[tuple[float, list[Detection]]]
    map_detections: list[Detection]
    bursts_mended: int
    bursts_left_out: int
    map_floor_db: float
    reciprocal_floor_db: float
    peak_db: float
    power_db: float
    stream_leakage_db: float
    isl_db: float
    radiated_isl_db: float
    frames_backed_off: int
    design: dict[str, Any]
    look_map: RangeDopplerMap | None = field(metadata=_DRAWN)
    sidelobes_db: Array = field(metadata=_DRAWN)
    spectra: Array = field(metadata=_DRAWN)

    @property
    def detections(self) -> list[Detection]:
        """The targets of the last interval."""
        return self.intervals[-1][1] if self.intervals else []

    @property
    def packets_sent(self) -> int:
        return sum(user.packets_sent for user in self.users)

    @property
    def packets_delivered(self) -> int:
        return sum(user.packets_delivered for user in self.users)

    def summary(self) -> dict[str, Any]:
        return {
            **_json_fields(self),
            **_headline(self),
            "users": list(map(_json_fields, self.users)),
            "map_detections": list(map(vars, self.map_detections)),
            "intervals": [{"time_s": time_s, "detections": list(map(vars, found))} for time_s, found in self.intervals],
        }


def _headline(method: MethodResult) -> dict[str, Any]:
    """The keys that `base-station` has too."""
    return {
        "detections": list(map(vars, method.detections)),
        "packets_sent": method.packets_sent,
        "packets_delivered": method.packets_delivered,
        "packets_corrupt": sum(user.packets_corrupt for user in method.users),
    }


@dataclass(frozen=True, eq=False)
class ExperimentResult:
    """A whole experiment. `detections`, `packets_sent` and `packets_delivered` are those of the first method.

    Attributes:
        methods: The scenario's own waveform, and then its rivals.
        radio: The radio's name.
        began: The date and time, in ISO 8601.
        bursts: How many each method sent.
        period_s: From one burst of a method to its next.
        events: How often each thing went wrong on the radio, in all steps.
        bursts_left_out: Of all methods together.
        calibration: Its state, in words.
        range_zero: What was taken for a range of 0; empty if the radar could not run.
        troubles: What went wrong, each in one line. A rival that delivers little is a result, and not among them.
        versions: Of the software that began the experiment, by name.
        folder: Where the results are written.
        scenario: As it was run.
    """

    methods: list[MethodResult]
    radio: str
    began: str
    bursts: int
    period_s: float
    events: dict[str, int]
    bursts_left_out: int
    calibration: str
    range_zero: str
    troubles: list[str]
    versions: dict[str, str]
    folder: Path
    scenario: Scenario = field(metadata=_DRAWN)

    @property
    def detections(self) -> list[Detection]:
        return self.methods[0].detections

    @property
    def packets_sent(self) -> int:
        return self.methods[0].packets_sent

    @property
    def packets_delivered(self) -> int:
        return self.methods[0].packets_delivered

    @property
    def report(self) -> Path:
        """The HTML page."""
        return self.folder / "report.html"

    def summary(self) -> dict[str, Any]:
        return {
            "status": "done",
            **_headline(self.methods[0]),
            **_json_fields(self),
            "methods": [method.summary() for method in self.methods],
            "report": self.report,
        }
