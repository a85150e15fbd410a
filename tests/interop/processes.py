"""Helpers for tests that start servers."""

import socket
import time
from contextlib import ExitStack


def free_port():
    return free_ports(1)[0]


def free_ports(count):
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [placeholder.getsockname()[1] for placeholder in sockets]


def wait_until(what, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
