"""Where a stream that was sent lies in one that was heard, to the nearest sample of some strong path."""

from typing import NamedTuple

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.radar.range_zero import delay_profile
from gr_slpisac.radar.stream_window import window_of
from gr_slpisac.waveform import FrameConfig

# The OFDM symbols that are matched. More would gain little where there is leakage, and take longer.
PROBE_SYMBOLS = 128
# Fewer would hardly stand out of the chance matches of the data.
_LEAST_OPENING_SYMBOLS = 16
# A piece of this many symbols keeps nearly all its gain up to a Doppler shift of a tenth of the symbol rate.
_PIECE_SYMBOLS = 4
# Lags are searched in blocks of about this many, which bounds the memory.
_BLOCK_LAGS = 1 << 18
# Matching piece by piece is slow, so it looks no further than this.
_MOST_LAGS_BY_PIECES = 1 << 20
# A match stands this many times as far above the median as the 90th percentile does, which is 7.7 standard deviations.
_LEAST_EXCESS = 6.0
# Windows with less than this share of the most energy are silence, but for rounding.
_SILENT_SHARE = 1e-9
# Matches with this share of the best one's power are its equals. A cyclic prefix alone gives at most a quarter.
_EQUAL_SHARE = 0.5
# Among frames that repeat, a match that overlaps only some of them has less than this share.
_WHOLE_SHARE = 0.9


class _Match(NamedTuple):
    """`coherence` is the matched power over the energies of both sides, and does not depend on their length."""

    lag: int
    coherence: float


def find_lag(config: FrameConfig, sent: Array, heard: Array, is_repeated: bool) -> int | None:
    """The index in `heard` of the first sample of `sent`: negative if that came before, and None if it is not found.

    Args:
        config: The frame configuration.
        sent: (antennas, samples) of all the frames.
        heard: (rx antennas, samples).
        is_repeated: `sent` went out over and over.
    """
    length = min(PROBE_SYMBOLS * config.symbol_length, sent.shape[1], heard.shape[1])
    # The frames may end soon after a capture that began late, so less of it is matched.
    opening = heard[:, : min(length, max(config.frame_length, _LEAST_OPENING_SYMBOLS * config.symbol_length))]
    onward = np.concatenate([sent, sent[:, :length]], axis=1) if is_repeated else sent
    # Leakage stands still, so the quick search in one piece mostly serves.
    for piece_length in (length, _PIECE_SYMBOLS * config.symbol_length):
        early = _best_match(config, sent[:, :length], heard, piece_length)
        # If the capture began late, its own beginning lies somewhere in what was sent.
        late = _best_match(config, opening, onward, piece_length)
        if late and (not early or _began_late(config, early, late, is_repeated)):
            return -late.lag
        if early:
            return early.lag
    return None


def _began_late(config: FrameConfig, early: _Match, late: _Match, is_repeated: bool) -> bool:
    """Frames share their pilots, so the first one matches any other a little."""
    if is_repeated and early.lag >= config.frame_length:
        # The frames before the loop's next beginning are as good as those after it.
        return late.coherence > _EQUAL_SHARE * early.coherence
    return early.coherence < _EQUAL_SHARE * late.coherence


def _best_match(config: FrameConfig, probe: Array, stream: Array, piece_length: int) -> _Match | None:
    """Of several equal matches, the first. Up to half of the probe may hang over either end of the stream."""
    length = probe.shape[1]
    lags = np.arange(-(length // 2), stream.shape[1] - length // 2)
    if piece_length < length:
        lags = lags[:_MOST_LAGS_BY_PIECES]
    blocks = np.array_split(lags, max(1, len(lags) // max(_BLOCK_LAGS, length)))
    windows = (window_of(stream, block[0], len(block) + length - 1) for block in blocks)
    power, coherence = np.concatenate([_standing_out(probe, window, piece_length) for window in windows], axis=1)
    if not power.any():
        return None
    is_equal = power >= _EQUAL_SHARE * power.max()
    is_at_start = is_equal & (np.abs(lags) < config.num_carriers)
    if is_at_start.any():
        index = int(np.argmax(power * is_at_start))
    else:
        first = int(is_equal.argmax())
        following = power[first : first + length]
        index = first + int(np.argmax(following >= _WHOLE_SHARE * following.max()))
    return _Match(int(lags[index]), float(coherence[index]))


def _standing_out(probe: Array, window: Array, piece_length: int) -> Array:
    """(2, lags): the power and the coherence of each match, and zero where chance explains it."""
    length = probe.shape[1]
    power = _profile_by_pieces(probe, window, piece_length)
    running = np.cumsum(np.pad(squared_magnitude(window).sum(axis=0), (1, 0)))
    piece_energy = squared_magnitude(probe).sum() * min(piece_length / length, 1)
    energy = (running[length:] - running[:-length]) * piece_energy
    is_heard = energy > _SILENT_SHARE * energy.max()
    if not is_heard.any():
        return np.zeros((2, len(power)))
    coherence = np.divide(power, energy, out=np.zeros_like(power), where=is_heard)
    # The cube root of a sum of powers is nearly normal (Wilson and Hilferty). Its spread is measured, since beams and
    # guard bands leave fewer independent terms than the sum has.
    roots = np.cbrt(coherence)
    median, high = np.percentile(roots[is_heard], [50, 90])
    return np.stack([power, coherence]) * (roots > median + _LEAST_EXCESS * (high - median))


def _profile_by_pieces(probe: Array, window: Array, piece_length: int) -> Array:
    """The sum of the pieces' own profiles, so that the phase may turn from one to the next."""
    spare = window.shape[1] - probe.shape[1]
    profile = np.zeros(spare + 1)
    for first in range(0, probe.shape[1], piece_length):
        piece = probe[:, first : first + piece_length]
        profile += delay_profile(piece, window[:, first : first + piece.shape[1] + spare])
    return profile


def strongest_lag_near(config: FrameConfig, probe: Array, heard: Array, lag: int) -> int:
    """The lag of the strongest path, moving or not, that is less than an OFDM symbol from this one.

    Args:
        config: The frame configuration.
        probe: (antennas, samples) that were sent.
        heard: (rx antennas, samples).
        lag: The index in `heard` at which some path brings the probe's first sample.
    """
    reach = config.num_carriers - 1
    window = window_of(heard, lag - reach, probe.shape[1] + 2 * reach)
    profile = _profile_by_pieces(probe, window, _PIECE_SYMBOLS * config.symbol_length)
    return lag - reach + int(profile.argmax())
