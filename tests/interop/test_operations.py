"""A public deployment's parts: an ACME authority, proxies, clocks, systemd and Compose."""

import json
import os
import re
import ssl
import subprocess
import tomllib
from types import SimpleNamespace

import pytest
import requests
import yaml

from processes import free_port, free_ports, wait_until
from servers import BINARY, READY, ROOT, run_pushbell, running

DOMAIN = "localhost"
OBTAINED = "obtained a certificate"


@pytest.fixture
def authority(stack, tmp_path):
    """Starts pebble, which resolves every name to loopback and looks for it on `port`."""

    def start(lifetime):
        directory, management, port, dns, dns_management = free_ports(5)
        leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        request = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            "/CN=pebble",
        ]
        subprocess.run(
            [*request, "-keyout", "pebble.key", "-out", "pebble.pem", *leaf],
            cwd=tmp_path,
            check=True,
        )
        settings = {
            "listenAddress": f"127.0.0.1:{directory}",
            "managementListenAddress": f"127.0.0.1:{management}",
            "certificate": "pebble.pem",
            "privateKey": "pebble.key",
            "tlsPort": port,
            "certificateValidityPeriod": lifetime,
        }
        (tmp_path / "pebble.json").write_text(json.dumps({"pebble": settings}))
        resolver = ["pebble-challtestsrv", "-dns01", f"127.0.0.1:{dns}", "-defaultIPv6", ""]
        resolver += [
            "-management",
            f"127.0.0.1:{dns_management}",
            "-http01",
            "",
            "-https01",
            "",
            "-tlsalpn01",
            "",
        ]
        stack.enter_context(running(resolver, tmp_path, "Starting challenge servers"))
        pebble = ["pebble", "-strict", "-config", "pebble.json", "-dnsserver", f"127.0.0.1:{dns}"]
        quirks = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_AUTHZREUSE": "0", "PEBBLE_WFE_NONCEREJECT": "0"}
        stack.enter_context(
            running(pebble, tmp_path, "ACME directory available", env=os.environ | quirks)
        )
        session = requests.Session()
        session.mount(
            "https://",
            requests.adapters.HTTPAdapter(
                max_retries=requests.adapters.Retry(9, backoff_factor=0.1)
            ),
        )
        fetch = {"verify": tmp_path / "pebble.pem", "timeout": 60}
        session.get(f"https://127.0.0.1:{directory}/dir", **fetch)
        (tmp_path / "root.pem").write_text(
            session.get(f"https://127.0.0.1:{management}/roots/0", **fetch).text
        )
        flags = [
            "--acme-directory",
            f"https://127.0.0.1:{directory}/dir",
            "--acme-ca",
            "pebble.pem",
        ]
        return SimpleNamespace(port=port, flags=[*flags, "--listen", "127.0.0.1:0"])

    return start


def served_certificate(port):
    return ssl.get_server_certificate(("127.0.0.1", port), timeout=60)


def test_acme_obtains_and_renews_under_an_open_socket(stack, tmp_path, authority):
    pebble = authority(lifetime=15)
    url, trust = f"https://{DOMAIN}:{pebble.port}", ["--ca", "root.pem"]
    serve = [
        BINARY,
        "serve",
        "--acme-domain",
        f"{DOMAIN},second.test",
        "--public-url",
        url,
        *pebble.flags,
    ]
    server = stack.enter_context(
        running([*serve, "--tls-listen", f"127.0.0.1:{pebble.port}"], tmp_path, OBTAINED)
    )
    wait_until("the banner is printed", lambda: "Senders" in server.log())
    assert f"wss://{DOMAIN}:{pebble.port}/" in server.log()
    first = served_certificate(pebble.port)
    listen = [BINARY, "listen", "--server", url, *trust]
    device = stack.enter_context(running(listen, tmp_path, "Listening"))
    said = device.log()

    wait_until("it has been renewed", lambda: served_certificate(pebble.port) != first)

    sent = run_pushbell(tmp_path, "send", "subscription.json", "hello", "--wait", *trust)
    assert sent.returncode == 0, sent.stderr
    assert device.log() == said + "hello\n"
    assert "WARN" not in server.log()


def test_acme_says_why_it_fails(stack, tmp_path, authority):
    pebble = authority(lifetime=3600)
    elsewhere = f"127.0.0.1:{free_port()}"
    serve = [
        BINARY,
        "serve",
        "--acme-domain",
        "push.test",
        "--tls-listen",
        elsewhere,
        *pebble.flags,
    ]

    server = stack.enter_context(running(serve, tmp_path, "trying again"))

    assert "port 443 has to reach --tls-listen" in server.log()
    assert "no certificate yet" in run_pushbell(tmp_path, "doctor", elsewhere).stdout


def test_compose_goes_public_with_one_variable(tmp_path, authority, postgres):
    (tmp_path / ".env").write_text("PUSHBELL_ACME_DOMAIN=push.test\n")
    compose = ["docker", "compose", "--env-file", tmp_path / ".env", "config"]
    service = yaml.safe_load(subprocess.check_output(compose, cwd=ROOT))["services"]["pushbell"]
    inside = int(service["environment"]["PUSHBELL_TLS_LISTEN"].split(":")[1])
    assert ("443", inside) in [(port["published"], port["target"]) for port in service["ports"]]
    pebble = authority(lifetime=3600)
    environment = service["environment"] | {
        "PUSHBELL_DATABASE": postgres,
        "PUSHBELL_DATA_DIR": "data",
        "PUSHBELL_TLS_LISTEN": f"127.0.0.1:{pebble.port}",
        "PUSHBELL_ADMIN_LISTEN": "127.0.0.1:0",
    }
    serve = [BINARY, *service["command"], *pebble.flags]

    with running(serve, tmp_path, OBTAINED, env=environment) as server:
        assert "Senders   https://push.test\n" in server.log()
        obtained = served_certificate(pebble.port)
    with running(serve, tmp_path, READY, env=environment):
        assert served_certificate(pebble.port) == obtained


def test_the_systemd_unit_is_valid_and_its_settings_serve(stack, tmp_path, authority):
    unit = (
        (ROOT / "deploy/pushbell.service")
        .read_text()
        .replace("/usr/local/bin/pushbell", str(BINARY))
    )
    (tmp_path / "pushbell.service").write_text(unit)
    verify = ["systemd-analyze", "verify", tmp_path / "pushbell.service"]
    assert subprocess.check_output(verify, stderr=subprocess.STDOUT) == b""

    settings = ROOT / "deploy/pushbell.toml"
    [state] = re.findall(r"StateDirectory=(.*)", unit)
    assert tomllib.loads(settings.read_text())["data-dir"] == f"/var/lib/{state}"
    serve = (
        re.findall(r"ExecStart=(.*)", unit)[0].replace("/etc/pushbell.toml", str(settings)).split()
    )
    pebble = authority(lifetime=3600)
    serve += [
        "--data-dir",
        "data",
        "--admin-listen",
        "127.0.0.1:0",
        "--tls-listen",
        f"127.0.0.1:{pebble.port}",
    ]
    stack.enter_context(running([*serve, *pebble.flags], tmp_path, OBTAINED))


@pytest.mark.parametrize(
    ("rule", "verdict"),
    [
        ("reverse_proxy /notify* {server}", "ok +delivery"),
        ("handle_path /notify/* {{\nreverse_proxy {server}\n}}", "ok +delivery"),
        (
            "reverse_proxy {server} {{\nheader_up -Upgrade\n}}",
            "FAILED +websocket .*a proxy drops it",
        ),
        ("redir https://elsewhere.test", "FAILED +health .*redirects"),
    ],
    ids=["keeps the path", "strips the path", "drops upgrades", "redirects"],
)
def test_doctor_behind_a_proxy(stack, tmp_path, rule, verdict):
    server, proxy = (f"127.0.0.1:{port}" for port in free_ports(2))
    url = f"http://{proxy}/notify"
    stack.enter_context(
        running([BINARY, "serve", "--listen", server, "--public-url", url], tmp_path, READY)
    )
    (tmp_path / "Caddyfile").write_text(
        f"{{\nadmin off\n}}\nhttp://{proxy} {{\nbind 127.0.0.1\n{rule.format(server=server)}\n}}"
    )
    home = {"HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    stack.enter_context(running(["caddy", "run"], tmp_path, "serving initial", env=home))

    doctor = run_pushbell(tmp_path, "doctor", url)

    assert re.search(verdict, doctor.stdout), doctor.stdout
    assert doctor.returncode == verdict.startswith("FAILED")


def test_doctor_names_a_wrong_clock(stack, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    stack.enter_context(running([BINARY, "serve", "--listen", address], tmp_path, READY))
    an_hour_slow = ["faketime", "--exclude-monotonic", "-f", "-1h"]

    doctor = run_pushbell(tmp_path, "doctor", f"http://{address}", launcher=an_hour_slow)

    assert re.search(r"FAILED +clock +the server's is 3\d{3} seconds ahead", doctor.stdout)
