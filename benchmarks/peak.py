"""The peak-limited design against the constant-modulus error-rate design, on 52 of 64 subcarriers."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from benchmarks.common import Cases, in_turns, timed
from gr_slpisac.design import Problem, SolverOptions, design_frames
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform.constellation import constellations_of, draw_symbols

_DRAWS = 64
_TAPS = 4
_TONES = np.fft.fftfreq(64, 1 / 64)
_ACTIVE = (np.abs(_TONES) <= 26) & (_TONES != 0)
# Antennas, users, QAM's order or 0, and the SNR of isotropic radiation in dB.
_LINKS = ((6, 4, 0, 13), (6, 4, 16, 20), (4, 2, 16, 20), (2, 1, 16, 22))
# The constant modulus has the radio scenarios' settings, with which it is fastest.
_CONTENDERS = {
    "constant modulus": SolverOptions(objective="error-rate", isl_db=-40, leakage_db=-25),
    "peak-limited": SolverOptions(objective="error-rate", envelope="peak-limited"),
}
# They have no radar, and are not timed.
_RIVALS = {
    "clipped zero forcing": SolverOptions("clipped-zero-forcing", objective="error-rate"),
    "the same, with no limit": SolverOptions("clipped-zero-forcing", objective="error-rate", papr_db=math.inf),
}


def _problem(antennas: int, users: int, qam_order: int, snr_db: float) -> Problem:
    """Frames of 16 OFDM symbols, each with its own Rayleigh channel."""
    rng = np.random.default_rng(0)
    taps = complex_noise(rng, (_DRAWS, _TAPS, users, antennas)) / np.sqrt(_TAPS)
    symbols = draw_symbols(rng, constellations_of(4, qam_order, users), (_DRAWS, 16, len(_ACTIVE), users))
    noise_power_w = 10 / _ACTIVE.sum() * 10 ** (-snr_db / 10)
    channel = np.fft.fft(taps, len(_ACTIVE), axis=1)
    return Problem(channel, symbols, noise_power_w=noise_power_w, qam_order=qam_order, active=_ACTIVE)


def _seconds_per_frame(problems: list[Problem], options: SolverOptions) -> float:
    return timed(lambda: [design_frames(problem, options) for problem in problems]) / _DRAWS


def run(cases: Cases) -> Iterator[str]:
    for antennas, users, qam_order, snr_db in _LINKS:
        problem = _problem(antennas, users, qam_order, snr_db)
        yield f"{antennas} x {users}, {f'{qam_order}-QAM' if qam_order else 'QPSK'}:"
        for name, options in (_CONTENDERS | _RIVALS).items():
            reports = design_frames(problem, options).reports
            iterations = np.mean([report.iterations for report in reports])
            user_snr_db = np.median([report.user_snr_db for report in reports])
            peak_db = np.median([report.peak_db for report in reports])
            yield f"  {name}: {iterations:.0f} iterations, SNR {user_snr_db:.1f} dB, peak {peak_db:.1f} dB"
        apart = [problem.select(slice(frame, frame + 1)) for frame in range(_DRAWS)]
        for label, problems in (("in a batch", [problem]), ("one to a call", apart)):
            timers = {name: functools.partial(_seconds_per_frame, problems, own) for name, own in _CONTENDERS.items()}
            constant_s, limited_s = in_turns(timers, rounds=9).values()
            ratio = constant_s / limited_s
            yield f"  {label}: {1e3 * limited_s:.2f} ms against {1e3 * constant_s:.2f} ms, {ratio:.1f}x"
