"""A receiver that joins in mid-run has another phase and timing than the one whose reports were precoded for."""

import numpy as np
import pytest

from gr_slpisac.link import LinkSettings, Receiver, Terminal
from gr_slpisac.link.mac.mcs_selection import required_snr_db
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.phy.convolutional import ViterbiCode
from gr_slpisac.link.phy.mcs import CODE_RATES, MODULATIONS, Scheme
from gr_slpisac.link.phy.modem import Modems
from gr_slpisac.waveform import FrameConfig, assemble_frames

CONFIG = FrameConfig(2, 1, 64, 16, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
MODEMS = Modems(CONFIG, 0, ViterbiCode)


def recording(rng, mcs, snr_db, lines):
    """A frame for each (phase in radians, delay in samples) by which its points differ from its sounding."""
    queue = SegmentQueue(0, session=1, queue_packets=1000)
    channel = np.array([1, 0.5j])
    for number, (phase_rad, delay_samples) in enumerate(lines):
        modem = MODEMS[mcs]
        queue.fill_with_test_packets(10, modem.block_bytes)
        spectrum = np.zeros((16, 64), complex)
        spectrum[:, CONFIG.active] = modem.modulate(queue.next_block(modem.block_bytes)[0])
        spectrum *= np.exp(1j * (phase_rad - 2 * np.pi * delay_samples * np.fft.fftfreq(64)))
        samples = 0.5 * np.fft.ifft(spectrum, norm="ortho")[..., None] * channel.conj() / 1.25
        heard = np.pad(channel @ assemble_frames(CONFIG, samples[None], number)[:, 0], 300)
        yield heard + 0.5 * 10 ** (-snr_db / 20) * rng.standard_normal((len(heard), 2)) @ [1, 1j] / np.sqrt(2)


def decoded(captures):
    receiver = Receiver(CONFIG, 0)
    terminal = Terminal(CONFIG, 0, LinkSettings(fec=True), ViterbiCode)
    for samples in captures:
        for frame in receiver.push(samples):
            terminal.receive(frame)
    return terminal.blocks_decoded, terminal.blocks_failed


@pytest.mark.parametrize("modulation", MODULATIONS, ids=str)
def test_one_frame_decodes_on_its_own(modulation):
    rng = np.random.default_rng(modulation.order)
    mcs = Scheme(modulation, CODE_RATES[3])
    snr_db = max(required_snr_db()[MODULATIONS.index(modulation), 3] + 3, 10)
    lines = [(phase_rad, rng.uniform(-2, 2)) for phase_rad in (0.1, 0.8, np.pi / 2, np.pi, -2.2)]
    assert [decoded(recording(rng, mcs, snr_db, [line])) for line in lines] == [(1, 0)] * 5


def test_the_line_is_followed_and_given_up_once_the_station_takes_this_receivers_reports():
    rng = np.random.default_rng(0)
    drifting = [(2 + 0.02 * frame, 0.7) for frame in range(8)]
    assert decoded(recording(rng, Scheme(MODULATIONS[-1], CODE_RATES[3]), 28, drifting + [(0, 0)] * 4)) == (12, 0)
