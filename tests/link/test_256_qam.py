"""256-QAM at a user who does not know the gain."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.link.mac.mcs_selection import required_snr_db
from gr_slpisac.link.phy.gain import estimate_gain
from gr_slpisac.link.phy.header import header_places, header_points
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Constellation, FrameConfig

CONFIG = FrameConfig(4, 2, 64, 16, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
QAM_256 = Constellation(qam_order=256)
THREE_QUARTERS = Scheme(QAM_256, Fraction(3, 4))


def block_error_rate(mcs, snr_db):
    rng = np.random.default_rng(0)
    modem = Modems(CONFIG, 0, ConvolutionalCode)[mcs]
    _, data_places = header_places(CONFIG)
    failures = []
    for gain in rng.uniform(0.01, 100, 150):
        block = rng.bytes(modem.block_bytes)
        points = modem.modulate(block)
        received = gain * (points + complex_noise(rng, points.shape, 10 ** (-snr_db / 10)))
        symbols = received / estimate_gain(received.take(data_places), QAM_256, mcs)
        failures.append(modem.demodulate(symbols) != block)
    return np.mean(failures)


@pytest.mark.parametrize(("rate", "measured_db"), [("3/4", 23.6), ("5/6", 25.5), ("1", 31.6)])
def test_each_rate_decodes_from_its_documented_snr(rate, measured_db):
    mcs = Scheme(QAM_256, Fraction(rate))
    assert block_error_rate(mcs, measured_db + 0.3) < 0.06
    assert block_error_rate(mcs, measured_db - 1.2) > 0.2
    table_db = required_snr_db()[MODULATIONS.index(QAM_256), CODE_RATES.index(mcs.code_rate)]
    assert -0.5 < table_db - measured_db < 1.5


def test_outer_points_that_lie_further_out_do_not_move_the_gain():
    rng = np.random.default_rng(0)
    parts = rng.choice(np.arange(-15.0, 16, 2), (800, 2))
    parts *= np.where(np.abs(parts) == 15, rng.uniform(1, 3, parts.shape), 1)
    received = 7 * (parts @ [1, 1j] / np.sqrt(170) + complex_noise(rng, (800,), 10**-2.4))
    assert estimate_gain(received, QAM_256, THREE_QUARTERS) == pytest.approx(7, rel=0.01)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_frame_with_no_signal_has_next_to_no_gain(value):
    assert 0 <= estimate_gain(np.full(800, value, complex), QAM_256, THREE_QUARTERS) < 1e-20


@pytest.mark.parametrize(("rate", "codeword"), [("3/4", 59), ("5/6", 60), ("1", 61)])
def test_its_headers_are_the_codewords_that_released_users_know(rate, codeword):
    # Codeword 0 is all ones, so it shows the scrambler alone.
    scrambling = header_points(Scheme(MODULATIONS[0], CODE_RATES[0]), 0).real
    signs = np.sign(header_points(Scheme(QAM_256, Fraction(rate)), 0).real * scrambling)
    np.testing.assert_array_equal(signs, -linalg.hadamard(32)[codeword - 32])
