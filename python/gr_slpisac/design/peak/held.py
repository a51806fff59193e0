"""The peak-limited design's jobs for frame after frame, when only the channel and the symbols change."""

from dataclasses import replace

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.design.frame_task import FrameTask
from gr_slpisac.design.peak.frames import Outcome, Prepared, prepare, run_backend, scatter_of
from gr_slpisac.design.peak.jobs import PeakJobs, Users
from gr_slpisac.design.peak.radar_terms import zone_terms
from gr_slpisac.design.peak.rule import tuning_for
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.scaling import Constraints, row_norms, scale_problem

# The channel ages while a frame is designed, so the users yield sooner than usual. With 64- and 256-QAM this saves 30%
# of the iterations, and costs about 0.1 dB.
_PATIENCE = 10
# This saves half of them, and costs about 0.4 dB,
_SHORT_PATIENCE = 5
# which users do not feel whose margins under zero forcing would be so many deviations of their noise.
_AMPLE_MARGIN = 7.0


class HeldJobs:
    """The users' shares, the beams and the rule are those of the first task. Each user's rows follow its channel.

    Args:
        task: Of one frame.
    """

    def __init__(self, task: FrameTask) -> None:
        self._task = task
        self._tuning = tuning_for(task.problem)
        self._prepared = self._prepare(task)
        self._tones = np.flatnonzero(task.constraints.active)
        self._norms = row_norms(task.problem.channels.take(self._tones, axis=1))
        self._serves_nobody = not task.problem.served_mask.any()
        self._serves_every_row = bool(self._prepared.jobs.users.amplitudes.all())

    def _prepare(self, task: FrameTask) -> Prepared:
        prepared = prepare(task, self._tuning)
        if prepared.jobs.zone:
            # A zone needs its iterations to clear.
            return prepared
        patience = _SHORT_PATIENCE if prepared.margins.min() > _AMPLE_MARGIN else _PATIENCE
        return replace(prepared, rule=replace(prepared.rule, patience=patience))

    def run(self, problem: Problem) -> Outcome:
        """Design the frame of a problem that differs from the first only in its channel and its symbols."""
        jobs = self._held_jobs(problem)
        if jobs is None:
            # Who is given up, and on which tones, must be decided on the channel itself.
            task = self._task_for(problem, scale_problem(problem, self._task.options))
            prepared = self._prepare(task)
        else:
            task = self._task_for(problem, self._task.constraints)
            prepared = replace(self._prepared, jobs=jobs)
        return Outcome(task, prepared, run_backend(task, prepared))

    def _task_for(self, problem: Problem, constraints: Constraints) -> FrameTask:
        first = self._task
        return FrameTask(problem, constraints, first.options, first.backend, first.cancellation)

    def _held_jobs(self, problem: Problem) -> PeakJobs | None:
        """The first jobs, brought up to this problem; None if they do not suit it."""
        if self._serves_nobody:
            # No channel has a say, and the symbols only seed the frame.
            symbols = np.ascontiguousarray(problem.frames, np.complex64)
            return replace(self._prepared.jobs, symbols=symbols, scatter=scatter_of(problem, len(self._tones)))
        if not self._serves_every_row:
            return None
        channels = problem.channels.take(self._tones, axis=1)
        norms = row_norms(channels)
        return self._jobs(problem, channels, norms) if norms.all() else None

    def _jobs(self, problem: Problem, channels: Array, norms: Array) -> PeakJobs:
        held = self._prepared.jobs
        rows = held.rows.copy()
        np.divide(channels, norms[..., None], out=rows[:, :, : problem.num_users])
        users = self._users(weakening=self._norms / norms)
        zone = zone_terms(problem, self._task.options.zone_db, rows, users.loading) if held.zone else None
        symbols = np.ascontiguousarray(problem.frames, np.complex64)
        return PeakJobs(rows, held.active, symbols, users, held.beams, zone, scatter=None)

    def _users(self, weakening: Array) -> Users:
        """`weakening` is (1, tones, users): each row's first norm over its present one."""
        held = self._prepared.jobs.users
        # A row's loading goes with its noise, and is lowered by a power of its fade.
        loading_exponent = 2 - 2 * self._tuning.fade_exponent
        return Users(
            amplitudes=held.amplitudes * weakening,
            noise=held.noise * weakening**2,
            loading=held.loading * weakening**loading_exponent,
            error_shares=held.error_shares,
            sine=held.sine,
            cosine=held.cosine,
            outer_cell=held.outer_cell,
            unit_distance=held.unit_distance,
        )
