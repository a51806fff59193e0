"""The settings of USRPs, and of the emulated radio that stands in for them."""

from dataclasses import dataclass

from gr_slpisac import checks
from gr_slpisac.errors import InputError
from gr_slpisac.scenario.radio_models import RADIO_MODELS, RadioModel
from gr_slpisac.waveform import SPEED_OF_LIGHT_MPS

MODES = ("burst", "continuous")
_LEAD_LIMITS_S = (1e-3, 2.0)
_COAX_VELOCITY_FACTOR = 0.66


@dataclass(frozen=True)
class RadioSettings:
    """`device` is UHD's device arguments; nothing is opened while it is empty. Gains start at their lowest.

    Empty channel lists mean 0, 1, 2 and so on. Bursts start every `burst_period_s` and are handed to the
    device `lead_s` ahead; `pad_samples` of silence go before and after each. `calibration` names a file.
    The `user_` settings are those of each user's own radio. The `emulated_` ones are what the emulated
    radio adds to the scenario's impairments, and where its users listen.

    `model` names the USRP, whose limits then hold on the emulated radio too. With `confirm_frequency`, a
    scenario's own carrier is not enough to open a real radio. With `adapt_lead`, the lead shrinks from `lead_s` while
    no burst is late, so that users' channel reports are younger on the air. With `emulated_real_time`, the emulated
    radio's clock waits for nobody, and its echoes, its users' reports and a user's samples are prepared ones.
    """

    device: str = ""
    subdev: str = ""
    tx_channels: tuple[int, ...] = ()
    rx_channels: tuple[int, ...] = ()
    tx_antenna: str = "TX/RX"
    rx_antenna: str = "RX2"
    clock_source: str = "internal"
    time_source: str = "internal"
    tx_gain_db: float = 0.0
    rx_gain_db: float = 0.0
    mode: str = "burst"
    burst_period_s: float = 5e-3
    lead_s: float = 0.05
    pad_samples: int = 256
    calibration: str = ""
    user_device: str = ""
    user_subdev: str = ""
    user_antenna: str = "RX2"
    user_gain_db: float = 0.0
    emulated_loop_delay_samples: float = 165.4
    emulated_boards: int = 1
    emulated_air: str = "tcp://127.0.0.1:52461"
    model: str = ""
    confirm_frequency: bool = False
    adapt_lead: bool = False
    emulated_real_time: bool = False

    def __post_init__(self) -> None:
        checks.store(self, model=self.model.lower() if isinstance(self.model, str) else self.model)
        if self.model != "":
            checks.one_of("model", self.model, filter(None, RADIO_MODELS))
        checks.one_of("mode", self.mode, MODES)
        checks.real("burst_period_s", self.burst_period_s, high=60, positive=True)
        checks.real("lead_s", self.lead_s, *_LEAD_LIMITS_S)
        checks.store(self, pad_samples=checks.whole("pad_samples", self.pad_samples, 0, 1 << 20))
        checks.real("emulated_loop_delay_samples", self.emulated_loop_delay_samples, 0, 10_000)
        checks.whole("emulated_boards", self.emulated_boards, 1, 256)
        for name in ("tx_gain_db", "rx_gain_db", "user_gain_db"):
            checks.real(name, getattr(self, name), -50, 120)
        for name in ("tx_channels", "rx_channels"):
            channels = tuple(checks.whole(name, channel, 0, 1023) for channel in getattr(self, name))
            if len(set(channels)) < len(channels):
                raise InputError(f"{name} names a channel twice: {list(channels)}")
            checks.store(self, **{name: channels})

    @property
    def limits(self) -> RadioModel:
        return RADIO_MODELS[self.model]

    def channels(self, side: str, count: int) -> tuple[int, ...]:
        """The device's channel for each antenna of the "tx" or the "rx" side."""
        given = getattr(self, f"{side}_channels")
        if given and len(given) != count:
            raise InputError(f"{side}_channels has {len(given)} entries for {count} antennas")
        return given or tuple(range(count))


@dataclass(frozen=True)
class CalibrationSetup:
    """What calibration measures against: a reflector at a known place, or a cable from all ports to all.

    With `at_start`, the base station calibrates before every run, unless it is given a file.
    With `subtract_room`, the room is measured without the reflector too; by default only the emulated radio
    does that, since elsewhere somebody must carry it. `rcs_dbsm` is that of the emulated reflector. A fit whose chains
    are less certain than `max_error_db` is refused.
    """

    range_m: float | None = None
    angle_deg: float = 0.0
    cable_length_m: float | None = None
    cable_velocity_factor: float = _COAX_VELOCITY_FACTOR
    bursts: int = 16
    at_start: bool = False
    subtract_room: bool | None = None
    rcs_dbsm: float | None = None
    max_error_db: float = -36.0

    def __post_init__(self) -> None:
        if self.range_m is not None and self.cable_length_m is not None:
            raise InputError("calibrate against a reflector (range_m) or a cable (cable_length_m), not both")
        if self.range_m is not None:
            checks.real("the reflector's range_m", self.range_m, high=1e5, positive=True)
        if self.cable_length_m is not None:
            checks.real("cable_length_m", self.cable_length_m, high=1e5, positive=True)
        checks.real("the reflector's angle_deg", self.angle_deg, -90, 90)
        checks.real("cable_velocity_factor", self.cable_velocity_factor, 0.1, 1)
        if self.rcs_dbsm is not None:
            checks.real("the reflector's rcs_dbsm", self.rcs_dbsm, -200, 200)
        checks.real("max_error_db", self.max_error_db, -100, 0)
        checks.whole("bursts", self.bursts, 1, 1000)

    @property
    def place(self) -> tuple[float, float]:
        """Range and angle. A cable through a splitter acts as a reflector straight ahead."""
        if self.cable_length_m is not None:
            return self.cable_length_m / self.cable_velocity_factor / 2, 0.0
        if self.range_m is None:
            raise InputError("calibration needs a reference: a reflector's range_m, or cable_length_m")
        return self.range_m, self.angle_deg

    @property
    def delay_s(self) -> float:
        return 2 * self.place[0] / SPEED_OF_LIGHT_MPS
