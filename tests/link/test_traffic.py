"""An application's packets: without test packets, in order, to the right user, and back."""

import argparse
import ipaddress
import json
import socket

import numpy as np
import pytest

from flowgraph_support import collect, source, through
from gr_slpisac.blocks import UserReceiver
from gr_slpisac.blocks.core.messages import bytes_of
from gr_slpisac.blocks.core.runtime import gr
from gr_slpisac.cli import traffic
from gr_slpisac.cli.main import main
from gr_slpisac.link import ChannelReport, FeedbackClient, FeedbackServer, LinkSettings, Modem, Packet, Resequencer
from gr_slpisac.link.mac.addresses import AddressTable
from gr_slpisac.link.mac.packets import make_test_payload
from gr_slpisac.link.mac.segments import Reassembler, SegmentQueue
from gr_slpisac.scenario import load_scenario
from link_support import CONFIG, FRAMES, MCS, air
from support import TIMEOUT_S, free_port, start_python, wait_for


def numbers_after(resequencer, *sequences, time_s=0.0, blocks=0, session=b"a"):
    packets = [Packet(sequence, b"", session) for sequence in sequences]
    return [packet.sequence for packet in resequencer.push(packets, time_s, blocks)]


def test_packets_wait_for_one_that_is_retransmitted_even_the_very_first():
    resequencer = Resequencer()
    passed = [numbers_after(resequencer, *block) for block in ([1, 2], [4], [0], [], [3, 5])]
    assert passed == [[], [], [0, 1, 2], [], [3, 4, 5]]


def test_a_gap_is_given_up_only_after_both_a_second_and_many_blocks_and_its_packet_still_comes():
    resequencer = Resequencer()
    assert numbers_after(resequencer, 0, 2, 4) == [0]
    assert numbers_after(resequencer, 6, time_s=0.9, blocks=60) == []
    assert numbers_after(resequencer, time_s=0.9, blocks=999) == numbers_after(resequencer, time_s=99, blocks=60) == []
    assert numbers_after(resequencer, time_s=1.1, blocks=100) == [2, 4]
    assert numbers_after(resequencer, 1, 5, time_s=1.1, blocks=101) == [1, 5, 6]


def test_a_user_who_joins_late_keeps_the_order_across_the_wrap():
    resequencer = Resequencer()
    assert numbers_after(resequencer, 65_534, 65_533) == []
    assert numbers_after(resequencer, 0, time_s=2, blocks=100) == [65_533, 65_534]
    assert numbers_after(resequencer, 65_535, time_s=2, blocks=101) == [65_535, 0]


def test_what_is_held_is_bounded():
    assert len(numbers_after(Resequencer(), *range(1, 20_000))) == 19_999


def test_a_base_station_that_starts_again_frees_what_was_held():
    reassembler = Reassembler(0)
    resequencer = Resequencer()
    passed = []
    for session in (7, 8):
        queue = SegmentQueue(0, session)
        blocks = []
        for payload in (b"lost", b"kept"):
            queue.offer(payload + bytes([session]))
            blocks.append(queue.next_block(20)[0])
        passed.append([packet.payload for packet in resequencer.push(reassembler.push(blocks[1]), 0, 0)])
    assert passed == [[], [b"kept\7"]]


@pytest.mark.parametrize(
    ("in_order", "order"), [(False, [0, 4, 6, 2]), (True, [0, 2, 4, 6])], ids=["as they come", "in order"]
)
def test_an_application_gets_no_test_packets(in_order, order, tmp_path):
    modem = Modem(CONFIG, 0, scheme=MCS)
    queue = SegmentQueue(0, session=0)
    payloads = [make_test_payload(0, number, 20) if number % 2 else bytes([number]) * 20 for number in range(FRAMES)]
    symbols = []
    for payload in payloads:
        queue.offer(payload)
        symbols.append(modem.modulate(queue.next_block(modem.block_bytes)[0]))
    arrivals = [0, 1, 3, 4, 5, 6, 2, 7]
    # This user's own settings say nothing of test packets.
    receiver = UserReceiver(CONFIG, 0, LinkSettings(f"ipc://{tmp_path}/f", retransmit=True, in_order=in_order))
    flowgraph = gr.top_block()
    every = collect(flowgraph, receiver, "packets")
    own = collect(flowgraph, receiver, "data")
    through(receiver, [source(air(np.array(symbols)[arrivals]))], 0, flowgraph)
    assert list(map(bytes_of, every.messages)) == [payloads[number] for number in arrivals]
    assert list(map(bytes_of, own.messages)) == [payloads[number] for number in order]


def ip_packet(source_address, destination):
    addresses = ipaddress.ip_address(source_address).packed + ipaddress.ip_address(destination).packed
    return (b"\x45" + bytes(11) if len(addresses) == 8 else b"\x60" + bytes(7)) + addresses


@pytest.mark.parametrize("network", ["10.77.0.", "fd00::"])
def test_an_ip_packet_goes_to_the_user_who_has_sent_from_its_destination(network):
    table = AddressTable()
    down = ip_packet(f"{network}1", f"{network}2")
    assert table.users_for(down, [True, False, True]) == [0, 2]
    for user in (2, 0):
        table.learn(user, ip_packet(f"{network}2", f"{network}1"))
        assert table.users_for(down, [True, True, True]) == [user]
    assert table.users_for(down, [False, True, True]) == [1, 2]
    for damaged in (b"", down[:-1], bytes(40)):
        table.learn(1, damaged)
        assert table.users_for(damaged, [True, True]) == [0, 1]


def test_a_packet_comes_back_only_from_a_user_who_has_reported(tmp_path):
    server = FeedbackServer(CONFIG, f"ipc://{tmp_path}/f")
    client = FeedbackClient(CONFIG, f"ipc://{tmp_path}/f")

    def came_back():
        server.poll()
        return server.uplink

    try:
        wait_for(lambda: client.send_packet(b"too early"), "the connection")
        client.send(ChannelReport(1, 0, np.ones((64, 1)), 1.0))
        assert [client.send_packet(bytes(65_535)), client.send_packet(bytes(65_534))] == [False, True]
        assert wait_for(came_back, "the packet") == [(1, bytes(65_534))]
        assert (came_back(), server.malformed) == ([], 0)
    finally:
        client.close()
        server.close()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("base-station b210_2x1 --tun=slp0", "add --external-users"),
        ("base-station b210_one_radio --tun=slp0", "user_channels"),
        ("base-station b210_2x1 --tun=slp0 --real-time", "add --external-users"),
        ("base-station b210_2x1 --tun=slp0 --replay=frames.npz", "designed beforehand"),
        ("user b210_2x1 --tun=slp0 --real-time", "needs a base station"),
        ("user b210_2x1 --tun=slp0 --real-time", "leave out --real-time here"),
        ("base-station b210_one_radio --real-time --set=radio.emulated_real_users=1", "no emulated_real_users"),
        ("user b210_2x1 --tun=sixteen_letters_", "1 to 15 letters"),
        (
            "user b210_2x1 --tun=slp0 --set=frame.link_version=1 --set=link.adapt_rate=false "
            "--set=link.retransmit=false --set=link.frames_per_plan=1",
            "needs link_version 2 in the frame, which has a way back",
        ),
    ],
)
def test_an_interface_that_cannot_work_is_refused(command, cause, capsys, monkeypatch):
    # Should a check fail, still no device is made in this machine's namespace.
    monkeypatch.delattr("gnuradio.network.tuntap_pdu")
    assert main([*command.split(), "--radio=emulated"]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "real_users", "advice"),
    [
        ("n310_4x2", 0, "the users are .* add --external-users"),
        ("n310_4x2", 1, "the users from 1 on are .* raise radio.emulated_real_users"),
        ("b210_one_radio", 0, "the users are .* leave out --real-time"),
    ],
)
def test_datagrams_for_stand_ins_get_a_warning_with_advice_that_works(name, real_users, advice):
    scenario = load_scenario(name, {"radio.emulated_real_time": True, "radio.emulated_real_users": real_users})
    arguments = argparse.Namespace(radio="emulated", replay="", udp_port=5000, tun=None)
    with pytest.warns(UserWarning, match=advice):
        traffic.check_station(arguments, scenario, has_external_users=bool(real_users))


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["b210_2x1", "b210_one_radio"])
def test_a_user_in_the_base_stations_process_passes_datagrams_on(scenario):
    port = free_port(socket.SOCK_DGRAM) - 1
    options = ["--radio=emulated", "--no-calibration", f"--udp-port={port}", "--set=scene.clutter=0", "--json"]
    with socket.socket(type=socket.SOCK_DGRAM) as ours:
        ours.bind(("127.0.0.1", port + 1))
        ours.settimeout(0.3)

        def echoed():
            ours.sendto(b"hello", ("127.0.0.1", port))
            try:
                return ours.recv(999)
            except TimeoutError:
                return None

        station = start_python("-m", "gr_slpisac", "base-station", scenario, *options)
        try:
            assert wait_for(echoed, "the datagram") == b"hello"
        finally:
            station.terminate()
            out, err = station.communicate(timeout=TIMEOUT_S)
    assert f"datagrams to port {port} come out at port {port + 1}" in err
    result = json.loads(out)
    assert result["packets_corrupt"] == 0
    assert result["users"][0]["bytes_delivered"] == len(b"hello") * result["packets_delivered"] > 0
