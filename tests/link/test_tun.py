"""The link as an IP interface, between two network namespaces."""

import json

import pytest

from namespace_support import two_hosts
from support import EXAMPLES, TIMEOUT_S, compile_flowgraph, wait_for

pytestmark = pytest.mark.slow
STATION_ADDRESS = "10.77.0.1"
USER_ADDRESS = "10.77.0.2"


@pytest.fixture
def hosts(tmp_path):
    with two_hosts(tmp_path) as both:
        yield both


def wait_for_interface(host, name, process, log):
    wait_for(lambda: host.has(name) or process.poll() is not None, name)
    assert process.poll() is None, log.read_text()


def wait_for_echo(host, address):
    """With a deadline, ping goes on asking until an answer comes, however late."""
    host.run(f"ping -c 1 -w 60 {address}")


def test_ping_and_tcp_cross_between_the_two_commands(hosts, tmp_path):
    station, user = hosts
    station.run(f"ip link add feedback type veth peer name feedback netns {user.pid}")
    station.bring_up("feedback", "10.76.0.1")
    user.bring_up("feedback", "10.76.0.2")
    common = ["b210_2x1", "--radio=emulated", "--tun=slp0", "--json", f"--set=radio.emulated_air=ipc://{tmp_path}/air"]
    common.append("--set=link.endpoint=tcp://10.76.0.1:52460")
    # Otherwise most of the time goes into the silence between bursts, the room, and the radar's search.
    common += ["--set=radio.burst_period_s=0.002", "--set=scene.clutter=0", "--set=radar.integrate_frames=2048"]
    # That shortens the round trips, of which TCP needs many.
    common.append("--set=link.frames_per_plan=1")
    alone = ["--external-users", "--no-calibration"]
    apps = {
        "station": station.start_python("station", "-m", "gr_slpisac", "base-station", *common, *alone),
        "user": user.start_python("user", "-m", "gr_slpisac", "user", *common),
    }
    for name, host, address in (("station", station, STATION_ADDRESS), ("user", user, USER_ADDRESS)):
        wait_for_interface(host, "slp0", apps[name], tmp_path / f"{name}.err")
        host.bring_up("slp0", address)

    wait_for_echo(station, USER_ADDRESS)
    # Each takes two IP fragments, and several frames.
    assert " 3 received" in user.run(f"ping -c 3 -l 3 -s 2000 -W 60 {STATION_ADDRESS}")
    user.start("server", "iperf3", "--server", "--one-off")
    wait_for(lambda: ":5201" in user.run("ss -Hltn"), "iperf3's server")
    # Its buffer is small, so most has arrived by the time that all is written.
    result = json.loads(station.run(f"iperf3 --client {USER_ADDRESS} --bytes 40K --length 4K --window 8K --json"))
    assert result["end"]["sum_received"]["bytes"] > 15_000

    for name in ("user", "station"):
        apps[name].terminate()
        assert apps[name].wait(TIMEOUT_S) == 0, (tmp_path / f"{name}.err").read_text()
    sent, heard = (json.loads((tmp_path / f"{name}.out").read_text()) for name in apps)
    assert sent["packets_sent"] >= heard["packets_delivered"] and heard["bytes_delivered"] > 15_000
    assert heard["uplink_packets"] >= sent["uplink_packets"] > 10
    assert sent["malformed_reports"] == 0


def test_ping_crosses_the_example(hosts, tmp_path):
    station, user = hosts
    example = station.start_python("example", compile_flowgraph(EXAMPLES / "tun_link.grc", tmp_path))
    for name in ("slp0", "slp1"):
        wait_for_interface(station, name, example, tmp_path / "example.err")
    # Its MTU is set by name, so it may not move before the flowgraph is built.
    wait_for(lambda: ":52460" in station.run("ss -Hltn"), "the flowgraph's start")
    taken = station.start_python("taken", "-m", "gr_slpisac", "user", "b210_2x1", "--radio=emulated", "--tun=slp0")
    station.run(f"ip link set slp1 netns {user.pid}")
    station.bring_up("slp0", STATION_ADDRESS)
    user.bring_up("slp1", USER_ADDRESS)
    wait_for_echo(station, USER_ADDRESS)
    assert " 3 received" in station.run(f"ping -c 3 -l 3 -s 1400 -W 60 {USER_ADDRESS}")

    assert taken.wait(TIMEOUT_S) == 2
    assert "cannot open the TUN interface slp0" in (tmp_path / "taken.err").read_text()
