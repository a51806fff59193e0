"""What an analyser would see of one method's frames: their peak, their spectrum, and their sidelobes."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, mean_power, squared_magnitude, to_db
from gr_slpisac.calibration import Calibration
from gr_slpisac.design.radiated import radiated_isl, radiated_power, sidelobes_by_range
from gr_slpisac.radar.maps.range_doppler import taper
from gr_slpisac.scenario import Scenario
from gr_slpisac.testbed.radiated import Radiated
from gr_slpisac.waveform import FrameConfig, extract_payload
from gr_slpisac.waveform.spectrum import guard_share, stream_peak

# Enough to show the guard bands and a chain's ripple, and few enough to average each over many pieces.
_SPECTRUM_BINS = 256


@dataclass(frozen=True, eq=False)
class Measured:
    """Of all of a method's frames.

    Attributes:
        peak_db: The highest power on any antenna, between samples too, over the nominal sample power.
        power_db: The designed symbols' mean power, over the same.
        leakage_db: The share of the streams' power in the guard bands.
        isl_db: The mean ISL toward the look, behind the calibration's chains; with a zone, within that.
        sidelobes_db: (carriers,) in FFT order, the same at each delay.
        spectrum: (bins,) from the lowest frequency up, the mean power of what was sent.
    """

    peak_db: float
    power_db: float
    leakage_db: float
    isl_db: float
    sidelobes_db: Array
    spectrum: Array


def measure(scenario: Scenario, radiated: Radiated, calibration: Calibration | None) -> Measured:
    """`calibration` is the one that the frames were designed for."""
    frames = radiated.sent
    config = scenario.frame
    goal = scenario.design_goal
    nominal_power = config.dac_amplitude**2
    isl = []
    sidelobes = np.zeros(config.num_carriers)
    for index, frame in enumerate(radiated.frames(calibration)):
        power = radiated_power(config, frame, goal.at_frame(index).looks_deg[0])
        isl.append(radiated_isl(config, power, goal.zone_bins(config)))
        sidelobes += sidelobes_by_range(config, power) / len(frames)
    return Measured(
        peak_db=float(to_db(max(map(stream_peak, frames)) / nominal_power)),
        power_db=float(to_db(np.mean([_payload_power(config, frame) for frame in frames]) / nominal_power)),
        leakage_db=float(to_db(np.mean([guard_share(frame, config.active) for frame in frames]))),
        isl_db=float(to_db(np.mean(isl))),
        sidelobes_db=to_db(sidelobes),
        spectrum=mean_spectrum(frames),
    )


def _payload_power(config: FrameConfig, frame: Array) -> float:
    return mean_power(np.ascontiguousarray(extract_payload(config, frame)))


def mean_spectrum(bursts: Array) -> Array:
    """(bins,) from the lowest frequency up, of (bursts, channels, samples), by Welch's method."""
    bins = min(_SPECTRUM_BINS, bursts.shape[2])
    window = taper("blackmanharris", bins)
    total = np.zeros(bins)
    for burst in bursts:
        pieces = burst[:, : burst.shape[1] // bins * bins].reshape(-1, bins)
        total += squared_magnitude(fft.fft(pieces * window)).mean(axis=0)
    return fft.fftshift(total) / len(bursts)
