"""A long run of the full link flowgraph, while parameters change and users come and go."""

import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import Block
from gr_slpisac.blocks.core.supervision import running
from gr_slpisac.flowgraphs.loopback import Loopback
from gr_slpisac.scenario import Scenario
from gr_slpisac.sim.noise import generator

# Caches and buffers fill during this first share of the run.
_WARM_UP_SHARE = 0.2
_FLAT_MB = 20.0
# A user's leaving and its return each cut a frame, and its receiver must settle again.
_FRAMES_CUT_PER_ABSENCE = 3


class _Switch(Block):
    """A user's radio that can be switched off."""

    def __init__(self) -> None:
        super().__init__("Switch", [np.complex64], [np.complex64])
        self.is_on = True
        self.on_reset()

    def on_reset(self) -> None:
        self.samples_off = self.absences = 0

    def toggle(self) -> None:
        self.absences += self.is_on
        self.is_on = not self.is_on

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        count, is_on = min(len(inputs[0]), len(outputs[0])), self.is_on
        outputs[0][:count] = inputs[0][:count] if is_on else 0
        self.samples_off += 0 if is_on else count
        self.consume(0, count)
        return count


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


class Soak(Loopback):
    def __init__(self, scenario: Scenario) -> None:
        self._switches = [_Switch() for _ in range(scenario.frame.num_users)]
        super().__init__(scenario)

    def user_stream(self, user: int) -> Any:
        self.connect(super().user_stream(user), self._switches[user])
        return self._switches[user]

    def _disturb(self, rng: np.random.Generator) -> None:
        goal, sector_deg = self.scenario.goal, self.scenario.frame.tx_array.sector_deg
        self.precoder.look_angle_deg = np.clip(np.add(goal.look_angle_deg, rng.uniform(-10, 10)), *sector_deg)
        self.precoder.snr_target_db = np.subtract(goal.snr_target_db, rng.uniform(0, 2))
        self.precoder.illumination_w = goal.illumination_w * rng.uniform(0.7, 1)
        self._switches[rng.integers(len(self._switches))].toggle()

    def soak(self, show_progress: Callable[[int], None] = lambda frames: None) -> dict[str, Any]:
        """Run to the end. `passed` says that memory stayed flat and that every frame is accounted for."""
        scenario, rng = self.scenario, generator(self.scenario.seed, "soak")
        period, changes, memory_mb = 2 * scenario.link.stale_frames, 0, []
        with running(self) as ended:
            while not ended.wait(0.05):
                done = self.precoder.frames_done
                show_progress(done)
                if done >= (changes + 1) * period:
                    changes += 1
                    self._disturb(rng)
                    memory_mb += [resident_mb()] * (done >= _WARM_UP_SHARE * scenario.frames)
        result = self.summary()
        for user, switch in zip(result["users"], self._switches, strict=True):
            user["frames_away"] = round(switch.samples_off / scenario.frame.frame_length)
            missing = scenario.frames - user["frames"] - user["frames_away"]
            user["frames_cut"], user["absences"] = missing, switch.absences
        quarter = max(len(memory_mb) // 4, 1)
        early_mb, late_mb = (
            float(np.median(part or [resident_mb()])) for part in (memory_mb[:quarter], memory_mb[-quarter:])
        )
        is_accounted = result["frames"] == self.detector.frames_done == scenario.frames and all(
            abs(user["frames_cut"]) <= _FRAMES_CUT_PER_ABSENCE * user["absences"] for user in result["users"]
        )
        return {
            **result,
            "frames_sensed": self.detector.frames_done,
            "frames_accounted_for": is_accounted,
            "changes": changes,
            "memory_early_mb": early_mb,
            "memory_late_mb": late_mb,
            "passed": is_accounted and late_mb - early_mb < _FLAT_MB and not result["packets_corrupt"],
        }
