"""The readable back end of the peak-limited design, in double precision. kernel/src/peak is its twin."""

import math
import time
from collections.abc import Callable

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.peak.jobs import PeakJobs, PeakResults, PeakRule
from gr_slpisac.design.peak.oversampling import CLIPPED, Clipper, Oversampler
from gr_slpisac.design.peak.projection import Parts, Projection, gain_step, share_within_power
from gr_slpisac.design.peak.zone import Zone

# Keeps a frame that is scaled to a limit under it, whatever single precision makes of it.
ROUNDING_ROOM = 1 - 2e-5
# The users give up at most this share of their power in one iteration.
MOST_YIELD = 0.2


def run(jobs: PeakJobs, rule: PeakRule, check: Callable[[], None]) -> PeakResults:
    """`check` is called often, and may raise to end the work."""
    designs = [_FrameDesign(jobs, frame, rule).run(check) for frame in range(len(jobs.symbols))]
    samples, iterations, is_cut_short = zip(*designs, strict=True)
    return PeakResults(np.array(samples), np.array(iterations), np.array(is_cut_short))


class _FrameDesign:
    """ADMM between the projection and the clipper. It ends on the projection, so the beams are exact."""

    def __init__(self, jobs: PeakJobs, frame: int, rule: PeakRule) -> None:
        self._jobs = jobs
        self._frame = frame
        self._rule = rule
        self._give_up_s = time.perf_counter() + rule.seconds
        self._projection = Projection(jobs, frame, rule)
        self._oversampler = Oversampler(jobs.active)
        self._zone = jobs.zone and Zone(jobs.zone, self._projection, rule)
        self._is_idle = not jobs.users.amplitudes[self._projection.channel].any()
        # The share of the full power that the frame may have.
        self._power = rule.first_power

    def run(self, check: Callable[[], None]) -> tuple[Array, int, bool]:
        """The (symbols, carriers, antennas) samples, the iterations, and whether they ran out."""
        rule = self._rule
        clipper = Clipper(self._oversampler, rule)
        parts = self._closed_form()
        iteration = 1
        while True:
            check()
            is_last = iteration >= rule.max_iterations or time.perf_counter() > self._give_up_s
            target = parts.spectrum
            if math.isfinite(rule.peak_limit):
                target = clipper.step(target)
            if is_last or self._is_judged(iteration):
                candidate, beams = self._candidate(parts)
                # At the last, the beams give up all that they have over the promise.
                headroom = rule.beam_headroom
                if is_last:
                    headroom = max(headroom, (self._projection.sent_beam / rule.promised_beam) ** 2)
                excess = self._excess(candidate.spectrum, headroom)
                is_cut_short = not excess <= rule.beam_headroom
                if excess <= headroom:
                    return self._samples(candidate.spectrum / math.sqrt(excess)), iteration, is_cut_short
                if is_last or not math.isfinite(excess):
                    spectrum = self._given_way(candidate, beams, headroom)
                    return self._samples(spectrum / math.sqrt(self._excess(spectrum))), iteration, True
                if iteration >= rule.patience:
                    self._give_up_some(excess, iteration)
            point = self._next_point(parts.spectrum, target)
            parts = self._projection.project(point, self._power, rule.beam_rate)
            iteration += 1

    def _give_up_some(self, excess: float, iteration: int) -> None:
        """A frame that is slow to fit costs the users some gain, and in the end some accuracy."""
        if self._projection.is_gain_held:
            if iteration % self._rule.softening_period == 0:
                self._projection.soften()
            return
        share = min(max(1 - excess**-self._rule.yielding, self._rule.least_yield), MOST_YIELD)
        # Only the users' part of the power can be given up.
        self._power *= 1 - share * min(max(self._projection.slope, 0), 1)

    def _closed_form(self) -> Parts:
        tones, _, antennas = self._projection.rows.shape
        start = np.zeros((tones, antennas, self._jobs.symbols.shape[1]), complex)
        if self._is_idle and self._jobs.scatter is not None:
            start += self._jobs.scatter[self._frame].transpose(1, 2, 0)
        for _ in range(self._rule.opening_sweeps):
            parts = self._projection.project(start, self._power, 1.0)
        self._projection.hold_gain()
        return parts

    def _next_point(self, spectrum: Array, target: Array) -> Array:
        # Where nobody is served, nobody has a better use for the power.
        thrift = 0.0 if self._is_idle else self._rule.thrift
        if not self._zone:
            return target / (1 + thrift)
        inertia = self._rule.zone_inertia
        return (target + inertia * spectrum) / (1 + inertia + thrift) - self._zone.pull(spectrum)

    def _is_judged(self, iteration: int) -> bool:
        waited = iteration - self._rule.zone_iterations
        return not self._zone or (waited >= 0 and waited % self._rule.zone_period == 0)

    def _candidate(self, parts: Parts) -> tuple[Parts, Array]:
        """The frame as it would be sent, and what its looks get."""
        if not self._zone:
            return parts, self._projection.beams
        cleared, beams = self._zone.cleared(parts)
        step = gain_step(cleared, self._power * self._projection.full_energy)
        return Parts(step * cleared.data, cleared.rest), beams

    def _excess(self, spectrum: Array, enough: float = math.inf) -> float:
        """What the frame's power must be divided by, to fit both limits and touch one.

        The rest is skipped if the clipped instants alone show an excess over `enough`.
        """
        coarse = self._oversampler.peak(spectrum, CLIPPED) / self._rule.peak_limit / ROUNDING_ROOM
        if coarse > enough:
            return coarse
        power = squared_magnitude(spectrum).sum() / self._projection.full_energy
        return max(power, self._oversampler.peak(spectrum) / self._rule.peak_limit, 1e-30) / ROUNDING_ROOM

    def _given_way(self, parts: Parts, beams: Array, headroom: float) -> Array:
        """A spectrum with the same beam amplitude that fits at once, if its power is divided by `headroom`.

        First all users give up gain. An OFDM symbol that still does not fit moves toward its beams alone. If not
        even those fit, it carries no data, and its beams take a chirp's phases.
        """
        _, highest = self._shares_that_fit(parts.data, parts.rest, headroom)
        share = highest.min(where=highest >= self._rule.least_gain_share, initial=1)
        spectrum = parts.rest + share * parts.data

        precoder = self._jobs.beams.precoder
        beams_alone = precoder @ beams
        fits, highest = self._shares_that_fit(spectrum - beams_alone, beams_alone, headroom)
        chirp = precoder @ (self._projection.sent_beam * self._jobs.beams.chirp[..., None])
        return np.where(fits, beams_alone + highest * (spectrum - beams_alone), chirp)

    def _shares_that_fit(self, step: Array, anchor: Array, headroom: float) -> tuple[Array, Array]:
        """(symbols,) each: whether anchor + t step fits for some t from 0 to 1, and the largest such t, or else 0."""
        room = headroom * ROUNDING_ROOM**2
        # Without a limit, no sample can have more than all the energy.
        limit = room * min(self._rule.peak_limit, self._projection.full_energy)
        lowest, highest = self._oversampler.shares_under(limit, step, anchor)
        highest = np.minimum(highest, share_within_power(step, anchor, room * self._projection.full_energy))
        fits = lowest <= highest
        return fits, np.where(fits, highest, 0)

    def _samples(self, spectrum: Array) -> Array:
        return self._oversampler.signal(spectrum, slice(1))[0].transpose(2, 0, 1)
