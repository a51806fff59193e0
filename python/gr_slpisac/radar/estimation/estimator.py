"""Estimating all the targets of a frame or an interval."""

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.errors import InputError
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.cancellation import CancellationSearch
from gr_slpisac.radar.estimation.estimate import Estimate
from gr_slpisac.radar.estimation.frame_aperture import FrameAperture
from gr_slpisac.radar.estimation.virtual_array import OVERSAMPLING
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig, extract_payload


def find_targets(aperture: Aperture, settings: RadarSettings, time_s: float = 0.0) -> Estimate:
    """Every target that stands above the noise around it by the false-alarm probability.

    Args:
        aperture: The frame or the interval. The targets are cancelled from it.
        settings: The estimator's settings.
        time_s: The time to give the estimate.
    """
    products = aperture.products()
    power = aperture.power(aperture.element_steps, OVERSAMPLING, products)
    # Far echoes are cancelled all the same, since their sidelobes reach every range.
    found = CancellationSearch(aperture, settings, power).run()
    detections = [each for each in found if settings.is_in_range(each.range_m)]
    return Estimate(detections, time_s, aperture, products, power.max(axis=0))


def estimate_frame(
    config: FrameConfig, tx: Array, rx: Array, settings: RadarSettings | None = None, time_s: float = 0.0
) -> Estimate:
    """The range, velocity and angle of the targets in one frame.

    Args:
        config: The frame configuration.
        tx: (antennas, frame_length) samples sent.
        rx: (rx antennas, frame_length) samples heard.
        settings: The estimator's settings, if not the defaults.
        time_s: The time to give the estimate.
    """
    _check_streams(config, "tx", tx, config.num_antennas)
    _check_streams(config, "rx", rx, config.num_rx_antennas)
    return find_targets(FrameAperture(config, tx, rx), settings or RadarSettings(), time_s)


def _check_streams(config: FrameConfig, name: str, samples: Array, num_antennas: int) -> None:
    expected = (num_antennas, config.frame_length)
    if samples.shape != expected:
        raise InputError(f"{name} has shape {samples.shape}; expected {expected}")
    # One such sample spoils the whole map, which would then look like an empty scene.
    if not np.isfinite(extract_payload(config, samples)).all():
        raise InputError(f"{name} holds a NaN or an infinity")
