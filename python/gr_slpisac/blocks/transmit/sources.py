"""Sources of symbols and of ready-made frames."""

import functools
import math
from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.blocks.core.base import keeps_old_value
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config, frame_count
from gr_slpisac.blocks.core.inbox import RECENT
from gr_slpisac.blocks.core.messages import FRAME_START, LAST_FRAME, with_phases
from gr_slpisac.blocks.core.runtime import pmt
from gr_slpisac.calibration import Calibration
from gr_slpisac.calibration.model import calibration_for
from gr_slpisac.design import load_frames
from gr_slpisac.errors import InputError
from gr_slpisac.fourier import interpolated_peaks
from gr_slpisac.sim.noise import generator
from gr_slpisac.waveform import FrameConfig, assemble_frames


class _Source(FrameBlock):
    def mark_end(self, count: int) -> None:
        if self.frames_done + count == self.frame_limit:
            self.tag_frames([0], LAST_FRAME, {count - 1: pmt.PMT_T})


class SymbolSource(_Source):
    """Random symbols of each user's constellation.

    - Stream outputs: each user's symbols, `symbols_per_frame` for each frame.

    Args:
        config: The frame configuration. None is the paper's.
        frames: It ends after so many frames, or never if this is 0.
        seed: Seeds the symbols.
    """

    def __init__(self, config: FrameConfig | None = None, frames: int = 0, seed: int = 0) -> None:
        config = frame_config(config)
        super().__init__("Symbol Source", [], [Port(config.symbols_per_frame)] * config.num_users)
        self._config, self._seed, self.frame_limit = config, seed, frame_count(frames)
        self._first_config = config
        self.on_reset()

    def on_reset(self) -> None:
        self._rng, self._announced = generator(self._seed, "symbols"), self._first_config.constellations

    @keeps_old_value
    def set_modulation(self, psk_order: Any = 4, qam_order: Any = 0) -> None:
        """Change the modulation. Tags tell the precoder and the slicer from which frame on.

        Args:
            psk_order: Points of the PSK constellation: one for all users, or (users,).
            qam_order: 16, 64 or 256, and 0 for PSK: one for all users, or (users,).
        """
        self._config = self._config.with_modulation(psk_order, qam_order)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        self.mark_end(count)
        config = self._config
        for user, (kind, before) in enumerate(zip(config.constellations, self._announced, strict=True)):
            if kind != before:
                key = pmt.intern("qam_order" if kind.qam_order else "psk_order")
                self.tag_frames([user], key, {0: pmt.from_long(kind.order)})
        self._announced, orders = config.constellations, [each.order for each in config.constellations]
        highest = np.array(orders)[:, None] if len(set(orders)) > 1 else orders[0]
        indices = self._rng.integers(highest, size=(count, config.num_users, config.symbols_per_frame))
        return [each.points.astype(np.complex64)[indices[:, user]] for user, each in enumerate(config.constellations)]


def _at_dac_level(samples: Array, dac_amplitude: float) -> Array:
    """One scale for all antennas and frames of (frames, symbols, carriers, antennas); others would undo precoding."""
    unit = samples / np.abs(samples).max()
    nominal = dac_amplitude / math.sqrt(mean_power(unit))
    within_full_scale = 1 / math.sqrt(interpolated_peaks(unit.astype(np.complex64)).max())
    # A constant modulus stays at `dac_amplitude` whatever its peak, as it does from a precoder.
    return unit * max(min(nominal, within_full_scale), dac_amplitude)


class FrameRepeater(_Source):
    """Plays frames that `slpisac design` made, over and over.

    - Stream outputs: each antenna's stream.
    - Message input: `calibration`, the phases that an Echo Aligner follows.

    The frames get an rms of `dac_amplitude`, or less if their peaks would then pass full scale.

    Args:
        config: The frame configuration. None is the paper's.
        source: A frame file, or (frames, symbols, carriers, antennas) samples in any scale.
        frames: It ends after so many frames, or never if this is 0.
        calibration: A calibration or its file. The transmit chains are undone, so that the frames are radiated as
            designed; their modulus or peak at the DACs is then no longer quite the designed one.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        source: str | Array = "",
        frames: int = 0,
        *,
        calibration: Calibration | str | None = None,
    ) -> None:
        config = frame_config(config)
        super().__init__("Frame Repeater", [], [Port(config.frame_length)] * config.num_antennas)
        self._config, self._source, self.frame_limit = config, source, frame_count(frames)
        self._calibration = calibration_for(config, calibration)
        self._samples = self._load() if len(source) else None
        self.on_message("calibration", self._follow, functools.partial(with_phases, self._calibration), RECENT)
        self.on_reset()

    def on_reset(self) -> None:
        self._follow(self._calibration)

    def _follow(self, calibration: Calibration | None) -> None:
        self._turns = np.ones(self._config.num_antennas, np.complex64)
        if calibration:
            self._turns[:] = np.exp(-1j * np.radians(calibration.tx.phase_deg))

    def _load(self) -> Array:
        """All but the chains' phases is undone once."""
        config = self._config
        source = self._source
        shape = (config.num_symbols, config.num_carriers, config.num_antennas)
        samples = load_frames(source, shape) if isinstance(source, str) else source.reshape(-1, *shape)
        if not samples.any():
            raise InputError("the frames to repeat are all zero")
        samples = _at_dac_level(samples, config.dac_amplitude)
        if self._calibration:
            chains = self._calibration.tx
            samples = fft.ifft(fft.fft(samples, axis=2) / (chains.shape(shape[1]).T * np.abs(chains.gains)), axis=2)
            samples /= max(np.abs(samples).max(), 1)
        return samples.astype(np.complex64)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        if self._samples is None:
            raise InputError("no frame file is given; `slpisac design` makes one")
        self.mark_end(count)
        self.tag_frames([0], FRAME_START, {frame: pmt.from_uint64(self.frames_done + frame) for frame in range(count)})
        frames = self._samples[(self.frames_done + np.arange(count)) % len(self._samples)]
        return list(assemble_frames(self._config, frames * self._turns, self.frames_done))
