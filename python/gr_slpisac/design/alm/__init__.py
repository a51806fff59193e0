"""The paper's method: the augmented Lagrangian, its steps, its back ends, and the search for hard frames."""

from gr_slpisac import aliases
from gr_slpisac.design.alm.direct import direct_jobs, direct_rule, solve

__all__ = ["direct_jobs", "direct_rule", "solve"]

aliases.reach_old_names(__name__)
