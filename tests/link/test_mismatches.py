"""Two ends that do not belong together say so."""

import contextlib
import dataclasses

import numpy as np
import pytest

from gr_slpisac.link import ChannelReport, FeedbackClient, FeedbackServer, decode_report, encode_report, make_keys
from gr_slpisac.link.csi.handshake import IndexHolders
from gr_slpisac.waveform import FrameConfig
from support import free_port, wait_for

CONFIG = FrameConfig(layout="link", link_version=2)
REPORT = ChannelReport(1, 9, np.ones((32, 6)), 0.5, 0.25, False, 2**63 + 1, 6)


def complaints(clients, keys=""):
    """What each end says, the base station first, once all have something to say."""
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as stack:
        ends = [FeedbackServer(CONFIG, endpoint, keys), *(FeedbackClient(each, endpoint, own) for each, own in clients)]
        for end in ends:
            stack.callback(end.close)

        def all_complain():
            for client, (config, _) in zip(ends[1:], clients, strict=True):
                client.keep_in_touch(1)
                client.send(dataclasses.replace(REPORT, channel=np.ones((config.num_carriers, 6))))
            ends[0].poll()
            return all(end.complaints for end in ends)

        wait_for(all_complain, "complaints at all ends")
        return [" ".join(end.complaints) for end in ends]


def test_a_report_of_version_2_has_its_documented_layout():
    message = encode_report(CONFIG, REPORT)
    assert message[:8] == b"SCSI\2\0\1\0" and len(message) == 44 + 8 * 192
    assert message[24:44] == bytes(4) + b"\1" + bytes(6) + b"\x80\6" + bytes(7)
    decoded = decode_report(CONFIG, message)
    assert (decoded.is_fresh, decoded.decoded, decoded.undisturbed) == (False, 2**63 + 1, 6)


def test_settings_that_differ():
    said = complaints([(dataclasses.replace(CONFIG, cp_length=4), "")])
    assert all("cp_length is 4 at the user and 8 at the base station" in text for text in said)


def test_two_users_with_one_index():
    assert all("two receivers are user 1" in text for text in complaints([(CONFIG, "")] * 2))


def test_another_link_version():
    assert all("link_version" in text for text in complaints([(dataclasses.replace(CONFIG, link_version=1), "")]))


@pytest.mark.parametrize("ours, theirs", [("a", "b"), ("a", ""), ("", "a")])
def test_wrong_keys(ours, theirs, tmp_path):
    folders = {name: str(tmp_path / name) for name in "ab"}
    for folder in folders.values():
        make_keys(folder)
    assert all("keys" in text for text in complaints([(CONFIG, folders.get(theirs, ""))], folders.get(ours, "")))


@pytest.mark.parametrize("version", [1, 2])
def test_a_refused_user_joins_once_the_base_station_is_put_right(version):
    ours, theirs = (dataclasses.replace(CONFIG, link_version=each) for each in (version, 3 - version))
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with contextlib.closing(FeedbackClient(ours, endpoint)) as client:
        with contextlib.closing(FeedbackServer(theirs, endpoint)):
            wait_for(lambda: client.keep_in_touch(1) or client.complaints, "the refusal")
        with contextlib.closing(FeedbackServer(ours, endpoint)) as server:
            assert wait_for(lambda: client.keep_in_touch(1) or client.send(REPORT) or server.poll(), "a report")


def test_a_user_that_starts_again_takes_its_index_over_at_its_twelfth_report():
    holders = IndexHolders()
    assert holders.admit(0, b"old") and holders.admit(1, b"another user")
    assert [holders.admit(0, b"new") for _ in range(13)] == [False] * 11 + [True] * 2
    assert not holders.admit(0, b"old") and not holders.rival(0)


def test_a_rival_is_named_once_it_has_alternated_with_the_holder_three_times():
    holders, rivals = IndexHolders(), []
    for _ in range(4):
        assert holders.admit(0, b"first") and not holders.admit(0, b"second")
        rivals.append(holders.rival(0))
    assert rivals == [b"", b"", b"", b"second"]
    assert not holders.admit(0, b"third") and not holders.rival(0)
