"""Finding each frame of a train in its capture, which may have begun at any moment, between samples too.

A channel here is (carriers, rx antennas, antennas) in FFT order, and zero on unused subcarriers and on DC.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.calibration.delays import delay_between
from gr_slpisac.calibration.probe import stands_out, static_part, total_power, turned_onto
from gr_slpisac.errors import InputError
from gr_slpisac.radar.frame_channel import fitted_channel
from gr_slpisac.radar.integration import frame_sums
from gr_slpisac.radar.range_zero import delay_profile
from gr_slpisac.radar.stream_window import window_of
from gr_slpisac.testbed.trains import Train
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import delay_ramp

# A burst has slipped by whole samples if the train's own lag has less than this share of its best match. Between two
# samples a path keeps 0.4 of its power, and another path that is nearly as strong may then win.
_SLIPPED_SHARE = 0.25
# Movers near the leakage shift a burst's delay by less than this, in samples. It has slipped only beyond.
_LEAST_SLIP_SAMPLES = 0.1
# A burst's least-squares channel ignores what was sent this far under a subcarrier's mean.
_LOADING = 1e-6
# So many movers are allowed for when each burst is aligned by itself. Each takes two unknowns,
_MOST_MOVERS = 4
# and so needs several times as many bursts.
_BURSTS_PER_MOVER = 6
# A mover whose phase barely turns, so that its I and Q are this nearly in proportion, cannot be told from a delay.
_LEAST_TURNING = 0.1


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Where a train's frames lie in their captures.

    Attributes:
        is_heard: (bursts,), true where a burst was whole, and the radar's channels hold it.
        starts: (bursts,), each frame's start in its capture by the strongest path, in samples and between them.
        static_channel: The room, with that path at about zero delay.
        slipped: How many captures began at another moment than most.
    """

    is_heard: Array
    starts: Array
    static_channel: Array
    slipped: int


def find_arrivals(config: FrameConfig, train: Train, is_timed: bool) -> Arrivals:
    """If the radio `is_timed`, all captures began at the same moment. Otherwise each may have its own."""
    frames = train.sent.frames
    echoes = train.heard.samples[:, : config.num_rx_antennas]
    lags, is_heard = _whole_lags(train, echoes, is_timed)
    heard = np.flatnonzero(is_heard)
    channels = np.array([_channel(config, frames[index], echoes[index], lags[index]) for index in heard])
    starts = lags.astype(float)
    slipped = 0
    if not is_timed:
        starts[heard], slipped = _fine_starts(config, channels, lags[heard])
        channels *= delay_ramp(config.num_carriers, lags[heard] - starts[heard])[..., None, None]
    # An oscillator may give each burst another phase.
    middle = channels[len(channels) // 2]
    in_phase = np.array([turned_onto(channel, middle) for channel in channels])
    static = static_part(heard, in_phase)
    if slipped == len(heard):
        starts[heard] += _sway_by_movers(config, in_phase, static)
    return Arrivals(is_heard, starts, turned_onto(static, channels.sum(axis=0)), slipped)


def _whole_lags(train: Train, echoes: Array, is_timed: bool) -> tuple[Array, Array]:
    """(bursts,) each: the strongest path's lag, and whether there is one."""
    frames = train.sent.frames
    pairs = frames.shape[1] * echoes.shape[1]
    whole = np.flatnonzero(train.heard.is_whole)
    if not len(whole):
        raise InputError(f"all {len(frames)} bursts of {train.sent.name} were late, short or lost")
    profiles = np.array([delay_profile(frames[index], echoes[index]) for index in whole])
    total = profiles.sum(axis=0)
    is_clear = np.array([stands_out(profile, pairs) for profile in profiles])
    if not (is_clear.any() or stands_out(total, pairs * len(whole))):
        raise InputError(
            f"the radar's channels hold nothing of {train.sent.name}: check the cables, the gains and the order of "
            "the channels, and that each capture begins before its burst"
        )
    common = int(total.argmax())
    lags = np.full(len(frames), common)
    is_heard = train.heard.is_whole.copy()
    if 2 * is_clear.sum() > len(whole):
        # Where most bursts show, one that does not was never sent.
        is_heard[whole] = is_clear
    if not is_timed:
        has_slipped = is_clear & (profiles[:, common] < _SLIPPED_SHARE * profiles.max(axis=1))
        lags[whole[has_slipped]] = profiles[has_slipped].argmax(axis=1)
    return lags, is_heard


def _channel(config: FrameConfig, frame: Array, echo: Array, lag: int) -> Array:
    """By least squares over all of a frame's OFDM symbols. Its training symbols excite every antenna."""
    all_symbols = replace(config, layout="bare", num_symbols=frame.shape[1] // config.symbol_length)
    # Leakage may come before the strongest path.
    sums = frame_sums(all_symbols, frame, window_of(echo, lag, frame.shape[1]), early_samples=config.cp_length // 4)
    return fitted_channel(sums, _LOADING)


def _fine_starts(config: FrameConfig, channels: Array, lags: Array) -> tuple[Array, int]:
    """Each burst's start, and how many have slipped. Those that have not all get one start, which no mover sways."""
    reference = channels[len(channels) // 2]
    starts = lags + np.array([delay_between(config, channel, reference) for channel in channels])
    usual = np.sort(starts)[len(starts) // 2]
    has_slipped = np.abs(starts - usual) > _LEAST_SLIP_SAMPLES
    for index in np.flatnonzero(has_slipped):
        # A mover that is as strong as the room changes the channel in ways that no delay undoes.
        misfits = [_misfit(config, channels[index], reference, start - lags[index]) for start in (starts[index], usual)]
        has_slipped[index] = misfits[0] < _SLIPPED_SHARE * misfits[1]
    if 2 * has_slipped.sum() > len(starts):
        return starts, len(starts)
    return np.where(has_slipped, starts, usual), int(has_slipped.sum())


def _sway_by_movers(config: FrameConfig, channels: Array, static: Array) -> Array:
    """(bursts,): the delay that is left in channels that were each aligned by themselves.

    A mover passes in part for a delay of the room. If that were taken out, the room would show as its mirror image.
    It tilts the room's gain across the band just as much as its phase, and no delay does. So the tilt in gain, as far
    as it follows the movers, tells their part of the tilt in phase.
    """
    room = static.ravel() / np.linalg.norm(static)
    slope = (static * (-2j * np.pi * fft.fftfreq(config.num_carriers))[:, None, None]).ravel()
    slope -= np.vdot(room, slope) * room
    changes = (channels - static).reshape(len(channels), -1)
    # The real part is a delay in samples, and the imaginary part a tilt in gain.
    tilts = changes @ slope.conj() / total_power(slope)
    rest = changes - np.outer(changes @ room.conj(), room) - np.outer(tilts, slope)
    movers = np.linalg.svd(rest, full_matrices=False)[0][:, : min(_MOST_MOVERS, len(channels) // _BURSTS_PER_MOVER)]
    weights = np.linalg.lstsq(np.hstack([movers.imag, movers.real]), tilts.imag, rcond=_LEAST_TURNING)[0]
    real_weights, imaginary_weights = np.split(weights, 2)
    return (tilts - movers @ (real_weights + 1j * imaginary_weights)).real


def _misfit(config: FrameConfig, channel: Array, reference: Array, delay_samples: float) -> float:
    advanced = channel * delay_ramp(config.num_carriers, -delay_samples)[:, None, None]
    return total_power(turned_onto(advanced, reference) - reference)
