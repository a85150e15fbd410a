"""pushjack and aioapns, changed only in their host and their trusted CA."""

import asyncio
import json
import ssl
import time

import pytest
import requests
from aioapns import APNs, NotificationRequest
from aioapns.connection import APNsTLSClientProtocol
from pushjack import APNSClient
from pushjack.exceptions import APNSInvalidTokenError

NEVER_ISSUED = "ab" * 32


class App:
    """An app with two absent devices: one on a WebSocket, one on PPNS."""

    def __init__(self, pushbell):
        self.pushbell = pushbell
        self.fields = json.loads(pushbell.administer("app", "create", "trains", "--json"))
        self.certificate = pushbell.folder / "provider.pem"
        self.certificate.write_text(self.fields["certificate_pem"])
        listen = ["listen", "--server", pushbell.socket_url, "--app", self.fields["app_id"]]
        self.devices = [listen, [*listen, "--ppns", f"localhost:{pushbell.ppns_port}"]]
        for device in self.devices:
            pushbell.run(*device, "--count", "0")
        browser = json.loads((pushbell.folder / "subscription.state.json").read_text())
        [installation] = self.parse("GET", "")["results"]
        self.tokens = [browser["device_token"], installation["deviceToken"]]

    def parse(self, method, path, body=None):
        headers = {
            "X-Parse-Application-Id": self.fields["app_id"],
            "X-Parse-Master-Key": self.fields["master_key"],
        }
        url = f"{self.pushbell.url}/1/installations/{path}"
        return requests.request(method, url, headers=headers, json=body, timeout=60).json()

    def dead_token(self):
        path = self.parse("POST", "", {"installationId": "uninstalled"})["objectId"]
        token = self.parse("GET", path)["deviceToken"]
        self.parse("DELETE", path)
        return token

    def assert_both_receive(self, *alerts):
        for device in self.devices:
            lines = self.pushbell.run(*device, "--count", str(len(alerts))).splitlines()
            assert [json.loads(line)["aps"]["alert"] for line in lines] == list(alerts)


@pytest.fixture
def app(pushbell):
    return App(pushbell)


def test_pushjack_delivers_resumes_after_an_error_and_reads_feedback(pushbell, app):
    class Client(APNSClient):
        host = feedback_host = "127.0.0.1"
        port, feedback_port = pushbell.apns_port, pushbell.feedback_port

    client = Client(str(app.certificate), default_error_timeout=60)
    dead, started = app.dead_token(), int(time.time())

    # Success is silent, so a last bad token marks the point at which all before it is stored.
    sent = client.send([app.tokens[0], NEVER_ISSUED, dead, app.tokens[1], "cd" * 32], "café ☕")
    pushbell.kill()
    pushbell.start()

    assert sent.failures == [NEVER_ISSUED, "cd" * 32]
    assert all(isinstance(error, APNSInvalidTokenError) for error in sent.errors)
    app.assert_both_receive("café ☕")
    [expired] = client.get_expired_tokens()
    assert expired.token == dead
    assert started <= expired.timestamp <= time.time()
    assert client.get_expired_tokens() == []


@pytest.mark.parametrize("credentials", ["certificate", "provider token"])
def test_aioapns_delivers_and_is_told_of_dead_tokens(pushbell, app, credentials):
    class Protocol(APNsTLSClientProtocol):
        APNS_SERVER, APNS_PORT = "localhost", pushbell.apns_port

    signer = {name: app.fields[name] for name in ("key_id", "team_id")}
    options = {
        "certificate": {"client_cert": str(app.certificate)},
        "provider token": {"key": app.fields["token_key_pem"], "topic": "trains", **signer},
    }[credentials]
    tokens = [*app.tokens, app.dead_token(), NEVER_ISSUED]

    async def send(alert):
        client = APNs(ssl_context=ssl.create_default_context(cafile=pushbell.ca), **options)
        client.pool.protocol_class = Protocol
        pushes = [NotificationRequest(token, {"aps": {"alert": alert}}) for token in tokens]
        results = await asyncio.wait_for(asyncio.gather(*map(client.send_notification, pushes)), 60)
        client.pool.close()
        return [(result.status, result.description) for result in results]

    for alert in ("first", "second"):
        assert asyncio.run(send(alert)) == [
            ("200", None),
            ("200", None),
            ("410", "Unregistered"),
            ("400", "BadDeviceToken"),
        ]
    app.assert_both_receive("first", "second")
