"""A frame through a Rapp amplifier, and what the users and the radar make of it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from gr_slpisac.arrays import Array, mean_power, squared_magnitude
from gr_slpisac.design import Problem
from gr_slpisac.design.metrics import normalised_isl
from gr_slpisac.design.zone import zone_levels
from gr_slpisac.waveform import Constellation
from gr_slpisac.waveform.constellation import edge_distances

PACKET_BYTES = 100
# As in `sim.TransmitChains`. Products up to the seventh order then fold onto no subcarrier in use.
_OVERSAMPLING = 4


@dataclass(frozen=True, eq=False)
class Amplified:
    """What leaves the amplifiers.

    Attributes:
        spectrum: (symbols, carriers, antennas), in square-root watts; 0 on unused subcarriers.
        leakage: The share of the power on unused subcarriers and beyond the sampled band.
    """

    spectrum: Array
    leakage: float


def amplify(samples: Array, active: Array, saturation_w: float, back_off_db: float) -> Amplified:
    """Rapp's model of smoothness 2 on each antenna's oversampled signal: y = x / (1 + (|x|^2 / saturation)^2)^(1/4).

    Args:
        samples: (symbols, carriers, antennas) time samples without prefixes, at any scale.
        active: (carriers,) bool, the subcarriers in use.
        saturation_w: The sample power at which an amplifier levels off. Its small-signal gain is 1.
        back_off_db: The saturation power over the mean input power, to which the frame is scaled.
    """
    num_symbols, num_carriers, num_antennas = samples.shape
    tones = np.rint(fft.fftfreq(num_carriers) * num_carriers).astype(int)
    fine = np.zeros((num_symbols, _OVERSAMPLING * num_carriers, num_antennas), complex)
    fine[:, tones] = fft.fft(samples, axis=1)
    signal = fft.ifft(fine, axis=1)
    signal *= np.sqrt(saturation_w * 10 ** (-back_off_db / 10) / mean_power(signal))
    signal /= np.sqrt(np.sqrt(1 + (squared_magnitude(signal) / saturation_w) ** 2))
    radiated = fft.fft(signal, axis=1, norm="ortho") / np.sqrt(_OVERSAMPLING)
    spectrum = radiated[:, tones] * active[:, None]
    return Amplified(spectrum, float(1 - squared_magnitude(spectrum).sum() / squared_magnitude(radiated).sum()))


def sidelobe_level(problem: Problem, spectrum: Array) -> float:
    """The level in the problem's zone, or without one the ISL toward its look, as a power ratio.

    Args:
        problem: Gives the look, the zone and the subcarriers in use.
        spectrum: (symbols, carriers, antennas) as radiated. It is also the matched filter's reference.
    """
    if problem.zone_bins is not None:
        return float(zone_levels(problem, spectrum[None])[0])
    beam = np.einsum("nt,mnt->mn", problem.look_row, spectrum)
    return float(normalised_isl(squared_magnitude(beam), problem.active_mask))


def goodput_bits(problem: Problem, channel: Array, spectrum: Array) -> float:
    """The bits per subcarrier and symbol that arrive in uncoded packets without an error, in the mean over users.

    Args:
        problem: Of one frame. Gives the symbols, their constellations and the noise power.
        channel: (carriers, users, antennas), the true one.
        spectrum: (symbols, carriers, antennas) as radiated, in square-root watts.
    """
    active = problem.active_mask
    received = np.einsum("nkt,mnt->kmn", channel[active], spectrum[:, active]) / np.sqrt(problem.noise_power_w)
    goodputs = []
    for user, kind in enumerate(problem.modulations.of_frame(0)):
        bits = np.log2(kind.order)
        error_rate = symbol_error_rate(received[user], problem.frames[0, ..., user][:, active], kind)
        goodputs.append(bits * (1 - error_rate) ** (8 * PACKET_BYTES / bits))
    return float(np.mean(goodputs))


def symbol_error_rate(received: Array, sent: Array, kind: Constellation) -> float:
    """The expected rate by the union bound, for a receiver that fits one phase and one gain to the frame.

    Args:
        received: One user's points before noise, of any shape, scaled so that the noise has a power of 1.
        sent: The constellation's points that they stand for, of the same shape.
        kind: The constellation.
    """
    received = received * np.exp(-1j * np.angle(np.vdot(sent, received)))
    if kind.qam_order:
        distances = _qam_distances(received, sent, kind)
    else:
        distances = edge_distances(received * sent.conj(), np.sin(kind.half_angle_rad), np.cos(kind.half_angle_rad))
    return float(np.minimum(special.ndtr(-np.sqrt(2) * distances).sum(axis=0), 1).mean())


def _qam_distances(received: Array, sent: Array, kind: Constellation) -> Array:
    """(4, ...): from each point to its decision boundaries; infinite where it has none."""
    levels = np.stack([sent.real, sent.imag])
    outward = np.stack([received.real, received.imag]) * np.sign(levels)
    levels = np.abs(levels)
    is_inner = levels < 2 * kind.outer_cell * kind.unit_distance
    # A precoder may push the outermost levels outward, so they say nothing of the gain.
    gain = outward[is_inner] @ levels[is_inner] / (levels[is_inner] @ levels[is_inner])
    to_inner_edge = outward - gain * (levels - kind.unit_distance)
    to_outer_edge = np.where(is_inner, gain * (levels + kind.unit_distance) - outward, np.inf)
    return np.concatenate([to_inner_edge, to_outer_edge])
