"""Third-party clients at each end of Pushbell, over wss and https."""

import json

import pytest

from app_server import AppServer
from processes import wait_until

SETTINGS = "remote-settings/monitor_changes"
SERVICE = "resource://gre/modules/PushBroadcastService.sys.mjs"


@pytest.fixture
def app(tmp_path):
    return AppServer(tmp_path / "vapid.pem")


def test_firefox_decrypts_what_is_sent_while_it_runs(pushbell, firefox, app, tmp_path):
    firefox.open()
    subscription = firefox.subscribe(app.public_key)
    assert subscription["endpoint"].startswith("https://localhost:")

    for text, options in [
        ("naïve café ☕", {}),
        (None, {}),
        ("4,096 bytes once encrypted".ljust(3993, "."), {}),
        ("the draft encoding", {"content_encoding": "aesgcm"}),
        ("pywebpush's default TTL", {"ttl": 0}),
    ]:
        assert app.send(subscription, text, **options) == 201
        assert firefox.next_push() == text

    (tmp_path / "firefox.json").write_text(json.dumps(subscription))
    pushbell.run("send", "firefox.json", "from pushbell send", "--vapid-key", app.key_file)
    assert firefox.next_push() == "from pushbell send"

    assert AppServer(tmp_path / "stranger.pem").send(subscription, "spam") == 401
    assert firefox.unsubscribe()
    wait_until("the endpoint is gone", lambda: app.send(subscription, None, ttl=0) == 410)


def test_firefox_gets_what_waited_through_its_absence_and_two_crashes(pushbell, firefox, app):
    firefox.open()
    subscription = firefox.subscribe(app.public_key)
    firefox.close()
    for score in ["0-1", "1-1"]:
        assert app.send(subscription, score, headers={"Topic": "match"}) == 201

    pushbell.kill()
    pushbell.start()
    firefox.open()
    assert firefox.next_push() == "1-1"

    pushbell.kill()
    pushbell.start()
    assert app.send(subscription, "full time") == 201
    assert firefox.next_push() == "full time"


def test_pushbell_listen_decrypts_what_pywebpush_sends(pushbell, app, tmp_path):
    listen = ["listen", "--server", pushbell.socket_url, "--vapid-key", app.key_file, "--count"]
    pushbell.run(*listen, "0")
    subscription = json.loads((tmp_path / "subscription.json").read_text())
    for encoding in ["aes128gcm", "aesgcm"]:
        assert app.send(subscription, f"in {encoding}", content_encoding=encoding) == 201
    assert pushbell.run(*listen, "2") == "in aes128gcm\nin aesgcm\n"


def test_firefox_takes_a_broadcast(pushbell, firefox, app):
    def ask(call, *arguments):
        script = f"return ChromeUtils.importESModule('{SERVICE}').pushBroadcastService.{call}(...arguments)"
        with firefox.driver.using_context("chrome"):
            return firefox.driver.execute_script(script, arguments)

    firefox.open()
    firefox.subscribe(app.public_key)
    pushbell.administer("broadcast", "set", SETTINGS, '"1"')
    # Any module with a `receivedBroadcastMessage` will do as the listener.
    ask(
        "addListener", SETTINGS, '"0"', {"moduleURI": SERVICE, "symbolName": "pushBroadcastService"}
    )
    wait_until("it has the version", lambda: ask("getListeners")[SETTINGS] == '"1"')
    pushbell.administer("broadcast", "set", SETTINGS, '"2"')
    wait_until("it has the next", lambda: ask("getListeners")[SETTINGS] == '"2"')

    firefox.close()
    pushbell.administer("broadcast", "set", SETTINGS, '"3"')
    firefox.open()
    wait_until("a hello has brought the last", lambda: ask("getListeners")[SETTINGS] == '"3"')
