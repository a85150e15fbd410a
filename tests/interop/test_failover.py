"""Postgres changes its primary or stalls, while messages cross from one node to another."""

import select
import socket
import subprocess
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import requests

from patroni import Patroni
from processes import wait_until
from servers import postgres_server, sql, start_cluster
from traffic import Device, Traffic, push

CONNECTIONS_PER_NODE = 6
# With no rescan to fall back on, a message arrives only if the nodes hear each other.
NO_RESCAN = ["--retry-interval", "1h"]


class Address:
    """A floating address. Moving it leaves the open connections where they are."""

    def __init__(self, stack, port):
        self.target = port
        self.listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with suppress(OSError):
            while True:
                client, _ = self.listener.accept()
                threading.Thread(target=self.relay, args=[client], daemon=True).start()

    def relay(self, client):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self.target)) as to:
            other = {client: to, to: client}
            while data := (source := select.select(other, [], [])[0][0]).recv(65536):
                other[source].sendall(data)


def configure(url, setting):
    sql(url, f"ALTER SYSTEM {setting}")
    sql(url, "SELECT pg_reload_conf()")


def health(node):
    return requests.get(f"{node.url}/health", timeout=60).status_code


def report(fault, traffic, since, promoted):
    pause, end = traffic.pause_since(since)
    print(f"\n{fault}: no delivery for {pause:.1f} s, until {end - promoted:.1f} s after promotion")


@pytest.mark.parametrize("reached_by", ["several hosts", "one address"])
def test_nodes_leave_a_former_primary_that_stays_up(stack, tmp_path, postgres, reached_by):
    replica = stack.enter_context(postgres_server(replica_of=postgres))
    configure(postgres, "SET synchronous_standby_names = '*'")
    ports = [urlsplit(url).port for url in [postgres, replica]]
    address = Address(stack, ports[0])
    ports_in_url = ports if reached_by == "several hosts" else [address.port]
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports_in_url)
    database = ["--database", f"postgres://postgres@{hosts}/postgres"]
    nodes = start_cluster(stack, tmp_path, *database, *NO_RESCAN)

    with Traffic(nodes[0].socket_url) as traffic:
        since = time.monotonic()
        configure(postgres, "SET default_transaction_read_only = on")
        wait_until("no node looks well", lambda: [health(node) for node in nodes] == [503, 503])
        sql(replica, "SELECT pg_promote()")
        address.target, promoted = ports[1], time.monotonic()
        traffic.wait_for_flow()
    report("A read-only former primary", traffic, since, promoted)

    wait_until("both nodes look well", lambda: [health(node) for node in nodes] == [200, 200])
    device = Device(nodes[0].socket_url)
    assert push(device.subscribe(), "now or never", TTL="0").status_code == 201
    assert device.take() == "now or never"


def test_a_silent_host_does_not_hold_up_the_next(stack, tmp_path, postgres):
    """The first host takes connections and says nothing, as a frozen machine does."""
    port = urlsplit(postgres).port
    frozen = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    first = Address(stack, port)
    url = (
        f"postgres://postgres@127.0.0.1:{first.port},127.0.0.1:{port}/postgres?connect_timeout=600"
    )
    nodes = start_cluster(stack, tmp_path, "--database", url, *NO_RESCAN)

    with Traffic(nodes[0].socket_url) as traffic:
        first.target, since = frozen.getsockname()[1], time.monotonic()
        others = "backend_type = 'client backend' AND pid <> pg_backend_pid()"
        sql(
            postgres, f"SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE {others}"
        )
        traffic.wait_for_flow()
    report("A silent first host", traffic, since, since)


def backends(postgres):
    """Of the `node` user. They are counted as processes, which works whatever is locked."""
    postmaster = (
        (Path(sql(postgres, "SHOW data_directory")) / "postmaster.pid").read_text().split()[0]
    )
    count = ["pgrep", "--count", "--parent", postmaster, "--full", "^postgres: node .* waiting"]
    return lambda: int(subprocess.run(count, capture_output=True, check=False).stdout)


def hold_lock(stack, url, tables):
    """Returns what frees it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    holder = stack.enter_context(subprocess.Popen(["psql", "-qAt", url], **pipes))
    print(f"BEGIN; LOCK {tables};\n\\echo locked", file=holder.stdin, flush=True)
    assert holder.stdout.readline() == "locked\n"
    return holder.communicate


@pytest.mark.parametrize(
    "stall", ["replica", "lock", "lock, and no right to end backends", "logins"]
)
def test_a_stalled_postgres_gains_no_backends(stack, tmp_path, postgres, stall):
    sql(postgres, "CREATE ROLE node LOGIN; GRANT ALL ON SCHEMA public TO node")
    if "no right" in stall:
        sql(postgres, "REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC")
    database = ["--database", postgres.replace("postgres@", "node@")]
    [node] = start_cluster(stack, tmp_path, *database, *NO_RESCAN, roles=["all"])
    count, waiting = backends(postgres), []

    def has_timed_out_often():
        waiting.append(count())
        return node.log().count("cannot write to the database") > CONNECTIONS_PER_NODE

    with Traffic(node.socket_url) as traffic:
        if stall == "replica":
            configure(postgres, "SET synchronous_standby_names = 'absent'")
            end_stall = partial(configure, postgres, "RESET synchronous_standby_names")
        elif stall == "logins":
            end_stall = hold_lock(stack, postgres, "nodes, devices, pg_catalog.pg_class")
        else:
            end_stall = hold_lock(stack, postgres, "nodes, devices, settings, broadcasts")
        wait_until("more writes have timed out than it has connections", has_timed_out_often)
        print(f"\n{stall}: at most {max(waiting)} backends waited")
        assert 0 < max(waiting) <= CONNECTIONS_PER_NODE * (2 if stall == "logins" else 1)
        assert health(node) == 503

        end_stall()
        traffic.wait_for_flow()


def test_patroni_loses_nothing_in_a_switchover_or_a_failover(stack, tmp_path):
    patroni = Patroni(stack)
    nodes = start_cluster(stack, tmp_path, "--database", patroni.url, *NO_RESCAN)

    def survive(name, fault):
        patroni.wait_until_whole()
        old, since = patroni.with_role("primary"), time.monotonic()
        url = f"postgres://postgres:CHANGE-ME@127.0.0.1:{patroni.ports[patroni.with_role('sync')]}"
        cause = threading.Thread(target=fault, args=[old])
        cause.start()
        wait_until("the replica is promoted", lambda: sql(url, "SELECT pg_is_in_recovery()") == "f")
        promoted = time.monotonic()
        cause.join()
        traffic.wait_for_flow()
        report(name, traffic, since, promoted)

    with Traffic(nodes[0].socket_url) as traffic:
        survive("A switchover", lambda _: patroni.switch_over())
        survive("A killed primary", patroni.kill)
    print(f"{len(traffic.accepted)} accepted, and all arrived")
