"""The suite's guard, shown audit events that no socket stands behind."""

import subprocess
import sys

import pytest

from tests.support.guard.sitecustomize import OffLoopback


@pytest.mark.parametrize("host", ["ccee.invalid", "192.0.2.1", "2001:db8::1"])
def test_any_host_but_loopback_is_refused(host):
    with pytest.raises(OffLoopback):
        sys.audit("socket.getaddrinfo", host, 443)
    with pytest.raises(OffLoopback):
        sys.audit("socket.connect", None, (host, 443))


def test_child_processes_are_guarded_too():
    code = "import sys; sys.audit('socket.getaddrinfo', 'ccee.invalid', 443)"

    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)

    assert "loopback only" in child.stderr
