"""Network namespaces of a test's own. TUN devices and veth pairs are made only inside them."""

import contextlib
import shutil
import subprocess
import sys

import pytest

from support import TIMEOUT_S

_TOOLS = ("unshare", "nsenter", "ip", "ping", "iperf3")
# It says when the namespace is there, and keeps it until its input closes.
_HOLD = ["sh", "-c", "ip link set lo up && echo ready && exec cat"]


class Host:
    """A namespace, with the processes that were started in it."""

    def __init__(self, stack, unshare, enter_flags, folder):
        self._stack = stack
        self._folder = folder
        holder = stack.enter_context(
            subprocess.Popen([*unshare, *_HOLD], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )
        assert holder.stdout.readline() == "ready\n"
        self.pid = holder.pid
        self.enter = ["nsenter", f"--target={holder.pid}", *enter_flags]

    def attempt(self, command):
        return subprocess.run([*self.enter, *command.split()], capture_output=True, text=True, timeout=TIMEOUT_S)

    def run(self, command):
        done = self.attempt(command)
        assert done.returncode == 0, (command, done.stdout, done.stderr)
        return done.stdout

    def start(self, name, *command):
        """Its output goes to the files `name`.out and `name`.err."""
        out = self._stack.enter_context((self._folder / f"{name}.out").open("w"))
        err = self._stack.enter_context((self._folder / f"{name}.err").open("w"))
        process = self._stack.enter_context(subprocess.Popen([*self.enter, *map(str, command)], stdout=out, stderr=err))
        self._stack.callback(process.kill)
        return process

    def start_python(self, name, *arguments):
        return self.start(name, sys.executable, *arguments)

    def has(self, interface):
        return self.attempt(f"ip link show {interface}").returncode == 0

    def bring_up(self, interface, address):
        self.run(f"ip addr add {address}/24 dev {interface}")
        self.run(f"ip link set {interface} up")


@contextlib.contextmanager
def two_hosts(folder):
    """With nothing but loopback. The test skips if they cannot be made, or cannot have TUN devices and veth pairs."""
    missing = [tool for tool in _TOOLS if not shutil.which(tool)]
    if missing:
        pytest.skip(f"this needs {', '.join(missing)}")
    trial = ["sh", "-c", "ip tuntap add dev trial mode tun && ip link add one type veth peer name other"]
    for flags, enter_flags in (([], []), (["--map-root-user"], ["--user", "--preserve-credentials"])):
        unshare = ["unshare", "--net", *flags]
        if subprocess.run([*unshare, *trial], capture_output=True).returncode == 0:
            with contextlib.ExitStack() as stack:
                first = Host(stack, unshare, ["--net", *enter_flags], folder)
                # From within the first, so that one owner has both, and can move an interface between them.
                yield first, Host(stack, [*first.enter, "unshare", "--net"], ["--net", *enter_flags], folder)
            return
    pytest.skip("no network namespace with a TUN device and a veth pair can be made here")
