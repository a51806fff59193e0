"""What goes on the air: numerology, PSK, steering and the frame's layout."""

from gr_slpisac.waveform.calibration import Calibration, Chains
from gr_slpisac.waveform.config import SPEED_OF_LIGHT_MPS, FrameConfig
from gr_slpisac.waveform.layout import assemble_frames, extract_payload
from gr_slpisac.waveform.psk import nearest_psk_index, psk_points, random_psk_symbols
from gr_slpisac.waveform.steering import steering_vector

__all__ = [
    "SPEED_OF_LIGHT_MPS",
    "Calibration",
    "Chains",
    "FrameConfig",
    "assemble_frames",
    "extract_payload",
    "nearest_psk_index",
    "psk_points",
    "random_psk_symbols",
    "steering_vector",
]
