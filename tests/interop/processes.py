"""Helpers for tests that start servers."""

import itertools
import socket
import time
from contextlib import suppress

# Below the range from which the kernel picks, so that no socket on port 0 takes one first.
PORTS = itertools.cycle(range(20000, 32768))


def free_port():
    return free_ports(1)[0]


def free_ports(count):
    return list(itertools.islice(filter(is_free, PORTS), count))


def is_free(port):
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def wait_until(what, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
