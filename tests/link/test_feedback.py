import contextlib
import dataclasses
import pickle

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from gr_slpisac.design import DesignGoal, Problem, SolverOptions, design
from gr_slpisac.errors import InputError
from gr_slpisac.link import (
    AutomaticTarget,
    ChannelReport,
    FeedbackClient,
    FeedbackServer,
    LinkSettings,
    UserTable,
    decode_report,
    encode_report,
    make_keys,
)
from gr_slpisac.link.csi.feedback import Endpoint
from gr_slpisac.link.csi.messages import fingerprint
from gr_slpisac.waveform import FrameConfig
from support import free_port, random_problem, wait_for

CONFIG = FrameConfig(layout="link")
REPORT = ChannelReport(2, 9, np.arange(192).reshape(32, 6) * 1j, 0.5, 0.25)
MESSAGE = encode_report(CONFIG, REPORT)


def test_the_message_has_its_documented_layout():
    assert MESSAGE[:8] == b"SCSI\x01\x00\x02\x00" and len(MESSAGE) == 24 + 8 * 192
    decoded = decode_report(CONFIG, MESSAGE)
    assert (decoded.user, decoded.sequence, decoded.noise_power, decoded.error_power) == (2, 9, 0.5, 0.25)
    np.testing.assert_array_equal(decoded.channel, REPORT.channel)
    with pytest.raises(InputError, match="another frame configuration"):
        decode_report(dataclasses.replace(CONFIG, psk_order=8), MESSAGE)
    with pytest.raises(InputError, match="another frame configuration"):
        decode_report(CONFIG, encode_report(dataclasses.replace(CONFIG, psk_order=8), REPORT))


@given(st.integers(0, 40), st.binary(max_size=12), st.sampled_from([0, 10, 24, 100, len(MESSAGE), len(MESSAGE)]))
def test_any_message_is_decoded_sanely_or_refused(place, patch, length):
    with contextlib.suppress(InputError):
        report = decode_report(CONFIG, (MESSAGE[:place] + patch + MESSAGE[place + len(patch) :])[:length])
        assert report.user < 4 and 0 < report.noise_power < np.inf and np.isfinite(report.channel).all()


def test_malformed_messages_are_counted_and_ignored(tmp_path):
    endpoint = f"ipc://{tmp_path}/s"
    with (
        contextlib.closing(FeedbackServer(CONFIG, endpoint)) as server,
        contextlib.closing(Endpoint(zmq.PUSH)) as sender,
    ):
        sender.attach(endpoint, bind=False)
        for message in (b"", pickle.dumps(REPORT), MESSAGE + b"x", MESSAGE):
            sender.socket.send(message)
        assert [report.user for report in wait_for(server.poll, "the good report")] == [2]
        assert server.malformed == 3


def test_it_listens_on_loopback_and_names_a_port_in_use():
    assert LinkSettings().endpoint.startswith("tcp://127.0.0.1:")
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with contextlib.closing(FeedbackServer(CONFIG, endpoint)), pytest.raises(InputError, match="already in use"):
        FeedbackServer(CONFIG, endpoint)


def test_with_keys_only_known_users_are_heard(tmp_path):
    endpoint, ours, theirs = f"tcp://127.0.0.1:{free_port()}", tmp_path / "ours", tmp_path / "theirs"
    make_keys(ours)
    make_keys(theirs)
    (theirs / "base_station.key").write_bytes((ours / "base_station.key").read_bytes())
    assert (ours / "user.key_secret").stat().st_mode & 0o077 == 0
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(contextlib.closing(FeedbackServer(CONFIG, endpoint, str(ours))))
        clients = []
        for user, keys in enumerate(("", str(theirs), str(ours))):
            clients.append(stack.enter_context(contextlib.closing(FeedbackClient(CONFIG, endpoint, keys))))
            clients[user].send(dataclasses.replace(REPORT, user=user))
        heard = wait_for(server.poll, "the known user")
        for stranger in clients[:2]:
            wait_for(lambda stranger=stranger: stranger.keep_in_touch(0) or stranger.complaints, "the refusal")
        assert [report.user for report in heard + server.poll()] == [2]


def test_a_user_is_served_dropped_and_taken_back():
    table, served = UserTable(CONFIG, stale_frames=3), []
    for frame in range(9):
        table.update([REPORT] * (frame in (1, 7)), frame)
        served.append(int(table.served[2]))
        assert table.channel()[:, 2].any() == table.served[2] and not table.channel()[:, :2].any()
    assert served == [0, 1, 1, 1, 1, 0, 0, 1, 1] and (table.joins[2], table.drops[2]) == (2, 1)


@pytest.mark.parametrize("distance_m", [15, 50])
@pytest.mark.parametrize("seed", range(3))
def test_the_automatic_target_is_supported_and_not_timid(seed, distance_m):
    drawn = random_problem(seed, symbols=4, distance_m=distance_m)
    channel, automatic = drawn.channel / np.sqrt(drawn.noise_power_w), AutomaticTarget(CONFIG)
    target_db = automatic.target_db(channel, 60)

    def status(snr_db):
        return design(
            Problem.for_frames(CONFIG, DesignGoal(snr_db, 1), channel, drawn.symbols), SolverOptions(isl_db=-40)
        ).report.status

    assert (status(target_db), status(target_db + 5)) == ("met", "margin_not_met")
    automatic.learn(frame_met=False)
    assert automatic.target_db(channel, 60) < target_db and automatic.target_db(channel, 3) == 3


def test_the_error_of_a_users_estimate_counts_as_noise_when_asked():
    table = UserTable(CONFIG, stale_frames=3)
    table.update([REPORT], 0)
    for count_errors, noise_power in ((False, 0.5), (True, 0.75)):
        expected = REPORT.channel / np.sqrt(noise_power * 10 / 192)
        np.testing.assert_allclose(table.channel(count_errors)[:, 2], expected)


def test_the_fingerprint_tells_each_users_modulation():
    frames = [dataclasses.replace(CONFIG, qam_order=each) for each in (0, 16, (0, 16, 0, 0), (0, 0, 16, 0))]
    assert len({fingerprint(each) for each in [*frames, dataclasses.replace(CONFIG, psk_order=16)]}) == 5
    assert fingerprint(dataclasses.replace(CONFIG, psk_order=(4, 4, 4, 4))) == fingerprint(CONFIG)


def test_users_own_automatic_targets_keep_their_distances_and_share_the_power():
    channel = np.tile(100 * np.eye(4, 6), (32, 1, 1))
    common_db, own_db = (AutomaticTarget(CONFIG).target_db(channel, asked) for asked in (60, (60, 50, 50, 50)))
    assert np.diff(own_db) == pytest.approx([-10, 0, 0]) and own_db[0] - common_db == pytest.approx(
        10 * np.log10(4 / 1.3)
    )


@pytest.mark.parametrize(
    "fault",
    [
        {"noise_power": 0.0},
        {"noise_power": np.nan},
        {"error_power": -1.0},
        {"error_power": np.nan},
        {"channel": np.full((32, 6), np.inf)},
        {"user": 4},
    ],
    ids=lambda fault: next(iter(fault)),
)
def test_a_report_that_would_poison_the_precoder_is_refused(fault):
    with pytest.raises(InputError):
        decode_report(CONFIG, encode_report(CONFIG, dataclasses.replace(REPORT, **fault)))
