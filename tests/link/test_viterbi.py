"""The NumPy decoder, against gr-fec's."""

from fractions import Fraction

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.link.phy.coding import RateMatched
from gr_slpisac.link.phy.convolutional import ViterbiCode


@pytest.mark.parametrize("coded_bits", [28, 524, 526, 5000])
def test_a_clean_block_of_any_length_comes_back(coded_bits):
    code = ViterbiCode(coded_bits)
    bits = np.random.default_rng(coded_bits).integers(2, size=code.data_bits, dtype=np.uint8)
    assert np.array_equal(code.decode(2.0 * code.encode(bits) - 1), bits)


@pytest.mark.parametrize(("rate", "deviation"), [("1/2", 0.8), ("3/4", 0.6), ("5/6", 0.52)])
def test_in_noise_its_codeword_is_at_least_as_likely_as_gr_fecs(rate, deviation):
    rng = np.random.default_rng(0)
    ours, theirs = (RateMatched(60_000, Fraction(rate), make) for make in (ViterbiCode, ConvolutionalCode))
    bits = rng.integers(2, size=ours.data_bits, dtype=np.uint8)
    soft_bits = 2.0 * ours.encode(bits) - 1 + deviation * rng.standard_normal(60_000)
    decoded, their_decoded = (code.decode(soft_bits) for code in (ours, theirs))
    assert 0 < np.count_nonzero(decoded != bits) < 0.05 * len(bits)
    assert ours.encode(decoded) @ soft_bits >= max(ours.encode(each) @ soft_bits for each in (their_decoded, bits))
