"""From echoes to maps, targets and tracks."""

from gr_slpisac import aliases
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.estimation.estimate import Estimate
from gr_slpisac.radar.estimation.estimator import estimate_frame
from gr_slpisac.radar.files.captures import load_capture
from gr_slpisac.radar.files.detection_log import DetectionLog
from gr_slpisac.radar.files.recording_writer import RecordingWriter
from gr_slpisac.radar.files.recordings import Recording
from gr_slpisac.radar.frame_start import FrameStart, find_frame_start
from gr_slpisac.radar.integration import Integrator
from gr_slpisac.radar.maps.cfar import Cfar
from gr_slpisac.radar.maps.micro_doppler import MicroDoppler
from gr_slpisac.radar.maps.passive import PassiveRadar
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap, range_doppler_power, spectra
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.radar.tracking.tracker import Track, Tracker

__all__ = [
    "Cfar",
    "Detection",
    "DetectionLog",
    "Estimate",
    "FrameStart",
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
    "find_frame_start",
    "load_capture",
    "range_doppler_power",
    "spectra",
]

aliases.reach_old_names(__name__)
