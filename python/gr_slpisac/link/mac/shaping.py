"""Whose channel is still enough for a shaped design, and when a user's equaliser has yet to learn its design.

A shaped design gives each subcarrier the gain that it is worth to the code. Those gains follow the channel, and the
user's equaliser lags them by its memory. So a user who moves is better off with one gain, and merely softer rows.
"""

import math

import numpy as np

from gr_slpisac.arrays import Array

# A user's equaliser learns blindly at first, and blocks of any QAM may fail for about so long.
TRAINING_FRAMES = 12
# After so long a break it starts anew. Were this near the time of training, most failures could go unheeded.
_FORGETTING_FRAMES = 48
# The distance of channels a and b of norm 1 is sqrt(1 - |a^H b|). Shaping stops paying where it grows by this much in
# a frame, as at a Doppler shift of 0.08 Hz and a period of 8 ms.
_FASTEST_DRIFT = 0.002
# A user who has moved must drift at under this share of that, since each change of design loses blocks.
_CALM_SHARE = 0.5
# The first predictions of a still channel scatter by less than this distance.
_SCATTER = 0.04
# Over so many frames the fastest drift is well above that scatter.
_WINDOW_FRAMES = 64


class Shaping:
    """One user's. Ask whether it `is_still` for each new design, and `note` those that count on its equaliser.

    In its methods, `frame` is how many frames have been planned so far.

    Args:
        frames_per_plan: The link's.
    """

    def __init__(self, frames_per_plan: int) -> None:
        self._reference: Array | None = None
        self._reference_frame = 0
        # A newcomer counts as still, since one who moves soon shows it.
        self._is_still = True
        self._was_shaped = False
        self._noted_frame = -math.inf
        # Plans that take over the design before them are not noted.
        self._break_frames = _FORGETTING_FRAMES + 2 * frames_per_plan

    def is_still(self, channel: Array, frame: int) -> bool:
        """Whether the equaliser can follow gains that follow this (carriers, antennas) channel."""
        # The level changes with the prediction's error, and the shape hardly depends on it.
        unit_channel = channel / (np.linalg.norm(channel) + 1e-300)
        if self._reference is not None:
            frames = frame - self._reference_frame
            distance = math.sqrt(max(1 - abs(np.vdot(self._reference, unit_channel)), 0))
            fastest_drift = _FASTEST_DRIFT if self._is_still else _CALM_SHARE * _FASTEST_DRIFT
            # A long break must not excuse any distance.
            has_moved = distance > _SCATTER + fastest_drift * min(frames, _WINDOW_FRAMES)
            if not has_moved and frames < _WINDOW_FRAMES:
                return self._is_still
            self._is_still = not has_moved
        self._reference = unit_channel
        self._reference_frame = frame
        return self._is_still

    def note(self, is_shaped: bool, frame: int) -> bool:
        """Take note of a design that is shaped or softened, and return whether the equaliser must first learn it."""
        # Softer rows come and go as a user moves, and their failures are the outer loop's to learn from.
        is_forgotten = is_shaped and frame - self._noted_frame > self._break_frames
        is_untrained = is_shaped != self._was_shaped or is_forgotten
        self._was_shaped = is_shaped
        self._noted_frame = frame
        return is_untrained
