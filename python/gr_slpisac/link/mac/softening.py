"""When, and how far, the peak-limited design may leave a user's QAM amplitudes to that user's equaliser.

With two antennas and one look, a user has one direction left, and undoing the beam's amplitude in its fades takes
most of the power. Softer rows spend less on that. What they leave is what `phy.amplitudes` undoes.
"""

import math
from collections.abc import Callable

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.link.settings import LinkSettings
from gr_slpisac.waveform import FrameConfig

# Softer rows also let the clipping through, which no equaliser undoes.
_MOST_SOFTENING = 55.0
# SNRs are those of isotropic radiation, with the prediction's error as noise. Under this one the usual rows are
# nearly as soft, or the user moves too fast for its equaliser.
_LOWEST_SNR_DB = 23.0
# About here 256-QAM needs its code. Above, uncoded blocks come within reach, and they bear no faded subcarrier.
_SOFTEST_SNR_DB = 28.0
# The usual design is better wherever it reaches this effective SNR, which carries the highest coded MCS.
_AMPLE_SNR_DB = 26.0
# It must miss or pass that by this much to change the choice, since each change unsettles the equaliser.
_HYSTERESIS_DB = 0.5
# A shaped design spares the highest coded MCS a few bad subcarriers, so a still newcomer gets it under this SNR.
# Later the rate is too high for an equaliser to learn from, so only the need above starts it.
_START_SHAPING_DB = 28.0
# A shaped design is left only for one that carries uncoded 256-QAM.
_STOP_SHAPING_DB = 32.0
# Finding out takes the design of one more frame.
_FRAMES_PER_TRIAL = 64
# Each look distorts in its own way, so one must have stood for some times the equaliser's memory.
_STEADY_FRAMES = 32
# A shorter frame says too little about each subcarrier.
_FEWEST_SYMBOLS = 8


class Softening:
    """Let it `follow` the looks of every plan, and then ask for that plan's `factor`.

    Args:
        config: The frame configuration.
        link: The link's settings. Only a code bridges the subcarriers that are lost, and only if its rate adapts.

    Attributes:
        frames: How many have been planned so far.
    """

    def __init__(self, config: FrameConfig, link: LinkSettings) -> None:
        self._config = config
        suits_frame = config.num_antennas == 2 and config.num_symbols >= _FEWEST_SYMBOLS
        self._suits_link = suits_frame and link.fec and link.adapt_rate
        self._looks_deg: tuple[float, ...] = ()
        self._steady_frames = math.inf
        self.frames = 0
        # For each user.
        self._needs_softening = [False] * config.num_users
        self._next_trials = [0] * config.num_users

    def follow(self, looks_deg: tuple[float, ...], frames: int) -> None:
        """The next plan has these looks, for so many frames."""
        if self._looks_deg and looks_deg != self._looks_deg:
            self._steady_frames = 0
        self._looks_deg = looks_deg
        self._steady_frames += frames
        self.frames += frames

    def factor(self, user: int, channel: Array, usual_snr_db: Callable[[], float], is_still: bool) -> float | None:
        """By which to soften the rows of a QAM user who is served alone; None if it gets the usual design.

        Args:
            user: Its index, from 0.
            channel: Its (carriers, antennas), for a noise power of 1; zero on unused subcarriers.
            usual_snr_db: Gives its effective SNR under the usual design. It is seldom called.
            is_still: Whether its design would also be shaped. See `shaping`.
        """
        if not self._suits_link or len(self._looks_deg) > 1 or self._steady_frames < _STEADY_FRAMES:
            return None
        config = self._config
        mean_gain = mean_power(channel) * config.num_carriers / config.num_active
        snr_db = 10 * math.log10(mean_gain * config.tx_power_w / config.num_active + 1e-300)
        if snr_db < _LOWEST_SNR_DB or not self._is_needed(user, usual_snr_db, is_still):
            return None
        return max(_MOST_SOFTENING * 10 ** (-abs(snr_db - _SOFTEST_SNR_DB) / 10), 1)

    def _is_needed(self, user: int, usual_snr_db: Callable[[], float], is_still: bool) -> bool:
        if self.frames >= self._next_trials[user]:
            self._needs_softening[user] = usual_snr_db() < self._enough_snr_db(user, is_still)
            self._next_trials[user] = self.frames + _FRAMES_PER_TRIAL
        return self._needs_softening[user]

    def _enough_snr_db(self, user: int, is_still: bool) -> float:
        """What the usual design must reach to be chosen."""
        if self._needs_softening[user]:
            return _STOP_SHAPING_DB if is_still else _AMPLE_SNR_DB + _HYSTERESIS_DB
        is_first_trial = not self._next_trials[user]
        return _START_SHAPING_DB if is_still and is_first_trial else _AMPLE_SNR_DB - _HYSTERESIS_DB
