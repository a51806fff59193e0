"""The sidelobes of a frame as it leaves the antennas, behind chains that its design may not have known."""

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.metrics import normalised_isl
from gr_slpisac.waveform import FrameConfig, extract_payload


def radiated_power(config: FrameConfig, streams: Array, angle_deg: float) -> Array:
    """(symbols, carriers): the power toward an angle, of a frame's (antennas, frame_length or more) streams."""
    beam = config.tx_array.steering(angle_deg).conj() @ streams
    # A chain may be early as well as late, so the window lies in the middle of what the prefix allows.
    early = (config.cp_length - config.edge_samples) // 2
    return squared_magnitude(fft.fft(extract_payload(config, beam, early), norm="ortho")) * config.active


def sidelobes_by_range(config: FrameConfig, power: Array) -> Array:
    """(carriers,) in FFT order: the sidelobes at each delay, summed over Doppler, relative to the main lobe."""
    ripple = power * config.symbols_per_frame / max(power.sum(), 1e-300) - config.active
    return squared_magnitude(fft.fft(ripple)).sum(axis=0) / config.symbols_per_frame / config.num_carriers


def radiated_isl(config: FrameConfig, power: Array, zone_bins: float | None) -> float:
    """The ISL of `radiated_power`, as a power ratio. With a zone, only the sidelobes within it count."""
    if not zone_bins:
        return float(normalised_isl(power, config.active))
    return float(sidelobes_by_range(config, power)[np.abs(config.carrier_indices) <= zone_bins].sum())
