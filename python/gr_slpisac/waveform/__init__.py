"""What goes on the air: numerology, constellations, arrays and the frame's layout."""

from gr_slpisac import aliases
from gr_slpisac.waveform.antenna_array import AntennaArray, MeasuredArray
from gr_slpisac.waveform.chains import Chains
from gr_slpisac.waveform.config import SPEED_OF_LIGHT_MPS, FrameConfig
from gr_slpisac.waveform.constellation import Constellation, draw_symbols
from gr_slpisac.waveform.layout import assemble_frames, extract_payload
from gr_slpisac.waveform.psk import nearest_psk_index, psk_points, random_psk_symbols
from gr_slpisac.waveform.steering import steering_vector

__all__ = [
    "SPEED_OF_LIGHT_MPS",
    "AntennaArray",
    "Chains",
    "Constellation",
    "FrameConfig",
    "MeasuredArray",
    "assemble_frames",
    "draw_symbols",
    "extract_payload",
    "nearest_psk_index",
    "psk_points",
    "random_psk_symbols",
    "steering_vector",
]

aliases.reach_old_names(__name__)
