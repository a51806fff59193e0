"""What a link asks of the peak-limited design beyond a user's own options."""

from dataclasses import dataclass, replace

from gr_slpisac.design.options import SolverOptions
from gr_slpisac.design.peak.jobs import Users


@dataclass(frozen=True)
class LinkOptions(SolverOptions):
    """For the frames of a link, which must be ready in time. Each is designed once, however deep its fades.

    Attributes:
        softening: If given, a lone QAM user equalises each subcarrier's amplitudes, and its rows are this many times
            softer than usual. The reports know of no equaliser, so their error rates are then upper bounds.
    """

    softening: float | None = None


def for_equaliser(users: Users, softening: float) -> Users:
    """With softer rows, and with outer points that are held like the others, since an equaliser takes them so.

    Args:
        users: Those of QAM.
        softening: From `LinkOptions`.
    """
    # With one more cell, no point lies in the outer one.
    return replace(users, loading=softening * users.loading, outer_cell=users.outer_cell + 1)
