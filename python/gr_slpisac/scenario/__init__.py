"""Scenario files: one description of an experiment, for the simulator and for radios alike."""

from gr_slpisac.scenario.built_in import DEMO, IMPAIRED_LINK
from gr_slpisac.scenario.radio_settings import CalibrationSetup, RadioSettings
from gr_slpisac.scenario.scenario import Scenario, load_scenario, parse_value

__all__ = ["DEMO", "IMPAIRED_LINK", "CalibrationSetup", "RadioSettings", "Scenario", "load_scenario", "parse_value"]
