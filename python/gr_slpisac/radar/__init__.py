"""From echoes to maps, targets and tracks."""

from gr_slpisac.radar.captures import load_capture
from gr_slpisac.radar.cfar import Cfar
from gr_slpisac.radar.detections import Detection, DetectionLog
from gr_slpisac.radar.estimator import Estimate, estimate_frame
from gr_slpisac.radar.integration import Integrator
from gr_slpisac.radar.micro_doppler import MicroDoppler
from gr_slpisac.radar.passive import PassiveRadar
from gr_slpisac.radar.range_doppler import RangeDopplerMap, range_doppler_power, spectra
from gr_slpisac.radar.recordings import Recording, RecordingWriter
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.radar.tracker import Track, Tracker

__all__ = [
    "Cfar",
    "Detection",
    "DetectionLog",
    "Estimate",
    "Integrator",
    "MicroDoppler",
    "PassiveRadar",
    "RadarSettings",
    "RangeDopplerMap",
    "Recording",
    "RecordingWriter",
    "Track",
    "Tracker",
    "estimate_frame",
    "load_capture",
    "range_doppler_power",
    "spectra",
]
