"""A private server, with real Firefox."""

import json

import pytest
from marionette_driver.errors import JavascriptException

from app_server import AppServer
from firefox import Firefox
from processes import wait_until


@pytest.fixture
def app(tmp_path):
    return AppServer(tmp_path / "vapid.pem")


def test_firefox_works_with_a_token_while_a_stranger_is_refused(stack, pushbell, firefox, app):
    pushbell.make_private()
    access = pushbell.create_access("ann")
    firefox.push_url = access["server_url"]
    firefox.open()
    subscription = firefox.subscribe(app.public_key)
    assert access["token"] not in subscription["endpoint"]

    stranger = Firefox(pushbell.folder / "stranger", pushbell)
    stack.callback(stranger.discard)
    stranger.open(**{"dom.push.requestTimeout": 2000})
    with pytest.raises(JavascriptException, match="Error retrieving push subscription"):
        stranger.subscribe(app.public_key)

    assert app.send(subscription, "for Ann") == 201
    assert firefox.next_push() == "for Ann"
    assert [device["token"] for device in pushbell.devices()] == ["ann"]

    pushbell.administer("access", "revoke", "ann", "--yes")
    assert app.send(subscription, "too late") == 410
    assert pushbell.devices() == []


def test_firefox_keeps_its_subscription_when_the_server_turns_private(pushbell, firefox, app):
    firefox.open()
    subscription = firefox.subscribe(app.public_key)

    pushbell.make_private()

    assert app.send(subscription, "still here") == 201
    assert firefox.next_push() == "still here"

    def states():
        found = json.loads(pushbell.administer("lookup", subscription["endpoint"], "--json"))
        return [entry["state"] for entry in found["history"]]

    wait_until("the history has Firefox's ack", lambda: states() == ["delivered"])
