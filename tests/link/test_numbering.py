"""A frame is acknowledged only under its own number."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.link import ChannelReport, LinkSettings, Receiver, Scheme, Station, Terminal
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.phy.mcs import MODULATIONS
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.link.phy.numbering import NumberReader
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(1, 1, 64, 16, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
STURDIEST = Scheme(MODULATIONS[0], Fraction(1, 4))


def pilots_of(number, config, rng, snr_db=30, channel=1):
    """(3, carriers), as docs/formats.md has them."""
    carriers = config.num_carriers
    high, low = divmod(number, carriers // 2)
    delayed = np.exp(-2j * np.pi * np.outer([0, low, high], np.arange(carriers)) / carriers)
    return channel * delayed * config.active + complex_noise(rng, (3, carriers), 10 ** (-snr_db / 10))


@pytest.mark.parametrize(("carriers", "snr_db"), [(64, 0), (64, -3), (32, 2)])
def test_in_noise_a_number_that_is_sure_is_right(carriers, snr_db):
    config = FrameConfig(1, 1, carriers, 16, 8, layout="link", link_version=2)
    rng = np.random.default_rng(0)
    reader = NumberReader(config)
    sure_numbers = 0
    for index in np.cumsum(rng.choice([1, 1, 2, 5], 600)).tolist():
        number = index % config.frame_numbers
        reader.read(pilots_of(number, config, rng, snr_db))
        assert reader.number == number or not reader.is_sure
        sure_numbers += reader.is_sure
    assert sure_numbers > (400 if snr_db >= 0 else 0)


@pytest.mark.parametrize("carriers", [32, 64])
def test_a_strong_frame_is_sure_of_its_number_through_two_equal_paths(carriers):
    config = FrameConfig(1, 1, carriers, 16, 4, layout="link", link_version=2)
    channel = 1 + np.exp(-2j * np.pi * np.arange(carriers) / carriers)
    reader = NumberReader(config)
    assert reader.read(pilots_of(43, config, np.random.default_rng(0), channel=channel)) == 43
    assert reader.is_sure


def test_a_tone_on_all_pilots_does_not_make_the_number_zero():
    pilots = pilots_of(700, CONFIG, np.random.default_rng(0))
    pilots[:, 10:14] += [30, -60, 60, -30]
    assert NumberReader(CONFIG).read(pilots) == 700


def test_a_wiped_pilot_leaves_a_guess_at_the_next_number():
    rng = np.random.default_rng(0)
    reader = NumberReader(CONFIG)
    reader.read(pilots_of(40, CONFIG, rng))
    pilots = pilots_of(41, CONFIG, rng)
    pilots[1] = complex_noise(rng, (64,), 100)
    assert (reader.read(pilots), reader.is_sure) == (41, False)


def stream_of(symbols, numbers, snr_db):
    """Those of 120 frames that have these numbers, from one antenna over one path."""
    spectra = np.zeros((120, 16, 64, 1), complex)
    spectra[:, :, CONFIG.active, 0] = symbols
    frames = assemble_frames(CONFIG, 0.5 * np.fft.ifft(spectra, axis=2, norm="ortho"))[0]
    stream = np.pad(frames[numbers], ((0, 0), (400, 400))).ravel()
    return stream + complex_noise(np.random.default_rng(1), stream.shape, 0.25 * 10 ** (-snr_db / 10))


def test_near_0_db_no_report_acknowledges_a_frame_that_was_missed():
    modem = Modems(CONFIG, 0, ConvolutionalCode)[STURDIEST]
    symbols = modem.modulate(SegmentQueue(0, session=0).next_block(modem.block_bytes)[0])
    heard = [number for number in range(120) if number % 3 != 2]
    # The same noise comes first, so the user settles on the same phase and timing.
    *_, last = Receiver(CONFIG, 0).push(stream_of(symbols, heard, -1))
    precoded = symbols * np.exp(-1j * np.angle(last.estimate[:, 0]))
    terminal = Terminal(CONFIG, 0, LinkSettings(), ConvolutionalCode)
    acknowledged = set()
    for frame in Receiver(CONFIG, 0).push(stream_of(precoded, heard, -1)):
        _, report = terminal.receive(frame)
        acknowledged |= {report.sequence - back for back in range(64) if report.decoded >> back & 1}
    assert acknowledged <= set(heard)
    assert 20 < len(acknowledged) < terminal.blocks_decoded


def test_a_history_from_an_earlier_turn_of_the_numbers_acknowledges_nothing():
    config = dataclasses.replace(CONFIG, num_carriers=32, num_symbols=4, cp_length=8, guard_carriers=(0, 0))
    station = Station(config, LinkSettings(retransmit=True, stale_frames=1000), ConvolutionalCode)

    def report(frame, decoded):
        return ChannelReport(0, frame % 256, np.full((32, 1), 10.0 + 0j), 1.0, 1e-3, decoded=decoded)

    station.hear([report(frame, 0) for frame in range(4)], 4)
    for frame in range(4, 262):
        plan = station.plan(frame, 1)
        station.designed(plan, [plan.snr_db], [], True)
    # The user decoded frames 4 and 261, and takes the second for frame 5.
    station.hear([report(261, 0b11)], 262)
    assert station.user_states()[0]["blocks_decoded"] == 1
