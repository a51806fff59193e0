"""A precoder of your own: `slpisac sweep demo --vary solver.method=alm-rcg,own_precoder:clipped_zero_forcing`."""

import numpy as np
from numpy.typing import NDArray

from gr_slpisac.design import Problem


def clipped_zero_forcing(problem: Problem) -> NDArray[np.complex128]:
    """Alternating projections between what the users should receive and a constant modulus."""
    channel, wanted = problem.channel, problem.symbols * problem.active_mask[:, None]
    inverse = np.linalg.pinv(channel)  # (carriers, antennas, users)
    spectrum = np.einsum("ntk,mnk->mnt", inverse, wanted)
    modulus = 1.5 * np.sqrt(np.mean(np.abs(spectrum) ** 2))
    for _ in range(30):
        samples = modulus * np.exp(1j * np.angle(np.fft.ifft(spectrum, axis=1, norm="ortho")))
        spectrum = np.fft.fft(samples, axis=1, norm="ortho") * problem.active_mask[:, None]
        spectrum += np.einsum("ntk,mnk->mnt", inverse, wanted - np.einsum("nkt,mnt->mnk", channel, spectrum))
    return samples  # (symbols, carriers, antennas)
