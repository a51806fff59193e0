"""Whether Linux is set up to keep up with a USRP. It only reads settings, and needs no NumPy."""

import os
import resource
from pathlib import Path

from gr_slpisac.cli.findings import Finding, as_root
from gr_slpisac.usrp_transport import SOCKET_BYTES, USB_FRAME_BYTES, USB_FRAMES_PER_CHANNEL

# UHD sends frames of 8,000 bytes on links of this speed and over, if the MTU lets it. Its manual asks for 9,000.
_FAST_LINK_MBPS = 10_000
_JUMBO_MTU = 9000
# A B210 base station and four users on one host, and as much again for their transmit buffers and for other devices.
_USB_CHANNELS = 2 + 4
_USB_MEMORY_MB = round(2 * _USB_CHANNELS * USB_FRAMES_PER_CHANNEL * USB_FRAME_BYTES / 2**20)


def host_findings(root: Path = Path("/")) -> list[Finding]:
    """One for each setting that this host has. `root` holds its `proc` and `sys`."""
    findings = [_socket_buffers(root), *_mtus(root), _usb_memory(root), _governor(root), _priority()]
    return [finding for finding in findings if finding]


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _number(path: Path) -> int | None:
    text = _text(path)
    return int(text) if text.isdecimal() else None


def _socket_buffers(root: Path) -> Finding | None:
    receive = _number(root / "proc/sys/net/core/rmem_max")
    send = _number(root / "proc/sys/net/core/wmem_max")
    if receive is None or send is None:
        return None
    short = [name for name, size in (("rmem_max", receive), ("wmem_max", send)) if size < SOCKET_BYTES]
    return Finding(
        "Sockets",
        not short,
        f"buffers of up to {receive / 1e6:.3g} MB in and {send / 1e6:.3g} MB out; "
        f"a USRP on Ethernet asks for {SOCKET_BYTES / 1e6:g}",
        as_root("sysctl -w " + " ".join(f"net.core.{name}={SOCKET_BYTES}" for name in short)),
    )


def _mtus(root: Path) -> list[Finding]:
    findings = []
    for interface in sorted((root / "sys/class/net").glob("*")):
        speed_mbps = _number(interface / "speed") or 0
        mtu = _number(interface / "mtu")
        # Bridges and other virtual interfaces claim a speed too.
        if speed_mbps < _FAST_LINK_MBPS or mtu is None or not (interface / "device").exists():
            continue
        detail = f"{mtu} on {interface.name}, a link of {speed_mbps / 1000:g} Gb/s; a USRP there wants {_JUMBO_MTU}"
        remedy = as_root(f"ip link set dev {interface.name} mtu {_JUMBO_MTU}")
        findings.append(Finding("MTU", mtu >= _JUMBO_MTU, detail, remedy))
    return findings or [Finding("MTU", True, "no 10 GbE link is up, and 1 GbE needs only the usual 1500")]


def _usb_memory(root: Path) -> Finding | None:
    setting = "sys/module/usbcore/parameters/usbfs_memory_mb"
    limit_mb = _number(root / setting)
    if limit_mb is None:
        return None
    if limit_mb == 0:
        return Finding("USB memory", True, "no limit")
    return Finding(
        "USB memory",
        limit_mb >= _USB_MEMORY_MB,
        f"{limit_mb} MB for all devices; each channel of a B210 takes "
        f"{USB_FRAMES_PER_CHANNEL * USB_FRAME_BYTES / 2**20:.0f}, and several radios on one host want {_USB_MEMORY_MB}",
        f"echo {_USB_MEMORY_MB} | " + as_root(f"tee /{setting}"),
    )


def _governor(root: Path) -> Finding | None:
    settings = "sys/devices/system/cpu/cpu*/cpufreq/scaling_governor"
    governors = {_text(path) for path in root.glob(settings)} - {""}
    if not governors:
        return None
    is_fast = governors == {"performance"}
    detail = ", ".join(sorted(governors)) + (
        "" if is_fast else "; a core that slows down between bursts makes them late"
    )
    return Finding("Governor", is_fast, detail, "echo performance | " + as_root(f"tee /{settings}"))


def _priority() -> Finding | None:
    if not hasattr(resource, "RLIMIT_RTPRIO"):
        return None
    limit, _ = resource.getrlimit(resource.RLIMIT_RTPRIO)
    is_allowed = limit != 0 or os.geteuid() == 0
    return Finding(
        "Priority",
        is_allowed,
        f"UHD's threads {'may' if is_allowed else 'may not'} take real-time priority",
        'echo "$USER - rtprio 99" | ' + as_root("tee /etc/security/limits.d/usrp.conf") + ", and log in again",
    )
