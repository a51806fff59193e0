"""Waveform design: the problem, the solver, its baselines, and what a frame achieves."""

from gr_slpisac import aliases
from gr_slpisac.design.frame_files import load_frames, save_frames
from gr_slpisac.design.metrics import ambiguity, beam_power, normalised_isl, received_symbols
from gr_slpisac.design.options import METHODS, DesignGoal, SolverOptions
from gr_slpisac.design.problem import Problem
from gr_slpisac.design.problem_files import load_problem
from gr_slpisac.design.report import Report
from gr_slpisac.design.solver import Design, Designs, design, design_frames

__all__ = [
    "METHODS",
    "Design",
    "DesignGoal",
    "Designs",
    "Problem",
    "Report",
    "SolverOptions",
    "ambiguity",
    "beam_power",
    "design",
    "design_frames",
    "load_frames",
    "load_problem",
    "normalised_isl",
    "received_symbols",
    "save_frames",
]

aliases.reach_old_names(__name__)
