"""What a back end of the peak-limited design is asked, and what it answers.

A frame is one job, since its OFDM symbols share the users' gain and the power. Samples have a nominal power of 1,
rows have norm 1, and "tones" are the active subcarriers, by rising FFT bin.
"""

import math
from dataclasses import dataclass

from gr_slpisac.arrays import Array


@dataclass(frozen=True, eq=False)
class Users:
    """What the users are to receive, for each channel.

    Attributes:
        amplitudes: (channels, tones, users), what a point of modulus 1 should arrive as, at a gain of 1. It and the
            row are zero where a user is not served.
        noise: (channels, tones, users), the noise power on each row, with what the CSI error adds at nominal power.
        loading: (channels, tones, users), how soft each row is: missing it by e costs as much as sending a power
            of |e|^2 / loading.
        error_shares: (channels, users), the share of `noise` that is CSI error.
        sine, cosine, outer_cell, unit_distance: (channels, users), from each user's constellation.
    """

    amplitudes: Array
    noise: Array
    loading: Array
    error_shares: Array
    sine: Array
    cosine: Array
    outer_cell: Array
    unit_distance: Array


@dataclass(frozen=True, eq=False)
class Beams:
    """How to light the looks with nothing else.

    Attributes:
        precoder: (tones, antennas, looks), the weakest spectrum that gives each look a value of 1. It leaves a
            zone clean.
        chirp: (tones, looks), phases with which that spectrum has a low peak.
        chirp_power, chirp_peak: Its mean and its peak sample power then.
        loading: As the users'. It is next to nothing, unless the looks cannot be told apart.
    """

    precoder: Array
    chirp: Array
    chirp_power: float
    chirp_peak: float
    loading: float


@dataclass(frozen=True, eq=False)
class ZoneTerms:
    """A clean zone. With flat beams it is linear in what the looks do not see.

    Attributes:
        lags: (tones, lags), real and orthonormal.
        aside: (tones, directions, antennas), the rows of the sector's directions that are no look's.
        free: (channels, tones, antennas, directions), how to move along each and disturb the rows least.
        inverse_gram: (channels, lags x directions, the same), from one look's sidelobes to the move that clears them.
        overlaps: (looks, looks), what each look's phase times the conjugate of another's must average.
    """

    lags: Array
    aside: Array
    free: Array
    inverse_gram: Array
    overlaps: Array


@dataclass(frozen=True, eq=False)
class PeakJobs:
    """Frames to design.

    Attributes:
        rows: (channels, tones, users + looks, antennas), with one channel for all frames or one for each.
        active: (carriers,).
        symbols: (frames, symbols, carriers, users), complex64.
        users, beams: See their classes.
        zone: None without one.
        scatter: (frames, symbols, tones, antennas), the start of frames that serve nobody; None if there are none.
    """

    rows: Array
    active: Array
    symbols: Array
    users: Users
    beams: Beams
    zone: ZoneTerms | None
    scatter: Array | None


@dataclass(frozen=True)
class PeakRule:
    """How a frame is iterated, and when it stops. The defaults were tuned with `rule.Tuning`, and suit all its cases.

    Attributes:
        peak_limit: The most power that a sample may have after interpolation; may be infinite.
        clip_level: The power at which the oversampled signal is clipped. It is under the limit, so that the
            iteration ends, and peaks between the oversampled instants pass too.
        promised_beam: The amplitude that all looks get on every tone, at least, in the finished frame.
        lowest_beam, highest_beam: Its range before the frame is scaled to fit.
        beam_headroom: A frame is done when it fits if its power is divided by this. `lowest_beam` allows for it.
        first_power: The share of the full power with which a frame begins.
        opening_sweeps: Projections from silence, which give the closed form.
        relaxation: ADMM's over-relaxation, from 1 to 2.
        thrift: What power costs, relative to the distance from the clipped signal.
        beam_rate: The share of the way to their cheapest amplitude that the beams go in an iteration.
        least_slope: Where less than this share of the power grows with the users' gain, their rows are made softer.
        patience: After so many iterations the users give up some of their power, in each further one.
        yielding: They give up this power of the factor by which the peak is over the limit,
        least_yield: and at least this share.
        held_gain_share: Their gain is held at this share of the closed form's,
        softening_period: and from there on their rows are softened instead, after every so many iterations.
        max_iterations, seconds: When either is spent, the users give way at once.
        least_gain_share: They then give up gain, down to this share, before OFDM symbols are cut back singly.
        zone_iterations: A zone is first cleared after so many iterations,
        zone_period: and then after every so many.
        zone_inertia: How far a step keeps to the last spectrum, relative to the clipped one. With less, the zone's
            pull and the clipping together can diverge.
        zone_rate, zone_pull: The step of a zone's multipliers, and the weight of its sidelobes.
        phase_damping: How far the zone's steps on the looks' phases are held back, relative to their curvature.
        zone_tolerance: The mean square of the sidelobes along a lag at which a zone is clear.
    """

    peak_limit: float
    clip_level: float
    promised_beam: float
    lowest_beam: float
    highest_beam: float
    beam_headroom: float
    first_power: float
    relaxation: float
    thrift: float
    beam_rate: float
    patience: int
    max_iterations: int
    zone_tolerance: float
    seconds: float = math.inf
    opening_sweeps: int = 3
    least_slope: float = 0.1
    yielding: float = 0.2
    least_yield: float = 0.01
    held_gain_share: float = 0.55
    softening_period: int = 8
    least_gain_share: float = 0.3
    zone_iterations: int = 50
    zone_period: int = 2
    zone_inertia: float = 2.0
    zone_rate: float = 0.2
    zone_pull: float = 0.7
    phase_damping: float = 0.5


@dataclass(frozen=True, eq=False)
class Measured:
    """What the kernel measures on the frames that it has designed.

    Attributes:
        peak: (frames,), the highest sample power after interpolation.
        power: (frames, looks, symbols, carriers), toward each look.
        margins, gains: (frames, users), the worst margin and QAM's gain, in deviations of the noise's real part.
        log_error_rates: (frames, users).
    """

    peak: Array
    power: Array
    margins: Array
    gains: Array
    log_error_rates: Array


@dataclass(frozen=True, eq=False)
class PeakResults:
    """The designed frames.

    Attributes:
        samples: (frames, symbols, carriers, antennas).
        iterations: (frames,), with the closed form as the first.
        is_cut_short: (frames,), whether the iterations or the time ran out, so that the users gave way at once.
        measured: None from the NumPy twin.
    """

    samples: Array
    iterations: Array
    is_cut_short: Array
    measured: Measured | None = None
