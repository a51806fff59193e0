"""A whole experiment on one radio, in trains of bursts: it calibrates, sounds, sends, decodes, senses and reports."""

from gr_slpisac.testbed.experiment import process_experiment, run_experiment
from gr_slpisac.testbed.radios.files import CaptureNeeded
from gr_slpisac.testbed.results import ExperimentResult, MethodResult, UserResult

__all__ = ["CaptureNeeded", "ExperimentResult", "MethodResult", "UserResult", "process_experiment", "run_experiment"]
