"""The design that gives each subcarrier of a still user a gain of its own, and when a link uses it."""

import math

import numpy as np
import pytest

from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.design import DesignGoal, design_frames, received_symbols
from gr_slpisac.design.peak.for_link import LinkOptions
from gr_slpisac.design.peak.water_filling import MEAN_AMPLITUDE, best_slopes
from gr_slpisac.link import ChannelReport, LinkSettings, Receiver, Terminal
from gr_slpisac.link.mac.arq import ArqSender
from gr_slpisac.link.mac.mcs_selection import Grant
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.mac.shaping import Shaping
from gr_slpisac.link.phy.amplitudes import equalised_snr_db
from gr_slpisac.link.phy.mcs import CODE_RATES, Scheme
from gr_slpisac.scenario.link_frames import LinkFrames
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import Constellation, FrameConfig
from peak_support import limited, link_problem, peak_db_of, power_ratio_of
from support import needs_kernel

CONFIG = FrameConfig(2, 1, 64, 16, 16, guard_carriers=(6, 5), dc_null=True, layout="link", link_version=2)
LINK = LinkSettings(fec=True, adapt_rate=True, retransmit=True, precode_late=True, frames_per_plan=8)
QAM_256 = Constellation(qam_order=256)
SOFTENED = LinkOptions(**vars(limited()), softening=55)
SHAPED = LinkOptions(**vars(limited()), softening=55, is_shaped=True)


def test_the_slopes_spend_the_power_and_favour_the_cheap_subcarriers():
    amplitudes = np.abs(QAM_256.points)
    assert amplitudes.mean() == pytest.approx(MEAN_AMPLITUDE, abs=1e-3)
    beam = np.full(52, 20.0)
    free_gain = np.geomspace(10, 1000, 52)
    slopes = best_slopes(beam, free_gain, power=1.0)
    means = np.maximum(beam, slopes * amplitudes.mean())
    arriving = means + slopes * (amplitudes - amplitudes.mean())[:, None]
    assert np.mean((arriving - beam) ** 2 / free_gain) == pytest.approx(1, rel=0.05)
    assert (np.diff(slopes) > -1e-9).all() and slopes[-1] > 2 * slopes[0]


def equalised_db(problem, options):
    samples = design_frames(problem, options).samples
    received = received_symbols(problem, samples)[0, :, :, 0] / np.sqrt(problem.noise_power_w).item()
    active = problem.active_mask
    return equalised_snr_db(received[:, active], problem.frames[0, :, :, 0][:, active], QAM_256)


def test_shaping_gives_more_than_softer_rows_alone():
    problems = [link_problem(seed, 2, 1, qam_order=256, snr_db=28) for seed in range(40)]
    gains_db = [equalised_db(problem, SHAPED) - equalised_db(problem, SOFTENED) for problem in problems]
    assert np.median(gains_db) > 0.4


@pytest.mark.parametrize("backend", ["numpy", pytest.param("native", marks=needs_kernel)])
@pytest.mark.parametrize("fault", ["none", "along the look", "at right angles to it", "a null"])
def test_a_shaped_frame_keeps_every_promise(backend, fault):
    problem = link_problem(1, 2, 1, qam_order=256, snr_db=28, target_angle_deg=0)
    channel = problem.channel.copy()
    level = np.abs(channel).mean()
    if fault == "a null":
        channel[7] = 0
    elif fault != "none":
        channel[:] = level * np.array([1, 1 if fault == "along the look" else -1])
    problem = problem.replace(channel=channel)
    designs = design_frames(problem, LinkOptions(**vars(limited(backend=backend)), softening=55, is_shaped=True))
    (report,) = designs.reports
    assert report.status == "met" and report.isl_db < -90 and report.leakage_db < -90
    assert peak_db_of(problem, designs.samples) <= 5 and power_ratio_of(problem, designs.samples) <= 1


def stillness(shaping, drift, frames):
    """For each of these frames. The channel's distance grows by `drift` in each, at any phase and level."""
    rng = np.random.default_rng(0)
    verdicts = []
    for frame in frames:
        angle_rad = math.sqrt(2) * drift * frame
        channel = np.tile([math.cos(angle_rad), math.sin(angle_rad)], (64, 1)) + complex_noise(rng, (64, 2), 1e-4)
        verdicts.append(shaping.is_still(channel * complex_noise(rng, (1,)), frame))
    return verdicts


def test_a_user_is_still_until_it_moves_and_again_once_it_has_come_to_rest():
    assert all(stillness(Shaping(8), 0.001, range(300)))
    shaping = Shaping(8)
    assert not any(stillness(shaping, 0.01, range(300))[8:])
    at_rest = stillness(shaping, 0, range(300, 400))
    assert not any(at_rest[:60]) and all(at_rest[70:])


def test_an_equaliser_must_learn_each_change_of_design_and_a_shaped_one_again_after_a_long_break():
    shaping = Shaping(8)
    plans = [(True, 0), (True, 16), (True, 200), (False, 208), (False, 400)]
    assert [shaping.note(*plan) for plan in plans] == [True, False, True, True, False]


def test_blocks_that_are_excused_are_sent_again_and_teach_no_lower_rate():
    sender = ArqSender(SegmentQueue(0, session=0), retransmits=True)
    sender.queue.offer(bytes(20))
    grant = Grant(Scheme(QAM_256, CODE_RATES[3]), 25.0, 1.0)
    for frame in range(5):
        sender.take_block(frame, grant, 100)
        if frame == 0:
            sender.excuse(2)
    report = ChannelReport(0, 4, np.ones((64, 2)), 1.0, 1e-3, decoded=0, undisturbed=0b11111)
    assert len(sender.acknowledge(report, 4)) == 2
    assert sender.queue.waiting_bytes > 0


def goodput_bits(seed):
    """For each subcarrier and symbol, through four still Rayleigh taps at 28 dB. Reports arrive at once."""
    rng = np.random.default_rng(seed)
    taps = complex_noise(rng, (2, 4), 10**2.8 / 8) / CONFIG.dac_amplitude
    frames = LinkFrames(CONFIG, LINK, limited(), ConvolutionalCode)
    receiver = Receiver(CONFIG, 0)
    terminal = Terminal(CONFIG, 0, LINK, ConvolutionalCode)
    reports = []
    delivered_bytes = []
    for frame in range(300):
        frames.station.hear(reports, frame)
        while frames.station.framers[0].waiting_bytes < 2000:
            frames.station.framers[0].offer(rng.bytes(500))
        sent = np.pad(frames.next_streams(DesignGoal(30, 1.0), frame)[:, 0], ((0, 0), (300, 600)))
        heard = sum(np.convolve(own, own_taps) for own, own_taps in zip(sent, taps, strict=True))
        found = receiver.push((heard + complex_noise(rng, heard.shape)).astype(np.complex64))
        reports = [terminal.receive(each)[1] for each in found]
        delivered_bytes.append(terminal.bytes_delivered)
    return 8 * (delivered_bytes[-1] - delivered_bytes[-101]) / 100 / CONFIG.symbols_per_frame


@pytest.mark.parametrize(("seed", "least_bits"), [(0, 5.8), (4, 4.5)])
def test_a_still_user_of_two_antennas_gets_most_of_the_highest_coded_rate(seed, least_bits):
    # That rate carries 6.2 bits. Softer rows alone give 5.6 and 3.4 on these channels.
    assert goodput_bits(seed) > least_bits
