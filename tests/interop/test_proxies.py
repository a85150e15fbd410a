"""The proxy configurations in deploy/, with only their addresses and files replaced."""

import json
import os
import re
import socket
from contextlib import suppress
from types import SimpleNamespace

import pytest
import requests
from websocket import ABNF, WebSocketConnectionClosedException, WebSocketException

from certificates import make_certificate
from processes import free_port, free_ports, wait_until
from servers import BINARY, READY, ROOT, run_pushbell, running
from traffic import Device, push

# Time runs so many times faster for nginx, so that its timeouts pass within a test.
HASTE = 30
PING_INTERVAL = ["--ping-interval", f"{300 // HASTE}s"]


def shipped(name, replacements):
    text = (ROOT / "deploy" / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    return text


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def serve(stack, folder, url, *flags):
    command = [BINARY, "serve", "--public-url", url, *flags]
    return stack.enter_context(running(command, folder, READY))


def nginx(stack, folder, *flags, without=None, launcher=()):
    """In front of a Unix socket."""
    port, path = free_port(), f"unix:{folder}/http.sock"
    url = f"https://localhost:{port}"
    make_certificate(folder, "ca")
    make_certificate(folder, "site", signer="ca", names="DNS:localhost")
    replacements = {
        "127.0.0.1:8080": path,
        "listen 443": f"listen 127.0.0.1:{port}",
        "[::]:443": f"[::1]:{port}",
        "/etc/ssl/pushbell/fullchain.pem": "site.crt",
        "/etc/ssl/pushbell/privkey.pem": "site.key",
    }
    site = shipped("nginx.conf", replacements | ({without: ""} if without else {}))
    main = "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}"
    (folder / "nginx.conf").write_text(f"{main}\nhttp {{\n{site}\n}}")
    server = serve(stack, folder, url, "--listen", path, *flags)
    command = [*launcher, "/usr/sbin/nginx", "-p", folder, "-c", "nginx.conf"]
    return start(stack, folder, command, server, url, folder / "ca.crt")


def haproxy(stack, folder, *flags):
    port, secure, plain = free_ports(3)
    url = f"https://localhost:{port}"
    addresses = {":::443 v4v6": f"127.0.0.1:{port}", ":8443": f":{secure}", "100000": "100"}
    addresses["port 8080"] = f"port {plain}"
    (folder / "haproxy.cfg").write_text(shipped("haproxy.cfg", addresses))
    own = [
        "--listen",
        f"127.0.0.1:{plain}",
        "--tls-listen",
        f"127.0.0.1:{secure}",
        "--proxy-protocol",
    ]
    server = serve(stack, folder, url, *own, "--trusted-proxy", "127.0.0.2", *flags)
    command = ["/usr/sbin/haproxy", "-db", "-f", "haproxy.cfg"]
    return start(stack, folder, command, server, url, folder / "pushbell-data/ca.pem")


def caddy(stack, folder, *flags, public_url="https://localhost:{}"):
    port, plain = free_ports(2)
    url, node = public_url.format(port), f"127.0.0.1:{plain}"
    on_loopback = {"admin off": "admin off\n\tdefault_bind 127.0.0.1 [::1]"}
    (folder / "Caddyfile").write_text(shipped("Caddyfile", on_loopback))
    (folder / "start").write_text(shipped("start-caddy", {}))
    server = serve(stack, folder, url, "--listen", node, "--trusted-proxy", "127.0.0.1", *flags)
    variables = {"PUSHBELL_PUBLIC_URL": url, "XDG_DATA_HOME": str(folder)}
    variables |= {"CONNECTION_NODES": node, "ENDPOINT_NODES": node, "HOME": str(folder)}
    ca, environment = folder / "caddy/pki/authorities/local/root.crt", os.environ | variables
    proxy = start(stack, folder, ["sh", "start"], server, url, ca, env=environment)

    def answers():
        # Also while the CA's file is missing.
        with suppress(OSError):
            return requests.get(url.rstrip("/") + "/health", verify=str(ca), timeout=10).ok
        return False

    wait_until("Caddy has a certificate", answers)
    return proxy


def start(stack, folder, command, server, url, ca, **options):
    process = stack.enter_context(running(command, folder, "", **options))
    port = int(re.findall(r":(\d+)", url)[-1])
    wait_until("the proxy listens", lambda: listens(port) or process.poll() is not None)
    assert process.poll() is None, process.log()
    socket_url = url.replace("https", "wss").rstrip("/") + "/"
    return SimpleNamespace(
        server=server, url=url, socket_url=socket_url, port=port, ca=ca, log=process.log
    )


def assert_doctor_passes(folder, proxy):
    doctor = run_pushbell(folder, "doctor", proxy.url, "--ca", proxy.ca)
    assert doctor.returncode == 0, doctor.stdout


@pytest.mark.parametrize("kind", [nginx, haproxy, caddy])
def test_it_delivers_and_limits_each_client_by_its_own_address(stack, tmp_path, kind):
    proxy = kind(stack, tmp_path, "--max-address-connections", "2", "--exempt-address", "127.0.0.1")

    def connect(address):
        forged = {"X-Forwarded-For": f"203.0.113.{free_port() % 256}"}
        connection = socket.create_connection(("127.0.0.1", proxy.port), 60, (address, 0))
        return Device(proxy.socket_url, proxy.ca, connection, forged)

    devices = [connect("127.0.0.3"), connect("127.0.0.3"), connect("127.0.0.4")]
    with pytest.raises((OSError, WebSocketException)):
        connect("127.0.0.3")

    for device in devices:
        assert (
            push(device.subscribe().replace("/push", "//push"), "hi", proxy.ca).status_code == 201
        )
        assert device.take() == "hi"
    assert_doctor_passes(tmp_path, proxy)
    assert "PROXY" not in proxy.server.log()


@pytest.mark.parametrize("kind", [nginx, haproxy, caddy])
def test_it_passes_an_access_token_in_each_place_and_logs_none(stack, tmp_path, kind):
    proxy = kind(stack, tmp_path, "--private")
    access = json.loads(run_pushbell(tmp_path, "access", "create", "ann", "--json").stdout)
    token = access["token"]
    assert access["server_url"] == f"{proxy.socket_url}t/{token}/"

    for device in [
        Device(access["server_url"], proxy.ca),
        Device(f"{proxy.socket_url}?token={token}", proxy.ca),
        Device(proxy.socket_url, proxy.ca, headers={"Authorization": f"Bearer {token}"}),
    ]:
        assert push(device.subscribe(), "hi", proxy.ca).status_code == 201
        assert device.take() == "hi"
    with pytest.raises(ConnectionError):
        Device(proxy.socket_url, proxy.ca)

    def register():
        url = f"{proxy.url}/t/{token}/v1/register/mail"
        return requests.get(url, verify=proxy.ca, timeout=60).status_code

    assert register() == 200
    proxy.server.kill()
    proxy.server.wait()
    with suppress(OSError):
        assert register() == 503
    assert token not in proxy.log() + proxy.server.log()


@pytest.mark.parametrize("kind", [nginx, caddy])
def test_a_dead_server_is_503_and_its_endpoints_stay_out_of_the_log(stack, tmp_path, kind):
    proxy = kind(stack, tmp_path)
    endpoint = Device(proxy.socket_url, proxy.ca).subscribe()
    proxy.server.kill()
    proxy.server.wait()

    answer = push(endpoint, "hi", proxy.ca)

    assert (answer.status_code, answer.headers["Retry-After"]) == (503, "5")
    assert endpoint.split("/")[-1] not in proxy.log()


@pytest.mark.parametrize("host", ["localhost:{}/", "127.0.0.1:{}", "[::1]:{}", "localhost:{}/a/b/"])
def test_caddy_serves_any_form_of_public_url(stack, tmp_path, host):
    proxy = caddy(stack, tmp_path, public_url=f"https://{host}")
    device = Device(proxy.socket_url, proxy.ca)
    assert push(device.subscribe(), "hi", proxy.ca).status_code == 201
    assert device.take() == "hi"
    other_name = {"headers": {"Host": "other.test"}, "verify": proxy.ca, "timeout": 60}
    assert requests.get(proxy.url.rstrip("/") + "/health", **other_name).json()["status"] == "OK"


def hasty_nginx(stack, folder, **options):
    [library] = ROOT.parents[-1].glob("usr/lib/*/faketime/libfaketime.so.1")
    launcher = ["env", f"LD_PRELOAD={library}", f"FAKETIME=+0 x{HASTE}"]
    return nginx(stack, folder, *PING_INTERVAL, launcher=launcher, **options)


def test_nginx_keeps_an_idle_socket_open_from_ping_to_ping(stack, tmp_path):
    proxy = hasty_nginx(stack, tmp_path)
    device = Device(proxy.socket_url, proxy.ca)
    endpoint = device.subscribe()

    assert device.socket.recv_data(control_frame=True)[0] == ABNF.OPCODE_PING

    assert push(endpoint, "hi", proxy.ca).status_code == 201
    assert device.take() == "hi"


def test_the_server_warns_when_nginx_has_its_default_timeout(stack, tmp_path):
    proxy = hasty_nginx(stack, tmp_path, without="proxy_read_timeout 10m;")

    for device in [Device(proxy.socket_url, proxy.ca) for _ in range(8)]:
        with pytest.raises(WebSocketConnectionClosedException):
            device.take()

    wait_until("it names the flag", lambda: "--ping-interval" in proxy.server.log())
    assert re.search("after [2-4] idle seconds", proxy.server.log())
