"""Fan-out loads that `pushbell bench` lacks. Devices are offline, so timing ends at the commit."""

import http.client
import json
import socket
import ssl
import struct
import subprocess
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any
from urllib.parse import urlencode, urlsplit

from systems import BINARIES, System

APNS_PORT = 2195
CLIENTS = 64


class ApiClient(http.client.HTTPConnection):
    def __init__(self, headers: dict[str, str] | None = None) -> None:
        super().__init__("127.0.0.1", 8080, timeout=120)
        self.common = headers or {}

    def call(self, method: str, url: str, body: str = "") -> Any:
        self.request(method, urlsplit(url).path, body.encode(), self.common)
        response = self.getresponse()
        answer = json.load(response)
        if response.status >= 300:
            raise RuntimeError(f"{method} got {response.status}: {answer}")
        return answer


def repeat(count: int, step: Callable[[ApiClient], str], headers: dict[str, str]) -> list[str]:
    def share(first: int) -> list[str]:
        with closing(ApiClient(headers)) as client:
            return [step(client) for _ in range(first, count, CLIENTS)]

    with ThreadPoolExecutor(CLIENTS) as threads:
        return [result for results in threads.map(share, range(CLIENTS)) for result in results]


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def group_seconds(members: int) -> float:
    group = ApiClient().call("POST", "/groups")["pushEndpoint"]

    def join(client: ApiClient) -> str:
        endpoint: str = client.call("GET", f"/v1/register/{uuid.uuid4()}")["pushEndpoint"]
        client.call("PUT", group, urlencode({"op": "ADD", "url": endpoint}))
        return endpoint

    def notify() -> None:
        counts = ApiClient().call("PUT", group, "version=1")
        if counts["notified"] != members:
            raise RuntimeError(f"not every member was notified: {counts}")

    repeat(members, join, {})
    return timed(notify)


class App:
    """An app, and installations that have subscribed to its one channel."""

    def __init__(self, system: System, installations: int) -> None:
        self.folder = system.folder
        create = [str(BINARIES / "pushbell"), "app", "create", "bench", "--json", *system.database]
        app = json.loads(subprocess.check_output(create, cwd=self.folder))
        (self.folder / "provider.pem").write_text(app["certificate_pem"])
        self.headers = {
            "X-Parse-Application-Id": app["app_id"],
            "X-Parse-Master-Key": app["master_key"],
        }

        def install(client: ApiClient) -> str:
            fields = {"installationId": str(uuid.uuid4()), "channels": ["news"]}
            created = client.call("POST", "/1/installations", json.dumps(fields))
            token: str = client.call("GET", f"/1/installations/{created['objectId']}")[
                "deviceToken"
            ]
            return token

        self.tokens = repeat(installations, install, self.headers)

    def broadcast_seconds(self) -> float:
        push = json.dumps({"channels": ["news"], "data": {"alert": "x" * 244}})
        return timed(lambda: ApiClient(self.headers).call("POST", "/1/push", push))

    def binary_seconds(self) -> float:
        """Sends a frame per token, then a bad one, whose error shows that the rest are stored."""
        payload = json.dumps({"aps": {"alert": "x" * 234}}).encode()
        expiry = int(time.time()) + 3600

        def frame(number: int, token: bytes) -> bytes:
            head = struct.pack("!BIIH", 1, number, expiry, len(token))
            return head + token + struct.pack("!H", len(payload)) + payload

        tokens = [*map(bytes.fromhex, self.tokens), b"short"]
        frames = b"".join(frame(number, token) for number, token in enumerate(tokens))
        tls = ssl.create_default_context(cafile=self.folder / "pushbell-data/ca.pem")
        tls.load_cert_chain(self.folder / "provider.pem")
        tcp = socket.create_connection(("127.0.0.1", APNS_PORT), timeout=120)
        with tls.wrap_socket(tcp, server_hostname="localhost") as provider:

            def send() -> None:
                provider.sendall(frames)
                error = struct.unpack("!BBI", provider.recv(6))
                if error != (8, 5, len(self.tokens)):
                    raise RuntimeError(f"not every frame was stored: {error}")

            return timed(send)
