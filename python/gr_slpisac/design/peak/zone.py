"""A clean zone around flat beams. Spectra are (tones, antennas, OFDM symbols), and phases (tones, looks, symbols).

Along the zone's lags, each direction's product with a look's phase must vanish. Multipliers lead the beams' phases
and the users' points to where that is cheap, and an exact linear step does the rest.
"""

import numpy as np

from gr_slpisac.arrays import Array, squared_magnitude
from gr_slpisac.design.peak.jobs import PeakRule, ZoneTerms
from gr_slpisac.design.peak.projection import Parts, Projection

# One look takes one step, or two in single precision. Several looks took up to 30 on random channels.
MOST_CLEARING_STEPS = 60


class Zone:
    def __init__(self, terms: ZoneTerms, projection: Projection, rule: PeakRule) -> None:
        self._terms = terms
        self._projection = projection
        self._rule = rule
        self._look_rows = projection.rows[:, projection.num_users :]
        self._aside_multipliers: Array | float = 0.0
        self._look_multipliers: Array | float = 0.0

    def pull(self, spectrum: Array) -> Array:
        """The gradient of the zone's augmented Lagrangian, after a step of its multipliers."""
        rule = self._rule
        beam = self._projection.sent_beam
        phases = self._projection.beams / beam
        aside = self._terms.aside @ spectrum

        sidelobes = self._sidelobes(aside, phases)
        self._aside_multipliers += rule.zone_rate * sidelobes
        force = self._on_tones(self._aside_multipliers + rule.zone_pull * sidelobes)
        on_aside = (force * phases[:, :, None]).sum(axis=1)
        on_looks = (force.conj() * aside[:, None]).sum(axis=2) / beam
        # A pull outward along a beam shortens the step of its phase, and does not move where the steps end.
        curvature = (squared_magnitude(aside) + squared_magnitude(on_aside)).sum(axis=1, keepdims=True)
        on_looks -= rule.phase_damping / beam * curvature * phases

        sidelobes = beam * self._look_sidelobes(phases)
        self._look_multipliers += rule.zone_rate * sidelobes
        force = self._on_tones(self._look_multipliers + rule.zone_pull * sidelobes)
        on_looks += (force * phases[:, :, None]).sum(axis=1)
        return _adjoint(self._terms.aside) @ on_aside + _adjoint(self._look_rows) @ on_looks

    def cleared(self, parts: Parts) -> tuple[Parts, Array]:
        """Parts that each leave the zone clean, with the same beam amplitude; and what the looks then get."""
        beams = self._projection.beams
        beam = self._projection.sent_beam
        phases = self._separated(beams / beam)
        look_precoder = self._projection.precoder[..., self._projection.num_users :]
        rest = parts.rest + look_precoder @ (beam * phases - beams)
        return Parts(self._without_sidelobes(parts.data, phases), self._without_sidelobes(rest, phases)), beam * phases

    def _sidelobes(self, aside: Array, phases: Array) -> Array:
        """(lags, looks, directions, symbols)."""
        return np.tensordot(self._terms.lags.T, aside[:, None] * phases[:, :, None].conj(), 1)

    def _look_sidelobes(self, phases: Array) -> Array:
        """(lags, looks, looks, symbols), of the second look in the first one's map."""
        products = phases[:, None] * phases[:, :, None].conj() - self._terms.overlaps[..., None]
        return np.tensordot(self._terms.lags.T, products, 1)

    def _on_tones(self, along_lags: Array) -> Array:
        return np.tensordot(self._terms.lags, along_lags, 1)

    def _separated(self, phases: Array) -> Array:
        """Phases nearby with which no look has sidelobes in another's map."""
        for _ in range(MOST_CLEARING_STEPS):
            sidelobes = self._look_sidelobes(phases)
            is_open = squared_magnitude(sidelobes).mean(axis=0).max(axis=(0, 1)) > self._rule.zone_tolerance
            if not is_open.any():
                break
            gradient = (self._on_tones(sidelobes) * phases[:, :, None]).sum(axis=1)
            moved = phases - is_open * 2 / phases.shape[1] * gradient
            phases = moved / np.abs(moved)
        return phases

    def _without_sidelobes(self, spectrum: Array, phases: Array) -> Array:
        """Conjugate gradients, preconditioned by the factorisation that is exact for each look alone."""
        channel = self._projection.channel
        inverse_gram = self._terms.inverse_gram[channel]
        direction = np.zeros(1)
        last_size: Array | float = np.inf
        for _ in range(MOST_CLEARING_STEPS):
            sidelobes = self._sidelobes(self._terms.aside @ spectrum, phases)
            is_open = squared_magnitude(sidelobes).mean(axis=0).max(axis=(0, 1), initial=0) > self._rule.zone_tolerance
            if not is_open.any():
                break
            by_look = sidelobes.swapaxes(0, 1)
            solved = inverse_gram @ by_look.reshape(len(by_look), -1, by_look.shape[-1])
            solved = solved.reshape(by_look.shape).swapaxes(0, 1)
            size = _inner(solved, sidelobes)
            direction = solved + is_open * size / last_size * direction
            last_size = np.where(size > 0, size, np.inf)
            move = self._terms.free[channel] @ (self._on_tones(direction) * phases[:, :, None]).sum(axis=1)
            curvature = _inner(direction, self._sidelobes(self._terms.aside @ move, phases))
            slope = _inner(direction, sidelobes)
            spectrum = spectrum - np.where(is_open & (curvature > 0), slope / (curvature + 1e-30), 0) * move
        return spectrum


def _adjoint(rows: Array) -> Array:
    return rows.conj().swapaxes(1, 2)


def _inner(first: Array, second: Array) -> Array:
    """(symbols,)."""
    return (first * second.conj()).real.sum(axis=(0, 1, 2))
