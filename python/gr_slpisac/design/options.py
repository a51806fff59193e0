"""What a design is asked to achieve, and how the solver goes about it."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gr_slpisac import checks, limits
from gr_slpisac.design.own_method import name_of, names_code
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

METHODS = (
    "alm-rcg",
    "alm-heavy-ball",
    "mm-admm",
    "comm-only",
    "zadoff-chu",
    "zero-forcing",
    "rzf-radar",
    "clipped-zero-forcing",
)
OBJECTIVES = ("margin", "error-rate")
ENVELOPES = ("constant-modulus", "peak-limited")
BACKENDS = ("auto", "native", "numpy")
PRIORITIES = ("communication", "sensing")
LARGEST_DB = 300
PER_USER = ("snr_target_db", "noise_power_w", "channel_error_db")
# A window of the radar's mixes each range bin with this many to either side.
WINDOW_REACH_BINS = {"none": 0, "hann": 1, "hamming": 1, "blackmanharris": 3}


@dataclass(frozen=True)
class DesignGoal:
    """What a stream of frames must give its users and its radar. The defaults are the paper's.

    Attributes:
        snr_target_db: Sets the constructive-interference margin. One for all users, or (users,).
        noise_power_w: At each user, on one subcarrier. One for all, or (users,).
        illumination_w: The least power toward each look, per OFDM symbol.
        look_angle_deg: One look, or (looks,).
        channel_error_db: The error of the CSI, relative to the channel. One for all, (users,), or None.
        zone_m: If not 0, the radar gets a clean zone in place of a low ISL: no sidelobes within this far of an echo.
        sector_deg: The (lowest, highest) angles of the echoes that the zone holds for.
        zone_window: The map's window, which the zone allows for: by default a scenario's own, and elsewhere Hann.
        scan_deg: Angles that the last look takes in turn, one in each frame.
    """

    snr_target_db: float | tuple[float, ...] = 10.0
    noise_power_w: float | tuple[float, ...] = 1e-10
    illumination_w: float = 8.0
    look_angle_deg: float | tuple[float, ...] = 10.0
    channel_error_db: float | tuple[float, ...] | None = None
    zone_m: float = 0.0
    sector_deg: tuple[float, float] = (-90.0, 90.0)
    zone_window: str | None = None
    scan_deg: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        each = functools.partial(checks.one_or_each, checks.real)
        checks.store(
            self,
            snr_target_db=each("snr_target_db", self.snr_target_db, -LARGEST_DB, LARGEST_DB),
            noise_power_w=each("noise_power_w", self.noise_power_w, positive=True),
            illumination_w=checks.real("illumination_w", self.illumination_w, low=0),
            look_angle_deg=each("look_angle_deg", self.look_angle_deg, -90, 90),
            zone_m=checks.real("zone_m", self.zone_m, low=0),
            sector_deg=check_sector(self.sector_deg),
            scan_deg=tuple(checks.real("scan_deg", angle, -90, 90) for angle in np.ravel(self.scan_deg).tolist()),
        )
        checks.whole("the number of looks", len(self.looks_deg), high=limits.MAX_LOOKS)
        checks.one_of("zone_window", self.zone_window or "hann", WINDOW_REACH_BINS)
        if self.channel_error_db is not None:
            checks.store(
                self, channel_error_db=each("channel_error_db", self.channel_error_db, -LARGEST_DB, LARGEST_DB)
            )

    @property
    def looks_deg(self) -> tuple[float, ...]:
        return self.look_angle_deg if isinstance(self.look_angle_deg, tuple) else (self.look_angle_deg,)

    def zone_bins(self, config: FrameConfig) -> float | None:
        """The zone in range bins, with what the window needs beyond it; None without a zone.

        Args:
            config: The frame, which sets the size of a bin.
        """
        if not self.zone_m:
            return None
        return self.zone_m / config.range_bin_m + window_reach_bins(config, self.zone_window or "hann")

    def at_frame(self, frame: int) -> "DesignGoal":
        """The goal of one frame of a scan.

        Args:
            frame: Counted from 0.
        """
        if not self.scan_deg:
            return self
        looks_deg = (*self.looks_deg[:-1], self.scan_deg[frame % len(self.scan_deg)])
        return dataclasses.replace(self, look_angle_deg=looks_deg if len(looks_deg) > 1 else looks_deg[0], scan_deg=())

    def check_frame(self, config: FrameConfig) -> None:
        """Refuse a goal that does not suit these frames.

        Args:
            config: The frame.
        """
        check_illumination(self.illumination_w, config.num_antennas, config.tx_power_w)
        for name in PER_USER:
            checks.for_each(name, getattr(self, name), config.num_users)
        for angle_deg in (*self.looks_deg, *self.scan_deg):
            config.tx_array.check_angle("look_angle_deg", angle_deg)
        if (self.zone_bins(config) or 0) > config.num_carriers / 2:
            longest_m = config.num_carriers / 2 * config.range_bin_m
            raise InputError(
                f"zone_m is {self.zone_m:g}; with its window it must be under {longest_m:.4g}, half the map"
            )


def window_reach_bins(config: FrameConfig, window: str) -> float:
    """How many range bins of a zone this window uses up. Guard bands widen it."""
    span = int(np.ptp(config.carrier_indices[config.active])) + 1
    return WINDOW_REACH_BINS[window] * config.num_carriers / span


def check_sector(sector_deg: Any) -> tuple[float, float]:
    sector = checks.one_or_each(checks.real, "sector_deg", sector_deg, -90, 90)
    if np.shape(sector) != (2,) or sector[0] > sector[1]:
        raise InputError(f"sector_deg must be a pair (lowest, highest), not {sector!r}")
    return sector


def check_illumination(illumination_w: float, num_antennas: int, tx_power_w: float) -> float:
    """Refuse an illumination that not even a single beam gives."""
    value = checks.real("illumination_w", illumination_w, low=0)
    if value > num_antennas * tx_power_w:
        raise InputError(
            f"illumination_w is {value:g}, but {num_antennas} antennas with tx_power_w {tx_power_w:g} "
            f"give at most {num_antennas * tx_power_w:g}"
        )
    return value


@dataclass(frozen=True)
class SolverOptions:
    """How to solve.

    Attributes:
        method: One of `METHODS`; or your own function, itself or as "module:function" or "file.py:function". It
            takes one frame's `Problem`, and returns (symbols, carriers, antennas) time-domain samples at any scale.
        backend: "native", the compiled kernel; "numpy"; or "auto".
        priority: What holds when margins and ISL conflict: "communication" or "sensing".
        isl_db: The normalised ISL at which the solver may stop.
        leakage_db: The most power that guard subcarriers may carry, relative to all.
        threads: The solver's own.
        deadline_s: Bounds the time for each frame. With it, results depend on the machine's speed.
        objective: "margin", the paper's problem; or "error-rate", where the radar's needs are constraints and the
            users get the lowest expected error rate that is left.
        evaluations: Bounds the work on each OFDM symbol, repeatably.
        zone_db: Takes the place of `isl_db` in a problem with a zone.
        amplifier_peak_db: Scales each frame until its peak after interpolation is this far above the nominal sample
            power, so that methods can be compared through one amplifier.
        envelope: "constant-modulus", the paper's; or "peak-limited", which limits the peak after interpolation
            instead, and has exactly flat beams and empty guard bands. A baseline is only judged by it.
        papr_db: The limit of the peak-limited envelope, over the nominal sample power. Infinity gives a closed form.
            "clipped-zero-forcing" keeps to it under either envelope.
    """

    method: Any = "alm-rcg"
    backend: str = "auto"
    priority: str = "communication"
    isl_db: float = -100.0
    leakage_db: float = -60.0
    threads: int = 1
    deadline_s: float | None = None
    objective: str = "margin"
    evaluations: int | None = None
    zone_db: float = -60.0
    amplifier_peak_db: float | None = None
    envelope: str = "constant-modulus"
    papr_db: float = field(default=5.0, metadata={"may_be_infinite": True})

    def __post_init__(self) -> None:
        if callable(self.method):
            checks.store(self, method=name_of(self.method))
        elif not names_code(self.method):
            checks.one_of("method", self.method, METHODS)
        checks.one_of("backend", self.backend, BACKENDS)
        checks.one_of("priority", self.priority, PRIORITIES)
        checks.one_of("objective", self.objective, OBJECTIVES)
        checks.one_of("envelope", self.envelope, ENVELOPES)
        is_unlimited = isinstance(self.papr_db, float) and self.papr_db == math.inf
        checks.store(
            self,
            papr_db=math.inf if is_unlimited else checks.real("papr_db", self.papr_db, 0, LARGEST_DB),
            zone_db=checks.real("zone_db", self.zone_db, -110, 0),
            isl_db=checks.real("isl_db", self.isl_db, -LARGEST_DB, 0),
            leakage_db=checks.real("leakage_db", self.leakage_db, -LARGEST_DB, 0),
            threads=checks.whole("threads", self.threads, 1, limits.MAX_THREADS),
        )
        if self.deadline_s is not None:
            checks.store(self, deadline_s=checks.real("deadline_s", self.deadline_s, positive=True))
        if self.evaluations is not None:
            checks.store(self, evaluations=checks.whole("evaluations", self.evaluations, 1, 2**30))
        if self.amplifier_peak_db is not None:
            checks.store(self, amplifier_peak_db=checks.real("amplifier_peak_db", self.amplifier_peak_db, -40, 40))

    @property
    def limits_peak(self) -> bool:
        """Whether frames come from the peak-limited design, and neither from the paper's nor from a baseline."""
        return self.envelope == "peak-limited" and self.method.startswith("alm-")
