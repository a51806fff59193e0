"""The peak-limited design for a lone QAM user who equalises each subcarrier's amplitudes, as a link's does.

Such a user learns how its points are distorted, so that must be the same in every frame. The rows therefore start as
soft as the channel needs, and do not grow softer on the way.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.peak.jobs import PeakJobs, PeakRule

# Of the power that the beam leaves, the most that the user may need at its cheapest gain. Near all of it, the gain
# would jump from frame to frame.
_MOST_NEEDED_SHARE = 0.5
# The further softenings that are tried. The steps are fine, since a predicted channel differs from plan to plan.
_SOFTENINGS = np.geomspace(1, 1e4, 97)
# The mean amplitude of QAM's points, squared, over their mean power.
_STEADY_SHARE = 0.89
# Rows still grow softer on the way in a frame whose gain has next to no say in its power.
_LEAST_SLOPE = 0.002


@dataclass(frozen=True)
class LinkOptions(SolverOptions):
    """For the frames of a link, which must be ready in time. Each is designed once, however deep its fades.

    Attributes:
        softening: If given, there is one look and one QAM user, whose rows are at least this many times softer than
            usual. The reports know of no equaliser, so their error rates are then upper bounds.
    """

    softening: float | None = None


def for_equaliser(jobs: PeakJobs, rule: PeakRule, softening: float) -> tuple[PeakJobs, PeakRule]:
    """The same frames with softer rows, and with outer points that are held like the others.

    Args:
        jobs: For one QAM user and one look.
        rule: Their usual one.
        softening: From `LinkOptions`.
    """
    loading = softening * jobs.users.loading
    loading *= _needed_softening(jobs, loading[..., 0], rule.lowest_beam)[:, None, None]
    # With one more cell, no point lies in the outer one.
    users = dataclasses.replace(jobs.users, loading=loading, outer_cell=jobs.users.outer_cell + 1)
    return dataclasses.replace(jobs, users=users), dataclasses.replace(rule, least_slope=_LEAST_SLOPE)


def _needed_softening(jobs: PeakJobs, loading: Array, beam: float) -> Array:
    """(channels,): the least factor on the (channels, tones) loading with which the power is ample.

    Without a limit on the peak, a tone spends `price * (wanted amplitude - the beam's at the user)^2` on the user.
    """
    user_rows = jobs.rows[:, :, 0]
    look_rows = jobs.rows[:, :, 1]
    overlap = squared_magnitude((user_rows * look_rows.conj()).sum(axis=2))
    aside = np.maximum(1 - overlap, 0)
    # (softenings, channels, tones).
    price = aside / (aside + _SOFTENINGS[:, None, None] * loading) ** 2
    wanted = jobs.users.amplitudes[..., 0]
    arriving = beam * np.sqrt(overlap)
    at_no_gain = (price * arriving**2).mean(axis=2)
    saved = (price * arriving * wanted).mean(axis=2) ** 2 / ((price * wanted**2).mean(axis=2) + 1e-300)
    _, num_tones, _, num_antennas = jobs.rows.shape
    spare = num_antennas * len(jobs.active) / num_tones - beam**2
    is_ample = at_no_gain - _STEADY_SHARE * saved <= _MOST_NEEDED_SHARE * spare
    return np.where(is_ample.any(axis=0), _SOFTENINGS[is_ample.argmax(axis=0)], _SOFTENINGS[-1])
