"""The range-Doppler map toward one look, over a frame or over an interval. It shows the waveform's own sidelobes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.radar.detections import Detection
from gr_slpisac.radar.maps.cfar import Cfar
from gr_slpisac.radar.maps.range_doppler import RangeDopplerMap, range_doppler_power, receive_beam, spectra, taper
from gr_slpisac.radar.moving.clutter import static_channel
from gr_slpisac.radar.settings import RadarSettings
from gr_slpisac.waveform import FrameConfig

# What is left of the leakage as the radio's phase wanders lies within so many bins of zero velocity.
_DRIFT_BINS = 2.5


class LookMap(NamedTuple):
    """A look's map, and what CFAR finds in it."""

    map: RangeDopplerMap
    detections: list[Detection]


def frame_look(config: FrameConfig, settings: RadarSettings, tx: Array, rx: Array, angle_deg: float) -> LookMap:
    """From one frame's (antennas, frame_length) and (rx antennas, frame_length) streams."""
    sent = spectra(config, tx)
    reference = np.tensordot(config.tx_array.steering(angle_deg).conj(), sent, 1)
    echo = spectra(config, receive_beam(config, rx[:, None], angle_deg))[0]
    power = range_doppler_power(
        config, reference, echo, settings.filter, settings.window, cancel_dopplers=settings.cancel_dopplers, sent=sent
    )
    radar_map = RangeDopplerMap.of_frame(config, power)
    return LookMap(radar_map, _cfar(config, settings).detect(radar_map))


def interval_look(
    config: FrameConfig, settings: RadarSettings, cross: Array, gram: Array, period_s: float, angle_deg: float
) -> LookMap:
    """From an interval's sums, in which each frame takes the place of an OFDM symbol.

    Args:
        config: The frame configuration.
        settings: Gives the filter, the window, the CFAR, and whether what is static is removed.
        cross: (slots, carriers, rx antennas, antennas).
        gram: (slots, carriers, antennas, antennas).
        period_s: From one slot to the next.
        angle_deg: The look.
    """
    if settings.remove_clutter:
        # Under the map's own window, so that a mover leaves no more at zero velocity than its sidelobe there.
        weights = taper(settings.window, len(cross))[:, None, None, None]
        cross = cross - static_channel(weights * cross, weights * gram) @ gram
    toward = config.tx_array.steering(angle_deg)
    products = receive_beam(config, np.moveaxis(cross @ toward, -1, 0), angle_deg)
    reference = np.sqrt(np.abs(gram @ toward @ toward.conj()))
    echo = np.divide(products, reference, out=np.zeros_like(products), where=reference > 0)
    # The sums leave DC out.
    slots = dataclasses.replace(config, layout="bare", num_symbols=len(cross), dc_null=True)
    power = range_doppler_power(slots, reference.astype(complex), echo, settings.filter, settings.window)
    velocity_bin_mps = config.wavelength_m / (2 * period_s * len(cross))
    radar_map = RangeDopplerMap(power, config.range_bin_m, velocity_bin_mps)
    # In a room, people have few velocities to differ in, and often share a row.
    detections = _cfar(slots, settings).detect(radar_map, shares_rows=True)
    if settings.remove_clutter:
        detections = [each for each in detections if abs(each.velocity_mps) > _DRIFT_BINS * velocity_bin_mps]
    return LookMap(radar_map, detections)


def _cfar(config: FrameConfig, settings: RadarSettings) -> Cfar:
    return Cfar.for_frames(config, settings.false_alarm_probability, settings.cfar, settings.window)
