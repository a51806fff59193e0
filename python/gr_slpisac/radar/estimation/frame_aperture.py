"""One frame as an aperture: its symbols are the snapshots, and echoes are cancelled in the time domain."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.aperture import Aperture
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.maps.range_doppler import spectra
from gr_slpisac.waveform import FrameConfig, extract_payload
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst, delay_ramp, delay_symbols


class FrameAperture(Aperture):
    """From (antennas, frame_length) sent and (rx antennas, frame_length) received samples."""

    def __init__(self, config: FrameConfig, tx: Array, rx: Array) -> None:
        self._tx = tx.astype(complex)
        self._sent = np.moveaxis(spectra(config, self._tx) * config.active, 0, -1)
        self._left = extract_payload(config, rx).astype(complex)
        self._misfit: Array | float = 0.0
        flat = self._sent.reshape(-1, config.num_antennas)
        super().__init__(config, config.num_symbols, config.symbol_length / config.sample_rate_hz, flat.T @ flat.conj())

    def _within_symbol(self, frequencies: Array) -> Array:
        """What Doppler does during one symbol. Left in, it would mix the subcarriers."""
        return np.exp(-1j * wrapped(frequencies[0]) * np.arange(self.config.num_carriers) / self.config.symbol_length)

    def products(self, frequencies: Array | None = None) -> Array:
        left = (
            self._left if frequencies is None else (self._left - self._misfit) * self._within_symbol(frequencies).conj()
        )
        heard = np.moveaxis(fft.fft(left, norm="ortho"), 0, -1)
        return self.array.combine(heard[..., :, None] * self._sent.conj()[..., None, :])

    def cancel(self, frequencies: Array) -> object:
        config = self.config
        toward, steering = (each.conj() for each in self.array.steering(frequencies[2]))
        beam = toward @ self._tx
        delay = self.delay_samples(frequencies)
        whole = math.ceil(delay)
        doppler = np.outer(
            np.exp(-1j * frequencies[0] * np.arange(config.num_symbols)), self._within_symbol(frequencies)
        )
        # Between samples, a signal may be the ideal OFDM waveform or a DAC's band-limited one. A strong
        # target leaves a floor unless the right kind is cancelled, so both are fitted.
        kinds = (
            _shifted(delay_symbols(beam, delay - whole, config.num_carriers, config.cp_length), whole, len(beam)),
            _shifted(delay_burst(beam, delay - whole), whole - DELAY_MARGIN, len(beam)),
        )
        echoes = np.stack([(extract_payload(config, kind) * doppler).ravel() for kind in kinds])
        heard = steering.conj() @ self._left.reshape(len(steering), -1) / np.vdot(steering, steering).real
        weights = np.linalg.lstsq(echoes.conj() @ echoes.T, echoes.conj() @ heard, rcond=1e-9)[0]
        fitted = weights @ echoes
        # The matched filter expects a cyclic delay. What the echo has beyond that would bias its next fit.
        symbols = fft.fft(extract_payload(config, beam)) * delay_ramp(config.num_carriers, delay)
        cyclic = (fft.ifft(symbols) * doppler).ravel()
        misfit = fitted - cyclic * (np.vdot(cyclic, fitted) / np.vdot(cyclic, cyclic))
        echo, misfit = (np.outer(steering, part).reshape(self._left.shape) for part in (fitted, misfit))
        self._left -= echo
        self._misfit = 0.0
        return echo, misfit

    def absorb(self, frequencies: Array, offsets_bins: Sequence[float]) -> tuple[object, float, Array]:
        config, delay = self.config, self.delay_samples(frequencies)
        whole, length = round(delay), self._tx.shape[1]
        delayed = delay_burst(self._tx, np.add(offsets_bins, delay - whole)[:, None]).reshape(
            -1, length + 2 * DELAY_MARGIN
        )
        streams = np.array([_shifted(each, whole - DELAY_MARGIN, length) for each in delayed])
        doppler = np.outer(
            np.exp(-1j * frequencies[0] * np.arange(config.num_symbols)), self._within_symbol(frequencies)
        )
        cancelled, energy, channel = self._fit((extract_payload(config, streams) * doppler).reshape(len(streams), -1))
        return cancelled, energy, channel.reshape(len(channel), len(offsets_bins), -1)

    def absorb_dc(self) -> tuple[object, float]:
        return self._fit(np.ones((1, self._left[0].size)))[:2]

    def _fit(self, regressors: Array) -> tuple[object, float, Array]:
        """Take the least-squares fit of (regressors, samples) out of each receive antenna."""
        heard, adjoint = self._left.reshape(len(self._left), -1), regressors.conj().T
        channel = heard @ adjoint @ np.linalg.pinv(regressors @ adjoint, 1e-9, hermitian=True)
        echo = (channel @ regressors).reshape(self._left.shape)
        self._left -= echo
        return (echo, 0.0), float(np.vdot(echo, echo).real), channel

    def restore(self, cancelled: Any) -> None:
        echo, self._misfit = cancelled
        self._left += echo


def _shifted(samples: Array, shift: int, length: int) -> Array:
    return np.pad(samples[max(-shift, 0) :], (max(shift, 0), length))[:length]
