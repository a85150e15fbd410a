"""The committed Dockerfile and Compose file, run as the README and the docs say."""

import json
import socket
import subprocess
from types import SimpleNamespace

import pytest
import requests

from app_server import AppServer
from containers import docker, wait_for_health
from firefox import Firefox
from processes import wait_until
from traffic import Device, Traffic, push

URL = "https://localhost:8443"
SOCKET_URL = "wss://localhost:8443/"
CADDY_CA = "/data/caddy/pki/authorities/local/root.crt"


def up(compose, folder):
    """Returns the local CA."""
    compose("up", "--detach", "--build", "--wait")
    compose("cp", "pushbell:/data/ca.pem", folder)
    return folder / "ca.pem"


def test_firefox_gets_pushes_through_a_restart_and_a_down(stack, compose, tmp_path, monkeypatch):
    compose.set(POSTGRES_PASSWORD="p@ss/w:rd?#%")
    ca = up(compose, tmp_path)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(ca))
    firefox = Firefox(tmp_path / "profile", SimpleNamespace(socket_url=SOCKET_URL, ca=ca))
    stack.callback(firefox.discard)
    app = AppServer(tmp_path / "vapid.pem")
    firefox.open()
    subscription = firefox.subscribe(None)
    assert subscription["endpoint"].startswith(URL)

    assert requests.put(subscription["endpoint"], "version=7", timeout=60).status_code == 200
    assert firefox.next_push() is None
    assert app.send(subscription, "hello") == 201
    assert firefox.next_push() == "hello"

    for commands in [["restart"], ["down", "up --detach"]]:
        firefox.close()
        assert app.send(subscription, f"waiting through {commands}") == 201
        for command in commands:
            compose(*command.split())
        wait_for_health(URL, ca)
        firefox.open()
        assert firefox.next_push() == f"waiting through {commands}"

    assert "CONNECTED" in compose("exec", "pushbell", "pushbell", "status").upper()
    compose("exec", "pushbell", "pushbell", "backup", "/data/backup-monday")
    compose("cp", "pushbell:/data/backup-monday", tmp_path)
    assert (tmp_path / "backup-monday/pushbell.db").exists()
    assert requests.get("http://127.0.0.1:8090/api/status", timeout=60).status_code == 401
    assert subprocess.check_output(["git", "status", "--short"], cwd=compose.folder) == b""


def test_only_the_public_ports_are_published_and_the_images_are_the_official_ones(compose):
    for name in ["RUST_IMAGE", "DEBIAN_IMAGE", "POSTGRES_IMAGE", "CADDY_IMAGE", "PUSHBELL_PROFILE"]:
        del compose.variables[name]
    services = compose.services()

    published = [
        f"{port.get('host_ip', '')}:{port['published']}"
        for service in services.values()
        for port in service.get("ports", [])
    ]
    assert sorted(published) == ["127.0.0.1:8090", ":443", ":8443", ":9443"]
    assert [services[name]["image"] for name in ["postgres", "proxy"]] == ["postgres:17", "caddy:2"]
    for name, default in services["pushbell"]["build"]["args"].items():
        assert f"ARG {name}={default}\n" in (compose.folder / "Dockerfile").read_text()


def test_ipv6_clients_do_not_share_one_addresss_limits(stack, compose, tmp_path):
    override = compose.folder / "docker-compose.override.yml"
    override.write_text(
        "services: {pushbell: {environment: {PUSHBELL_MAX_ADDRESS_CONNECTIONS: 2}}}"
    )
    stack.callback(override.unlink)
    ca = up(compose, tmp_path)

    relayed = [Device(SOCKET_URL, ca, socket.create_connection(("::1", 8443))) for _ in range(5)]

    assert len({device.uaid for device in relayed}) == 5
    # A client that keeps its own address, here another container, is still limited.
    crowd = "for n in 1 2 3; do exec {fd}<>/dev/tcp/pushbell/8443; done; read -t 5 -u $fd"
    compose("exec", "postgres", "bash", "-c", f"({crowd}) || true")
    assert "--max-address-connections has been reached" in compose("logs", "pushbell")


@pytest.mark.parametrize(("command", "status"), [("serve", "0"), ("app list", "143")])
def test_process_1_obeys_a_stop_while_it_starts(compose, container, command, status):
    compose("build", "pushbell")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgres://127.0.0.1:{silent.getsockname()[1]}/db?connect_timeout=600"
        image = ["--network", "host", "pushbell-test-pushbell"]
        starting = container(*image, *command.split(), "--database", url)
        silent.settimeout(60)
        with silent.accept()[0]:
            docker("stop", "-t", "30", starting)
    assert docker("wait", starting) == status


def test_a_private_cluster_loses_nothing_as_each_container_is_killed(compose, tmp_path):
    compose.set(PUSHBELL_CLUSTER_URL="https://127.0.0.1:9443/", PUSHBELL_PRIVATE="true")
    url, ca = "https://127.0.0.1:9443", tmp_path / "root.crt"
    compose("--profile", "cluster", "up", "--detach", "--build", "--wait", "proxy")
    wait_until(
        "Caddy has a certificate", lambda: "obtained successfully" in compose("logs", "proxy")
    )
    compose("cp", f"proxy:{CADDY_CA}", ca)
    wait_for_health(url, ca)
    with pytest.raises(ConnectionError):
        Device("wss://127.0.0.1:9443/", ca)
    access = compose("exec", "endpoint", "pushbell", "access", "create", "ann", "--json")
    socket_url = json.loads(access)["server_url"]

    def newcomers():
        devices = [Device(socket_url, ca) for _ in range(10)]
        return [(device, device.subscribe()) for device in devices]

    with Traffic(socket_url, ca) as traffic:
        for name in ["connection-1", "connection-2", "endpoint", "postgres", "proxy"]:
            compose("kill", name)
            # There is only one of each of the last two, so nobody subscribes while it is dead.
            arrivals = [] if name in ["postgres", "proxy"] else newcomers()
            if name.startswith("connection"):
                traffic.wait_for_flow()
            compose("start", name)
            traffic.wait_for_flow()
            wait_until(f"{name} is back", lambda name=name: compose.is_healthy(name))
            wait_for_health(url, ca)
            for device, endpoint in arrivals or newcomers():
                assert push(endpoint, name, ca).status_code == 201
                assert device.take() == name
                device.socket.close()
    print(f"{len(traffic.accepted)} accepted, and all arrived")
