"""The settings of USRPs, and of the emulated radio that stands in for them."""

from dataclasses import dataclass

from gr_slpisac import checks
from gr_slpisac.errors import InputError
from gr_slpisac.scenario.radio_models import RADIO_MODELS, RadioModel
from gr_slpisac.waveform import SPEED_OF_LIGHT_MPS, FrameConfig

MODES = ("burst", "continuous")
_LEAD_LIMITS_S = (1e-3, 2.0)
_COAX_VELOCITY_FACTOR = 0.66


@dataclass(frozen=True)
class RadioSettings:
    """The settings of the base station's USRP, of each user's own radio, and of the emulated radio.

    The `emulated_` ones are what the emulated radio adds to the scenario's impairments, and where its users listen.
    Gains start at their lowest.

    Attributes:
        device: UHD's device arguments; nothing is opened while it is empty. The model's transport setting is added,
            unless they have their own.
        subdev: Each board's subdevice specification; empty keeps UHD's.
        tx_channels: The device's channel for each transmit antenna; empty means 0, 1, 2 and so on.
        rx_channels: The same for each receive antenna.
        tx_antenna: The antenna port of the transmit channels.
        rx_antenna: The antenna port of the receive channels.
        clock_source: UHD's source of the 10 MHz reference. Several boards cannot use "internal".
        time_source: UHD's source of the PPS. Several boards cannot use "internal".
        tx_gain_db: The gain of every transmit channel, in dB.
        rx_gain_db: The gain of every receive channel, in dB.
        mode: "burst" for one padded frame in each period, or "continuous" for frames end to end.
        burst_period_s: Seconds from one burst's start to the next's, in burst mode.
        lead_s: Bursts are handed to the device this many seconds ahead, from 0.001 to 2.
        pad_samples: Samples of silence before and after each burst, in burst mode.
        calibration: A calibration file; empty for none.
        user_device: UHD's device arguments for a user's own radio.
        user_subdev: That radio's subdevice specification.
        user_antenna: That radio's antenna port.
        user_gain_db: That radio's receive gain, in dB.
        emulated_loop_delay_samples: The emulated delay through the transmit and receive chains, in samples.
        emulated_boards: The emulated device's number of motherboards.
        emulated_air: The ZeroMQ endpoint at which emulated users listen.
        model: "b210", "n310", "x310" or "x410", or empty. That USRP's limits then hold on the emulated radio too, and a
            gain that the base station is not granted is refused.
        confirm_frequency: If true, a scenario's own carrier is not enough to open a real radio.
        adapt_lead: If true, the lead shrinks from `lead_s` while no burst is late, so that users' CSI is younger on the
            air.
        emulated_real_time: If true, the emulated radio's clock waits for nobody, and its echoes, and a stand-in user's
            reports and samples, are prepared ones.
        user_channels: A spare receive channel of the base station's own device for each user, in place of a radio of
            its own. `user_antenna` and `user_gain_db` then hold for these channels.
        emulated_real_users: With `emulated_real_time`, the first so many users are real ones: each listens at
            `emulated_air` in a process of its own, and decodes. The others are stand-ins.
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
    user_channels: tuple[int, ...] = ()
    emulated_real_users: int = 0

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
        checks.store(self, emulated_real_users=checks.whole("emulated_real_users", self.emulated_real_users))
        for name in ("tx_gain_db", "rx_gain_db", "user_gain_db"):
            checks.real(name, getattr(self, name), -50, 120)
        for name in ("tx_channels", "rx_channels", "user_channels"):
            channels = tuple(checks.whole(name, channel, 0, 1023) for channel in getattr(self, name))
            if len(set(channels)) < len(channels):
                raise InputError(f"{name} names a channel twice: {list(channels)}")
            checks.store(self, **{name: channels})

    @property
    def limits(self) -> RadioModel:
        """What `model` accepts; without a model, nearly anything."""
        return RADIO_MODELS[self.model]

    def channels(self, side: str, count: int) -> tuple[int, ...]:
        """The device's channel for each antenna of one side.

        Args:
            side: "tx" or "rx".
            count: The number of antennas on that side.
        """
        given = getattr(self, f"{side}_channels")
        if given and len(given) != count:
            raise InputError(f"{side}_channels has {len(given)} entries for {count} antennas")
        return given or tuple(range(count))

    def channel_map(self, config: FrameConfig) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The device's channel for each transmit antenna, and for each receive antenna.

        Args:
            config: Gives the numbers of antennas.
        """
        return self.channels("tx", config.num_antennas), self.channels("rx", config.num_rx_antennas)

    def receive_channels(self, config: FrameConfig) -> tuple[int, ...]:
        """All the channels on which the base station's device receives: the radar's, and then `user_channels`.

        Args:
            config: Gives the numbers of antennas and users.
        """
        radar = self.channels("rx", config.num_rx_antennas)
        if self.user_channels and len(self.user_channels) != config.num_users:
            raise InputError(f"user_channels has {len(self.user_channels)} entries for {config.num_users} users")
        for channel in self.user_channels:
            if channel in radar:
                raise InputError(f"user_channels has channel {channel}, which is one of the radar's: {list(radar)}")
        return radar + self.user_channels

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse more real users than the frame has.

        Args:
            config: Gives the number of users.
        """
        if self.emulated_real_users > config.num_users:
            raise InputError(f"emulated_real_users is {self.emulated_real_users}, but num_users is {config.num_users}")

    def is_stand_in(self, user: int) -> bool:
        """Whether, on the emulated radio, this user's reports and samples are prepared ones.

        Args:
            user: Its index, from 0.
        """
        return self.emulated_real_time and (user >= self.emulated_real_users or bool(self.user_channels))

    def stand_in_users(self, config: FrameConfig) -> range:
        """The indices of all such users. Those before them are real.

        Args:
            config: Gives the number of users.
        """
        users = range(config.num_users)
        return users[sum(not self.is_stand_in(user) for user in users) :]

    def check_users_have_radios(self) -> None:
        """Refuse to run a user apart from the base station, whose own channels it listens on."""
        if self.user_channels:
            raise InputError(
                "the users are on the base station's own user_channels, so it runs them itself; "
                "for users with radios of their own, set radio.user_channels = []"
            )


@dataclass(frozen=True)
class CalibrationSetup:
    """What calibration measures against: a reflector at a known place, or a cable from all ports to all.

    Attributes:
        range_m: The reflector's range, in metres. Give this or `cable_length_m`, not both.
        angle_deg: The reflector's angle, in degrees from broadside.
        cable_length_m: The cable's length from the transmit to the receive ports, in metres.
        cable_velocity_factor: The speed in the cable, as a fraction of the speed of light.
        bursts: Probe bursts to average.
        at_start: If true, the base station calibrates before every run, unless it is given a file.
        subtract_room: If true, the room is measured without the reflector too. With None only the emulated radio does
            that, since elsewhere somebody must carry it.
        rcs_dbsm: The emulated reflector's RCS, in dBsm. None picks one for an SNR of 30 dB.
        max_error_db: A fit whose chains are less certain than this, in dB, is refused.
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
        """The round-trip delay to the reflector, or the delay through the cable, in seconds."""
        return 2 * self.place[0] / SPEED_OF_LIGHT_MPS

    def place_in_words(self, config: FrameConfig) -> str:
        """The reflector's place, so that there is no doubt of the side.

        Args:
            config: Gives the transmit array.
        """
        range_m, angle_deg = self.place
        if not angle_deg:
            direction = "straight ahead"
        elif config.tx_array.spacing_wavelengths:
            end = "antenna 0's end" if angle_deg > 0 else "the last antenna's end"
            direction = f"{abs(angle_deg):g} degrees from straight ahead toward {end}"
        else:
            direction = f"at {angle_deg:+g} degrees"
        return f"{range_m:g} m away, {direction}"
