"""Refuses every network address but loopback. Child processes get it through PYTHONPATH."""

import ipaddress
import sys


class OffLoopback(BaseException):
    """Not an Exception, so that no retry loop can swallow it."""


def refuse_off_loopback(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    # obstore connects from native code, so the harvester raises the last of these events for it.
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "harvester.connect"):
        host = arguments[0]
    else:
        return
    host = host.decode() if isinstance(host, bytes) else host
    try:
        allowed = host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        allowed = False
    if not allowed:
        raise OffLoopback(f"tests may address loopback only, not {host}")


sys.addaudithook(refuse_off_loopback)
