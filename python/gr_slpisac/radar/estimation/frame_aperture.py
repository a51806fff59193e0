"""One frame as an aperture: its symbols are the snapshots, and echoes are cancelled in the time domain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from gr_slpisac.arrays import Array
from gr_slpisac.radar.estimation.algebra import RANK_TOLERANCE
from gr_slpisac.radar.estimation.aperture import Aperture, ChannelFit, DcFit
from gr_slpisac.radar.estimation.grid import DIRECTION, DOPPLER
from gr_slpisac.radar.estimation.virtual_array import wrapped
from gr_slpisac.radar.maps.range_doppler import spectra
from gr_slpisac.waveform import FrameConfig, extract_payload
from gr_slpisac.waveform.delay import DELAY_MARGIN, delay_burst, delay_ramp, delay_symbols


@dataclass(frozen=True, eq=False)
class _Cancelled:
    """Both are (rx antennas, symbols, samples).

    Attributes:
        echo: What was subtracted.
        acyclic_part: What it has beyond the cyclic delay that the matched filter expects. Once the echo is restored,
            that part would bias its next fit.
    """

    echo: Array
    acyclic_part: Array | float = 0.0


class FrameAperture(Aperture):
    """One frame's samples, without their prefixes.

    Args:
        config: The frame configuration.
        tx: (antennas, frame_length) samples sent.
        rx: (rx antennas, frame_length) samples heard.
    """

    def __init__(self, config: FrameConfig, tx: Array, rx: Array) -> None:
        self._tx = tx.astype(complex)
        # (symbols, carriers, antennas)
        self._sent = np.moveaxis(spectra(config, self._tx) * config.active, 0, -1)
        # (rx antennas, symbols, samples): what has not been cancelled.
        self._left = extract_payload(config, rx).astype(complex)
        # That of the echo that was restored last.
        self._acyclic_part: Array | float = 0.0
        sent = self._sent.reshape(-1, config.num_antennas)
        symbol_period_s = config.symbol_length / config.sample_rate_hz
        super().__init__(config, config.num_symbols, symbol_period_s, gram=sent.T @ sent.conj())

    def products(self, frequencies: Array | None = None) -> Array:
        left = self._left
        if frequencies is not None:
            # Left in, the target's Doppler within a symbol would mix the subcarriers.
            left = (left - self._acyclic_part) * self._doppler_within_symbol(frequencies).conj()
        heard = np.moveaxis(fft.fft(left, norm="ortho"), 0, -1)
        return self.array.combine(heard[..., :, None] * self._sent.conj()[..., None, :])

    def cancel(self, frequencies: Array) -> object:
        steering = self.array.steering(frequencies[DIRECTION])
        beam = steering.tx.conj() @ self._tx
        delay = self.delay_samples(frequencies)
        doppler = self._doppler(frequencies)

        receive_gain = np.vdot(steering.rx, steering.rx).real
        heard = steering.rx @ self._left.reshape(len(steering.rx), -1) / receive_gain
        models = self._echo_models(beam, delay, doppler)
        gains = np.linalg.lstsq(models.conj() @ models.T, models.conj() @ heard, rcond=RANK_TOLERANCE)[0]
        fitted = gains @ models

        cyclic = self._cyclic_echo(beam, delay, doppler)
        acyclic_part = fitted - cyclic * (np.vdot(cyclic, fitted) / np.vdot(cyclic, cyclic))

        def at_each_antenna(samples: Array) -> Array:
            return np.outer(steering.rx.conj(), samples).reshape(self._left.shape)

        cancelled = _Cancelled(at_each_antenna(fitted), at_each_antenna(acyclic_part))
        self._left -= cancelled.echo
        self._acyclic_part = 0.0
        return cancelled

    def absorb(self, frequencies: Array, offsets_bins: Sequence[float]) -> ChannelFit:
        delay = self.delay_samples(frequencies)
        whole = round(delay)
        length = self._tx.shape[1]
        fractions = np.add(offsets_bins, delay - whole)
        # One stream for each offset and transmit antenna.
        delayed = delay_burst(self._tx, fractions[:, None]).reshape(-1, length + 2 * DELAY_MARGIN)
        streams = np.array([_shifted(stream, whole - DELAY_MARGIN, length) for stream in delayed])
        regressors = extract_payload(self.config, streams) * self._doppler(frequencies)
        fit = self._subtract_fit(regressors.reshape(len(streams), -1))
        return fit._replace(channel=fit.channel.reshape(len(fit.channel), len(offsets_bins), -1))

    def absorb_dc(self) -> DcFit:
        fit = self._subtract_fit(np.ones((1, self._left[0].size)))
        return DcFit(fit.cancelled, fit.energy)

    def restore(self, cancelled: Any) -> None:
        self._left += cancelled.echo
        self._acyclic_part = cancelled.acyclic_part

    def _doppler_within_symbol(self, frequencies: Array) -> Array:
        """(samples,): how an echo turns during one symbol."""
        samples = np.arange(self.config.num_carriers)
        return np.exp(-1j * wrapped(frequencies[DOPPLER]) * samples / self.config.symbol_length)

    def _doppler(self, frequencies: Array) -> Array:
        """(symbols, samples): how it turns during the frame."""
        by_symbol = np.exp(-1j * frequencies[DOPPLER] * np.arange(self.config.num_symbols))
        return np.outer(by_symbol, self._doppler_within_symbol(frequencies))

    def _echo_models(self, beam: Array, delay: float, doppler: Array) -> Array:
        """(2, symbols x samples): the echo of a (frame_length,) beam, in two kinds.

        Between samples, a signal may be the ideal OFDM waveform or a DAC's band-limited one. A strong target leaves a
        floor unless the right kind is cancelled, so both are fitted.
        """
        config = self.config
        whole = math.ceil(delay)
        ideal = delay_symbols(beam, delay - whole, config.num_carriers, config.cp_length)
        band_limited = delay_burst(beam, delay - whole)
        streams = (_shifted(ideal, whole, len(beam)), _shifted(band_limited, whole - DELAY_MARGIN, len(beam)))
        return np.stack([(extract_payload(config, stream) * doppler).ravel() for stream in streams])

    def _cyclic_echo(self, beam: Array, delay: float, doppler: Array) -> Array:
        """(symbols x samples,): the echo as the matched filter expects it, with each symbol delayed cyclically."""
        spectrum = fft.fft(extract_payload(self.config, beam)) * delay_ramp(self.config.num_carriers, delay)
        return (fft.ifft(spectrum) * doppler).ravel()

    def _subtract_fit(self, regressors: Array) -> ChannelFit:
        """Take the least-squares fit of (regressors, samples) out of each receive antenna."""
        heard = self._left.reshape(len(self._left), -1)
        adjoint = regressors.conj().T
        channel = heard @ adjoint @ np.linalg.pinv(regressors @ adjoint, RANK_TOLERANCE, hermitian=True)
        echo = (channel @ regressors).reshape(self._left.shape)
        self._left -= echo
        return ChannelFit(_Cancelled(echo), float(np.vdot(echo, echo).real), channel)


def _shifted(samples: Array, shift: int, length: int) -> Array:
    """`length` samples of a stream that starts `shift` samples later, with zeros around it."""
    dropped = max(-shift, 0)
    leading_zeros = max(shift, 0)
    return np.pad(samples[dropped:], (leading_zeros, length))[:length]
