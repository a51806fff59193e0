"""What a link asks of the peak-limited design beyond a user's own options."""

from dataclasses import dataclass, replace

import numpy as np

from gr_slpisac.arrays import squared_magnitude
from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.peak.jobs import PeakJobs, Users
from gr_slpisac.design.peak.water_filling import MEAN_AMPLITUDE, best_slopes

# Of the power that the beam leaves. The rest goes into lowering the peak.
_DATA_SHARE = 0.8
# The iteration returns to what it has missed, so in the end a row acts as if it had this share of its loading.
_FELT_LOADING = 0.25
# Over the usual loading. Softer rows let some of the clipping through, which saves power, and which a code bears.
_LEAST_SOFTENING = 10.0
# Keeps the slopes finite where the user lies in the look's direction.
_LEAST_FREE_SHARE = 1e-6
# Keeps them so where the beam leaves no power. It is a share of the beam's.
_LEAST_POWER_SHARE = 0.01


@dataclass(frozen=True)
class LinkOptions(SolverOptions):
    """For the frames of a link, which must be ready in time. Each is designed once, however deep its fades.

    Attributes:
        softening: If given, a lone QAM user equalises each subcarrier's amplitudes, and its rows are this many times
            softer than usual. The reports know of no equaliser, so their error rates are then upper bounds.
        is_shaped: With a `softening`, and one look: each subcarrier gets a gain and a softness of its own instead.
    """

    softening: float | None = None
    is_shaped: bool = False


def for_equaliser(users: Users, softening: float) -> Users:
    """With softer rows, and with outer points that are held like the others, since an equaliser takes them so.

    Args:
        users: Those of QAM.
        softening: From `LinkOptions`.
    """
    # With one more cell, no point lies in the outer one.
    return replace(users, loading=softening * users.loading, outer_cell=users.outer_cell + 1)


def shaped(jobs: PeakJobs, beam: float, tone_power: float) -> Users:
    """The user `for_equaliser`, with the amplitudes of `water_filling`.

    A soft row gets only a share of the way from what the beam brings to what is asked. So asking for the beam's own
    mean amplitude, through a row of the right softness, gives any lower slope around that mean.

    Args:
        jobs: For one QAM user and one look.
        beam: The amplitude that the look gets on every tone.
        tone_power: The power of all antennas on a tone.
    """
    users = for_equaliser(jobs.users, _LEAST_SOFTENING)
    if not users.amplitudes.all():
        # A tone on which the user is given up has no noise to go by.
        return users
    # These are (channels, tones).
    deviations = np.sqrt(users.noise[..., 0])
    shared = squared_magnitude((jobs.rows[:, :, 0] * jobs.rows[:, :, 1].conj()).sum(axis=-1))
    free = np.maximum(1 - shared, _LEAST_FREE_SHARE)
    from_beam = beam * np.sqrt(shared)
    power = _DATA_SHARE * max(tone_power - beam**2, _LEAST_POWER_SHARE * beam**2)
    slopes = deviations * best_slopes(from_beam / deviations, free / deviations**2, power)

    excess = from_beam / (MEAN_AMPLITUDE * slopes) - 1
    loading = np.maximum(free * excess / _FELT_LOADING, users.loading[..., 0])
    amplitudes = slopes * (1 + _FELT_LOADING * loading / free)
    return replace(users, amplitudes=amplitudes[..., None], loading=loading[..., None])
