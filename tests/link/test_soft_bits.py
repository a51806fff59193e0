"""The kernel's QAM demapper, against its NumPy twin."""

import numpy as np
import pytest

from gr_slpisac.link.phy.soft_bits import Demapper
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Constellation
from support import needs_kernel

pytestmark = needs_kernel


@pytest.mark.parametrize("bits", [4, 6, 8])
def test_the_kernel_and_numpy_give_the_same_soft_bits(bits):
    rng = np.random.default_rng(bits)
    # Some of the code's bits are sent several times, and some never.
    places = rng.integers(300, size=(100, bits))
    arguments = (Constellation(qam_order=2**bits), places, rng.integers(2, size=places.shape), 310)
    in_kernel, in_numpy = Demapper(*arguments), Demapper(*arguments)
    in_numpy._kernel = None
    received, weights = complex_noise(rng, (100,), 2.0).astype(complex), rng.random(100)
    np.testing.assert_allclose(
        in_kernel.soft_bits(received, weights), in_numpy.soft_bits(received, weights), atol=1e-12
    )


@pytest.mark.parametrize(("place", "count", "complaint"), [(8, 2, "outside"), (-1, 2, "outside"), (0, 3, "do not fit")])
def test_the_kernel_refuses_what_would_reach_beyond_its_arrays(place, count, complaint):
    demapper = Demapper(Constellation(qam_order=16), np.full((2, 4), place), np.zeros((2, 4)), 8)
    with pytest.raises(ValueError, match=complaint):
        demapper.soft_bits(np.ones(count, complex), np.ones(count))
