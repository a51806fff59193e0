"""A radio's calibration: the model and its file, the fit, and following the phases."""

from gr_slpisac.calibration.model import Calibration

__all__ = ["Calibration"]
