"""The transport's device arguments, and what `doctor` says of the host."""

import resource

import pytest

from gr_slpisac.cli import host
from gr_slpisac.usrp_transport import transport_samples, with_transport, with_user_transport


@pytest.mark.parametrize(
    "device, model, added",
    [
        ("serial=31A", "b210", ",num_recv_frames=768"),
        ("type=b200", "", ",num_recv_frames=768"),
        ("type = x300", "b210", ",recv_buff_size=25000000"),
        ("addr=192.168.20.2", "n310", ",recv_buff_size=25000000"),
        ("type=b200, num_recv_frames = 32", "b210", ""),
        ("addr0=a,recv_buff_size0=9000000", "x310", ""),
        ("addr=192.168.10.2", "", ""),
        ("", "b210", ""),
    ],
)
def test_a_model_gets_its_transport_unless_the_user_has_set_it(device, model, added):
    assert with_transport(device, model, 2) == device + added


def test_a_users_radio_gets_one_channels_worth():
    assert with_user_transport(" serial=31A, ") == "serial=31A,num_recv_frames=384"


def test_the_emulator_holds_what_those_arguments_give():
    assert (
        transport_samples("", "b210", 2) == 384 * 2040 and transport_samples("num_recv_frames=16", "b210", 2) == 16_320
    )
    assert transport_samples("", "x310", 6) == 6_250_000 and transport_samples("recv_buff_size=4000", "n310", 4) == 1000


def host_with(folder, files):
    for name, value in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{value}\n")
    return {finding.check: finding for finding in host.host_findings(folder)}


def settings(buffer, mtu, usb_mb, governor):
    return {
        "proc/sys/net/core/rmem_max": buffer,
        "proc/sys/net/core/wmem_max": 25_000_000,
        **{f"sys/class/net/enp1/{name}": value for name, value in (("speed", 10_000), ("mtu", mtu), ("device", ""))},
        **{f"sys/class/net/office/{name}": value for name, value in (("speed", 1000), ("mtu", 1500), ("device", ""))},
        **{f"sys/class/net/virtual/{name}": value for name, value in (("speed", 10_000), ("mtu", 1500))},
        "sys/module/usbcore/parameters/usbfs_memory_mb": usb_mb,
        "sys/devices/system/cpu/cpu0/cpufreq/scaling_governor": "performance",
        "sys/devices/system/cpu/cpu1/cpufreq/scaling_governor": governor,
    }


def as_user(monkeypatch, priority):
    monkeypatch.setattr(host.os, "geteuid", lambda: 1000)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (priority, priority))


def test_a_stock_host_is_told_what_to_set(tmp_path, monkeypatch):
    as_user(monkeypatch, 0)
    found = host_with(tmp_path, settings(212_992, 1500, 16, "powersave"))
    assert list(found) == ["Sockets", "MTU", "USB memory", "Governor", "Priority"]
    assert not any(each.ok for each in found.values())
    assert found["Sockets"].remedy == "sudo sysctl -w net.core.rmem_max=25000000"
    assert found["MTU"].remedy == "sudo ip link set dev enp1 mtu 9000"
    assert found["USB memory"].remedy == "echo 36 | sudo tee /sys/module/usbcore/parameters/usbfs_memory_mb"


@pytest.mark.parametrize("usb_mb", [0, 36])
def test_a_host_that_follows_the_advice_is_well(usb_mb, tmp_path, monkeypatch):
    as_user(monkeypatch, 99)
    found = host_with(tmp_path, settings(25_000_000, 9000, usb_mb, "performance"))
    assert len(found) == 5 and all(each.ok for each in found.values())


def test_settings_that_a_host_lacks_are_left_out(tmp_path):
    assert list(host_with(tmp_path, {"sys/class/net/wlan0/speed": -1})) == ["MTU", "Priority"]
