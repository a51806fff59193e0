"""Scenario files: one description of an experiment, for the simulator and for radios alike."""

from gr_slpisac.scenario.radio_settings import CalibrationSetup, RadioSettings
from gr_slpisac.scenario.scenario import DEMO, Scenario, load_scenario, parse_value

__all__ = ["DEMO", "CalibrationSetup", "RadioSettings", "Scenario", "load_scenario", "parse_value"]
