"""What a clean zone costs in the kernel, against one flat look on the same problem."""

import functools
from collections.abc import Iterator

from benchmarks.common import Cases, in_turns, timed
from gr_slpisac.design import SolverOptions, alm
from gr_slpisac.design.solver import make_task
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.scenario import Scenario

_FRAMES, _ZONE_BINS = 100, 3
_SETTING = {"frame.num_carriers": 64, "frame.tx_power_w": 20, "goal.illumination_w": 16, "goal.snr_target_db": 6}


def run(cases: Cases) -> Iterator[str]:
    scenario = Scenario().changed(_SETTING | {"fading.distances_m": [35, 50, 65, 80], "fading.hold_frames": 0})
    for seed in range(4):
        flat, options = draw_problem(scenario, seed, _FRAMES), SolverOptions(isl_db=-50, zone_db=-66)
        kernels = {}
        for name, problem in (("flat", flat), ("zone", flat.replace(zone_bins=_ZONE_BINS))):
            task = make_task(problem, options)
            kernels[name] = functools.partial(
                task.backend.run, task.constraints, alm.direct_jobs(task), alm.direct_rule(task)
            )
        seconds = in_turns({name: functools.partial(timed, kernel) for name, kernel in kernels.items()})
        flat_results, zone_results = (kernel() for kernel in kernels.values())
        yield (
            f"draw {seed}: a zone of {_ZONE_BINS} bins takes {1e3 * seconds['zone'] / _FRAMES:.2f} ms a frame, "
            f"{seconds['zone'] / seconds['flat']:.1f}x a flat look; {zone_results.evaluations.mean():.0f} evaluations "
            f"against {flat_results.evaluations.mean():.0f}; {zone_results.done.mean():.1%} of the symbols done"
        )
