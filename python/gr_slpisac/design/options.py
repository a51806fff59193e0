"""What a design is asked to achieve, and how the solver goes about it."""

from dataclasses import dataclass

from gr_slpisac import checks, limits

METHODS = ("alm-rcg", "alm-heavy-ball", "mm-admm", "comm-only", "zadoff-chu", "zero-forcing")
BACKENDS = ("auto", "native", "numpy")
PRIORITIES = ("communication", "sensing")
LARGEST_DB = 300


@dataclass(frozen=True)
class DesignGoal:
    """What a stream of frames must give its users and its radar. The defaults are the paper's."""

    snr_target_db: float = 10.0
    noise_power_w: float = 1e-10
    illumination_w: float = 8.0
    look_angle_deg: float = 10.0

    def __post_init__(self) -> None:
        checks.store(
            self,
            snr_target_db=checks.real("snr_target_db", self.snr_target_db, -LARGEST_DB, LARGEST_DB),
            noise_power_w=checks.real("noise_power_w", self.noise_power_w, positive=True),
            illumination_w=checks.real("illumination_w", self.illumination_w, low=0),
            look_angle_deg=checks.real("look_angle_deg", self.look_angle_deg, -90, 90),
        )


@dataclass(frozen=True)
class SolverOptions:
    """How to solve.

    `isl_db` is the normalised ISL at which the solver may stop, and `leakage_db` the most power that unused
    subcarriers may carry, relative to all. `priority` says what holds when margins and ISL conflict.
    `deadline_s` bounds the time spent on each frame; with it, results depend on the machine's speed.
    """

    method: str = "alm-rcg"
    backend: str = "auto"
    priority: str = "communication"
    isl_db: float = -100.0
    leakage_db: float = -60.0
    threads: int = 1
    deadline_s: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        checks.one_of("backend", self.backend, BACKENDS)
        checks.one_of("priority", self.priority, PRIORITIES)
        checks.store(
            self,
            isl_db=checks.real("isl_db", self.isl_db, -LARGEST_DB, 0),
            leakage_db=checks.real("leakage_db", self.leakage_db, -LARGEST_DB, 0),
            threads=checks.whole("threads", self.threads, 1, limits.MAX_THREADS),
        )
        if self.deadline_s is not None:
            checks.store(self, deadline_s=checks.real("deadline_s", self.deadline_s, positive=True))
