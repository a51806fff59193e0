"""A user who decodes nothing learns why. Each fault is made here, and goes through the real receiver."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest

from flowgraph_support import source, through
from gr_slpisac.blocks import UserReceiver
from gr_slpisac.blocks.transmit.fec import ConvolutionalCode
from gr_slpisac.cli import output
from gr_slpisac.cli.main import main
from gr_slpisac.link import Framer, LinkSettings, Modem, Receiver, Scheme, Terminal
from gr_slpisac.link.diagnosis import diagnosis_rows, likely_cause
from gr_slpisac.link.mac.segments import SegmentQueue
from gr_slpisac.link.phy.clipping import ClipDetector
from gr_slpisac.link.phy.mcs import MODULATIONS
from gr_slpisac.link.rejections import Rejection
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.waveform import assemble_frames
from link_support import CONFIG, FRAMES, GAP, MCS, air
from support import SCENARIOS

VERSION_1 = dataclasses.replace(CONFIG, link_version=1)


def symbols_for(user, config=CONFIG, is_damaged=False):
    """One frame's, with a packet of 50 bytes."""
    if config.link_version == 2:
        modem = Modem(config, user, scheme=MCS)
        queue = SegmentQueue(user, session=0)
        queue.offer(bytes(50))
        block = bytearray(queue.next_block(modem.block_bytes)[0])
    else:
        modem = Modem(config, user)
        framer = Framer(user, modem.block_bytes)
        framer.offer(bytes(50))
        block = bytearray(framer.next_block())
    if is_damaged:
        block[20] ^= 1
    return modem.modulate(bytes(block))


def listen(stream, config=CONFIG):
    """The block of user 0, once it has heard this."""
    receiver = UserReceiver(config, 0, sends_feedback=False)
    through(receiver, [source(stream)], 0)
    return receiver


def after_sync(summary):
    """The rejections of frames that were found."""
    reasons = ("no_header", "impossible_mcs", "interference", "bad_crc")
    return {reason: summary["rejections"][reason] for reason in reasons if summary["rejections"][reason]}


@pytest.mark.parametrize("config", [CONFIG, VERSION_1], ids=["version 2", "version 1"])
class TestInBothVersions:
    def test_a_user_who_decodes_is_told_no_cause(self, config):
        receiver = listen(air(symbols_for(0, config), config), config)
        summary = receiver.summary()
        assert (summary["frames"], after_sync(summary), summary["likely_cause"]) == (FRAMES, {}, "")
        assert summary["packets_delivered"] > 0
        assert receiver.why_nothing_decodes() == []
        assert list(output.packet_rows({"users": [summary]})) == ["User 0"]

    def test_frames_for_another_user(self, config):
        summary = listen(air(symbols_for(1, config), config), config).summary()
        assert after_sync(summary) == {"no_header": FRAMES}
        assert "does not serve this user" in summary["likely_cause"]

    def test_blocks_with_one_wrong_bit(self, config):
        summary = listen(air(symbols_for(0, config, is_damaged=True), config), config).summary()
        assert after_sync(summary) == {"bad_crc": FRAMES}
        if config.link_version == 2:
            assert (summary["blocks_decoded"], summary["blocks_failed"], summary["delivery"]) == (0, FRAMES, 0)
        rows = output.packet_rows({"users": [summary]})
        assert rows["User 0, rejected"].startswith(f"{FRAMES} x a bad CRC")
        assert "MCS is too high" in rows["User 0, likely cause"]


def test_an_idle_link_of_version_1_is_no_trouble():
    modem = Modem(VERSION_1, 0)
    idle = modem.modulate(Framer(0, modem.block_bytes).next_block())
    summary = listen(air(idle, VERSION_1), VERSION_1).summary()
    assert (summary["packets_delivered"], after_sync(summary), summary["likely_cause"]) == (0, {}, "")


def test_bursts_of_interference_on_the_payload():
    stream = air(symbols_for(0))
    for frame in range(FRAMES):
        first = frame * (GAP + CONFIG.frame_length) + GAP + CONFIG.payload_offset + 100
        stream[first : first + 100] += complex_noise(np.random.default_rng(frame), (100,), 0.5)
    summary = listen(stream).summary()
    assert after_sync(summary) == {"interference": FRAMES}
    assert summary["likely_cause"] == "another transmitter hits the frames"


@pytest.mark.parametrize("turn", [1, 1j], ids=["conjugated", "swapped"])
def test_an_inverted_spectrum(turn):
    with pytest.warns(UserWarning, match="the spectrum is inverted"):
        summary = listen(turn * air(symbols_for(0)).conj()).summary()
    assert (summary["frames"], summary["rejections"]["preamble_mismatch"]) == (0, 0)
    assert summary["rejections"]["no_sounding"] >= FRAMES
    assert summary["likely_cause"].startswith("the spectrum is inverted: I and Q are swapped")
    assert summary["troubles"] == [summary["likely_cause"]]
    assert likely_cause(summary["rejections"], summary["samples"], 0, 0.0).endswith("or I and Q are swapped")


def test_another_transmitters_preambles_are_no_inverted_spectrum():
    rng = np.random.default_rng(0)
    bursts = [np.pad(np.tile(complex_noise(rng, (64,)), 3), 600) for _ in range(FRAMES)]
    stream = np.concatenate(bursts)
    summary = listen(stream + complex_noise(rng, stream.shape, 1e-3)).summary()
    assert summary["troubles"] == []
    assert summary["likely_cause"].endswith("or it is another transmitter")


def clipped(stream, rail):
    return stream.real.clip(-rail, rail) + 1j * stream.imag.clip(-rail, rail)


def test_clipping_is_the_cause_whatever_the_scale():
    with pytest.warns(UserWarning, match="the ADC clips"):
        summary = listen(2047 * clipped(air(symbols_for(0)), 0.03)).summary()
    assert (summary["frames"], summary["blocks_decoded"]) == (FRAMES, 0)
    assert summary["likely_cause"].startswith("the ADC clips")


def test_clipping_is_named_to_a_user_who_still_decodes():
    with pytest.warns(UserWarning, match="the ADC clips"):
        receiver = listen(clipped(air(symbols_for(0)), 0.5))
    summary = receiver.summary()
    assert (summary["blocks_decoded"], summary["likely_cause"]) == (FRAMES, "")
    (line,) = receiver.why_nothing_decodes()
    assert line.startswith("Trouble: the ADC clips")
    assert output.packet_rows({"users": [summary]})["User 0, trouble"] == summary["troubles"][0]


@pytest.mark.parametrize(
    "unclipped",
    [lambda noise: 100 * noise, lambda noise: noise / abs(noise), lambda noise: np.round(0.5 * noise), np.zeros_like],
    ids=["over full scale", "constant modulus", "one step of the converter", "silence"],
)
def test_what_is_not_clipping(unclipped):
    detector = ClipDetector()
    detector.push(unclipped(complex_noise(np.random.default_rng(0), (100_000,))), frames=0)
    assert not detector.is_clipping


def test_clipping_is_noticed_late_in_a_run_and_in_small_pieces_and_forgotten_once_it_ends():
    noise = complex_noise(np.random.default_rng(0), (20_000,))
    detector = ClipDetector()
    detector.push(noise, frames=1_000_000)
    for piece in clipped(noise, 1).reshape(-1, 100):
        detector.push(piece, frames=1_000_000)
    assert detector.is_clipping
    detector.push(noise, frames=1_000_300)
    assert not detector.is_clipping


def test_another_number_of_antennas():
    sent = assemble_frames(dataclasses.replace(CONFIG, num_antennas=4), np.zeros((FRAMES, 8, 64, 4), complex))
    rng = np.random.default_rng(1)
    taps = complex_noise(rng, (4, 3))
    stream = sum(np.convolve(tap, np.pad(row.ravel(), 2000)) for tap, row in zip(taps, sent, strict=True))
    summary = listen(
        stream + complex_noise(rng, stream.shape, 1e-3), dataclasses.replace(CONFIG, num_antennas=6)
    ).summary()
    # With a wrong CFO, a chirp may fit by chance.
    assert summary["frames"] < FRAMES / 2 < summary["rejections"]["preamble_mismatch"]
    assert summary["likely_cause"].startswith("num_antennas or cp_length differ")


@pytest.mark.parametrize("fault", [{"snr_db": 1}, {"offset_carriers": 11}], ids=["weak", "far off its carrier"])
def test_frames_that_are_found_and_read_as_noise(fault):
    summary = listen(air(symbols_for(0, is_damaged=True), **fault)).summary()
    assert summary["frames"] > FRAMES / 2
    assert "too weak" in summary["likely_cause"] and "over 8 subcarriers apart" in summary["likely_cause"]


def test_no_samples():
    assert UserReceiver(CONFIG).why_nothing_decodes() == [
        "Rejected: nothing",
        "Likely cause: no samples have come from the radio or the recording",
    ]


def test_a_header_that_names_an_mcs_with_no_room_for_its_code():
    config = dataclasses.replace(CONFIG, num_symbols=1)
    frame = Receiver(CONFIG, 0).push(air(symbols_for(0)))[0]
    terminal = Terminal(config, 0, LinkSettings(), ConvolutionalCode)
    terminal.receive(dataclasses.replace(frame, scheme=Scheme(MODULATIONS[0], Fraction(1, 4))))
    assert terminal.rejections == {Rejection.IMPOSSIBLE_MCS: 1}


def test_every_reason_has_words_and_the_commonest_comes_first():
    rejections = {reason.value: count for count, reason in enumerate(Rejection)}
    counts = diagnosis_rows(rejections, "a cause")["Rejected"].split("; ")
    assert [int(each.split(" x ")[0]) for each in counts] == list(range(len(Rejection) - 1, 0, -1))
    assert diagnosis_rows({"same_preamble": 2}, "a cause")["Rejected"] == "2 x a preamble seen twice"


def test_the_user_command_says_why_it_finds_nothing_in_noise(tmp_path, capsys):
    complex_noise(np.random.default_rng(0), (20_000,)).astype(np.complex64).tofile(tmp_path / "noise.cf32")
    assert main(["user", str(SCENARIOS / "b210_2x1.toml"), "--input", str(tmp_path / "noise.cf32")]) == 0
    found, rejected, cause = capsys.readouterr().out.splitlines()
    assert (found, rejected) == ("no frame found", "Rejected: nothing")
    assert cause.startswith("Likely cause: no preamble is heard")


def test_the_user_command_names_both_troubles_of_a_recording(tmp_path, capsys):
    clipped(air(symbols_for(0)), 0.4).conj().astype(np.complex64).tofile(tmp_path / "air.cf32")
    frame = [f"--set=frame.{setting}" for setting in ("num_antennas=1", "num_symbols=8")]
    assert main(["user", "b210_2x1", *frame, "--input", str(tmp_path / "air.cf32")]) == 0
    cause = capsys.readouterr().out.splitlines()[-1]
    assert cause.startswith("Likely cause: the spectrum is inverted") and "the ADC clips" in cause


def test_a_users_report_acknowledges_each_frame_by_its_number():
    good, bad = (Receiver(CONFIG, 0).push(air(symbols_for(0, is_damaged=each)))[-1] for each in (False, True))
    hit = dataclasses.replace(bad, is_disturbed=True)
    terminal = Terminal(CONFIG, 0, LinkSettings(), ConvolutionalCode)
    # The numbers wrap at 1,024, and frame 0 is missed.
    for number, frame in [(1021, good), (1022, bad), (1023, hit), (1, good)]:
        _, report = terminal.receive(
            dataclasses.replace(frame, report=dataclasses.replace(frame.report, sequence=number))
        )
    assert (report.decoded, report.undisturbed) == (0b10001, 0b11001)
    assert (terminal.blocks_decoded, terminal.blocks_failed, terminal.summary()["delivery"]) == (2, 2, 0.5)
