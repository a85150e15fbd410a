"""A real Pushbell with every listener, on each database."""

import json
import os
import re
import subprocess
from contextlib import ExitStack

import pytest

from firefox import Firefox
from processes import free_ports, wait_until
from servers import BINARY, postgres_server


class Pushbell:
    def __init__(self, folder, flags):
        self.folder = folder
        self.ca = folder / "pushbell-data" / "ca.pem"
        port, admin_port, self.ppns_port, self.apns_port, self.feedback_port = free_ports(5)
        self.admin_url = f"http://127.0.0.1:{admin_port}"
        self.url = f"https://localhost:{port}"
        self.flags = flags
        self.socket_url = f"wss://localhost:{port}/"
        self.arguments = [BINARY, "serve", "--listen", "127.0.0.1:0", *flags]
        self.arguments += ["--tls-listen", f"127.0.0.1:{port}"]
        self.arguments += ["--ppns-listen", f"127.0.0.1:{self.ppns_port}"]
        self.arguments += ["--apns-listen", f"127.0.0.1:{self.apns_port}"]
        self.arguments += ["--feedback-listen", f"127.0.0.1:{self.feedback_port}"]
        self.arguments += ["--admin-listen", f"127.0.0.1:{admin_port}"]
        # For the registration API. Nothing listens at its URL.
        key = [
            "genpkey",
            "-algorithm",
            "EC",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-out",
            "key.p8",
        ]
        subprocess.run(["openssl", *key], cwd=folder, check=True)
        bridge = "service=apns,app=ios,topic=t,key=key.p8,key-id=K,team-id=T,url=http://127.0.0.1:9"
        self.arguments += ["--bridge", bridge, "--public-url", self.url]
        self.start()
        self.admin_token = (folder / "pushbell-data" / "admin.token").read_text().strip()

    def start(self):
        log = self.folder / "serve.log"
        with log.open("w") as output:
            self.process = subprocess.Popen(self.arguments, cwd=self.folder, stdout=output)
        wait_until("Pushbell is ready", lambda: "is ready" in log.read_text())

    def kill(self):
        self.process.kill()
        self.process.wait()

    def make_private(self):
        self.kill()
        self.arguments.append("--private")
        self.start()

    def create_access(self, name):
        return json.loads(self.administer("access", "create", name, "--json"))

    def devices(self):
        return json.loads(self.administer("device", "list", "--json"))["devices"]

    def run(self, *arguments):
        """Runs `pushbell listen` or `pushbell send`, and returns what it prints."""
        return self.output(*arguments, "--ca", self.ca)

    def administer(self, *arguments):
        return self.output(*arguments, *self.flags)

    def output(self, *arguments):
        command = [BINARY, *arguments]
        return subprocess.check_output(command, cwd=self.folder, encoding="utf-8", timeout=60)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def postgres():
    with postgres_server() as url:
        yield url


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in list(os.environ):
        if re.fullmatch(r"PUSHBELL_.*|(HTTPS?|ALL)_PROXY", name.upper()):
            monkeypatch.delenv(name)


@pytest.fixture(params=["sqlite", "postgres"])
def pushbell(request, tmp_path, monkeypatch):
    on_postgres = request.param == "postgres"
    flags = ["--database", request.getfixturevalue("postgres")] if on_postgres else []
    server = Pushbell(tmp_path, flags)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(server.ca))
    yield server
    server.kill()


@pytest.fixture
def firefox(pushbell, tmp_path):
    browser = Firefox(tmp_path / "profile", pushbell)
    yield browser
    browser.discard()
