"""Decoding frames that were precoded for another receiver's reports, as in a recording that begins in mid-run.

A frame's points arrive in the phase and the timing of the reports that it was designed for. A receiver that did not
send those reports has others, so its points are turned by a straight line in phase across the subcarriers. The header's
32 symbols give that line roughly, the data's grid refines it, and a block that has decoded gives it exactly.
"""

import dataclasses
import itertools

import numpy as np

from gr_slpisac.arrays import Array, mean_power, squared_magnitude
from gr_slpisac.link.phy.frame import ReceivedFrame
from gr_slpisac.link.phy.gain import estimate_gain
from gr_slpisac.link.phy.header import READABLE_HEADER, header_places, header_points, read_header
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.sounding import phase_line
from gr_slpisac.waveform import Constellation, FrameConfig

# Timing is tried in steps of this many samples, which leaves at most 9 degrees at a band's edge.
_TIMING_STEP_SAMPLES = 0.125
# The share of the header's power that a codeword must explain. Noise does so once in some 100,000 searches.
_LEAST_HEADER_SHARE = 0.5
# The header leaves an error of a few degrees, and 256-QAM's corners change cells at 4. These are tried around it, at
# the band's middle and at its edge.
_TRIAL_TURNS_RAD = np.radians(np.arange(-7.5, 8, 2.5))
# Each step of the refinement takes the nearest points for those that were sent.
_REFINEMENTS = 4
# BPSK's points, squared, all have one phase, and those of other constellations cancel. This is between the two.
_BPSK_COHERENCE = 0.25
# A line that nowhere turns by more than this is none: the base station has taken this receiver's own reports.
_NEGLIGIBLE_RAD = np.radians(0.5)
# A block fails now and then for noise. After so many frames in a row without one, the line may be wrong.
_FRAMES_BEFORE_SEARCH = 3


class Realigner:
    """One user's. Give each frame to `as_known`, and if that does not decode, to `searched`. Then tell it the outcome.

    Args:
        config: The frame configuration.
        user: The user's index, from 0.
    """

    def __init__(self, config: FrameConfig, user: int) -> None:
        self._user = user
        self._tones = config.carrier_indices[config.active]
        self._header_places, self._data_places = header_places(config)
        self._schemes = [Scheme(modulation, rate) for modulation in MODULATIONS for rate in CODE_RATES]
        headers = np.array([header_points(scheme, user) for scheme in self._schemes])
        self._matched = headers.conj() / np.linalg.norm(headers, axis=1, keepdims=True)
        self._is_bpsk = np.array([scheme.constellation.order == 2 for scheme in self._schemes])

        # Both receivers put the paths within the prefix.
        delays = np.arange(-config.cp_length / 2, config.cp_length / 2, _TIMING_STEP_SAMPLES)
        self._slopes = 2 * np.pi * delays / config.num_carriers
        header_tones = self._tones[self._header_places % config.num_active]
        self._unturned = np.exp(-1j * np.outer(header_tones, self._slopes))

        # (active subcarriers,), by which this receiver's points are turned; None if they are not.
        self._line_rad: Array | None = None
        self._frames_without_block = _FRAMES_BEFORE_SEARCH

    def as_known(self, frame: ReceivedFrame) -> ReceivedFrame:
        """With the line of the last block that decoded taken out."""
        return frame if self._line_rad is None else self._turned(frame, self._line_rad)

    def searched(self, frame: ReceivedFrame) -> ReceivedFrame | None:
        """With the line that its own header and data show. None if they show none, or none has lately been needed."""
        is_settled = self._line_rad is None and self._frames_without_block < _FRAMES_BEFORE_SEARCH
        if is_settled or not np.isfinite(frame.symbols).all():
            return None
        found = self._search_header(frame.symbols)
        if found is None:
            return None
        scheme, line_rad = found
        return self._turned(frame, self._refined(frame.symbols, scheme, line_rad))

    def note_block(self, frame: ReceivedFrame, sent: Array | None) -> None:
        """A block has decoded.

        Args:
            frame: As the receiver gave it.
            sent: (symbols, active subcarriers), its points; None if it decoded with no line taken out.
        """
        self._frames_without_block = 0
        if sent is None:
            return
        products = (frame.symbols * sent.conj()).sum(axis=0)
        matches = np.exp(-1j * np.outer(self._slopes, self._tones)) @ products
        line_rad, _ = phase_line(self._tones, products, self._slopes[np.abs(matches).argmax()])
        self._line_rad = line_rad if np.abs(line_rad).max() > _NEGLIGIBLE_RAD else None

    def note_no_block(self) -> None:
        self._frames_without_block += 1

    def _search_header(self, symbols: Array) -> tuple[Scheme, Array] | None:
        """The MCS and the (active subcarriers,) line that explain most of the header."""
        header = symbols.take(self._header_places)
        # (schemes, slopes)
        matches = (self._matched * header) @ self._unturned
        powers = squared_magnitude(matches)
        scheme, slope = np.unravel_index(powers.argmax(), powers.shape)
        if not powers[scheme, slope] > _LEAST_HEADER_SHARE * squared_magnitude(header).sum():
            return None
        # Turned by half, a header of BPSK is nearly one of 32-PSK. The data tell them apart.
        straight = symbols * np.exp(-1j * self._slopes[slope] * self._tones)
        is_bpsk = abs(np.mean(straight**2)) > _BPSK_COHERENCE * mean_power(straight)
        scheme = np.where(self._is_bpsk == is_bpsk, powers[:, slope], 0).argmax()
        return self._schemes[scheme], np.angle(matches[scheme, slope]) + self._slopes[slope] * self._tones

    def _refined(self, symbols: Array, scheme: Scheme, line_rad: Array) -> Array:
        constellation = scheme.constellation
        if constellation.qam_order:
            edge_shares = self._tones / np.abs(self._tones).max()
            turns = itertools.product(_TRIAL_TURNS_RAD, repeat=2)
            trials = [line_rad + middle + edge * edge_shares for middle, edge in turns]
            at_unit_gain = symbols / self._gain(symbols * np.exp(-1j * line_rad), scheme)
            line_rad = min(trials, key=lambda trial: _misfit(at_unit_gain * np.exp(-1j * trial), constellation))
        for _ in range(_REFINEMENTS):
            points = symbols * np.exp(-1j * line_rad)
            points /= self._gain(points, scheme)
            products = (points * _nearest_allowed(points, constellation).conj()).sum(axis=0)
            line_rad = line_rad + phase_line(self._tones, products)[0]
        return line_rad

    def _gain(self, symbols: Array, scheme: Scheme) -> float:
        return estimate_gain(symbols.take(self._data_places), scheme.constellation, scheme) + 1e-300

    def _turned(self, frame: ReceivedFrame, line_rad: Array) -> ReceivedFrame:
        """As the receiver would have given it, if it had this line's phase and timing."""
        symbols = frame.symbols * np.exp(-1j * line_rad)
        weights = np.ones(symbols.shape) if frame.weights is None else frame.weights
        places = self._header_places
        scheme, agreement = read_header(symbols.take(places), weights.take(places), self._user)
        if not agreement > READABLE_HEADER:
            return dataclasses.replace(frame, symbols=symbols, scheme=None, header_agreement=agreement)
        gain = self._gain(symbols, scheme)
        return dataclasses.replace(
            frame, symbols=symbols / gain, scheme=scheme, header_agreement=agreement, gain=frame.gain * gain
        )


def _nearest_allowed(points: Array, constellation: Constellation) -> Array:
    """The nearest points. A precoder may carry QAM's outer ones further out, so those parts count as they are."""
    nearest = constellation.nearest_points(points)
    if not constellation.qam_order:
        return nearest
    outermost = constellation.points.real.max()
    real = np.where(np.abs(points.real) > outermost, points.real, nearest.real)
    imaginary = np.where(np.abs(points.imag) > outermost, points.imag, nearest.imag)
    return real + 1j * imaginary


def _misfit(points: Array, constellation: Constellation) -> float:
    return mean_power(points - _nearest_allowed(points, constellation))
