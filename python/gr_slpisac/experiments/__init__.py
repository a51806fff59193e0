"""Monte-Carlo experiments: the paper's figures, users' own sweeps, and speed measurements."""

from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.sweeping import sweep

__all__ = ["Runner", "sweep"]
