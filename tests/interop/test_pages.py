"""The try-it page and the dashboard, in Firefox."""

import json
import os
import sqlite3
import subprocess
from contextlib import closing
from urllib.parse import quote

import pytest
import requests
from marionette_driver import By
from pywebpush import webpush

from processes import free_port, wait_until
from servers import BINARY, READY, running
from traffic import Device, push

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'


class Page:
    def __init__(self, firefox, url, **preferences):
        firefox.open(**preferences)
        self.driver = firefox.driver
        self.driver.navigate(url)

    def script(self, source, *arguments):
        return self.driver.execute_script(source, arguments)

    def text(self, selector):
        return self.script(
            "return document.querySelector(arguments[0])?.textContent ?? ''", selector
        )

    def shows(self, selector, text):
        wait_until(f"{selector} shows {text!r}", lambda: text in self.text(selector))

    def submit(self, form, text):
        field = self.driver.find_element(By.CSS_SELECTOR, f"{form} input")
        wait_until(f"{form} is shown", field.is_displayed)
        field.clear()
        field.send_keys(text)
        self.driver.find_element(By.CSS_SELECTOR, f"{form} button").click()

    def press(self, label):
        self.driver.find_element(By.XPATH, f"//button[text()='{label}']").click()

    def answer(self, question, *, yes):
        dialog = self.driver.switch_to_alert()
        assert question in dialog.text
        (dialog.accept if yes else dialog.dismiss)()

    def assert_is_tidy(self):
        """No markup from a client, no request to another origin, and nothing wider than a phone."""
        assert self.script("return document.querySelectorAll('img, b').length") == 0
        requested = self.script(
            "return performance.getEntriesByType('resource').map((entry) => entry.name)"
        )
        assert all(url.startswith(self.script("return location.origin") + "/") for url in requested)
        self.driver.set_window_rect(width=400, height=800)
        assert self.script("return document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture
def try_it(pushbell, firefox):
    page = Page(firefox, pushbell.url)
    page.shows("#connection", "Subscribed")
    return page


def test_the_try_it_page_receives_from_itself_its_commands_and_a_library(pushbell, try_it):
    try_it.submit("#compose", f"café {MARKUP}")
    try_it.shows("#inbox", f"café {MARKUP}")
    try_it.shows("#outcome", "delivered")

    def paste(selector):
        path = {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
        return subprocess.check_output(
            ["sh", "-c", try_it.text(selector)], cwd=pushbell.ca.parent, env=path, timeout=60
        )

    paste("#with-curl")
    try_it.shows("#inbox", "An empty message")
    assert b"Delivered." in paste("#with-pushbell")
    try_it.shows("#inbox", "Hello from a terminal")

    subscription = json.loads(try_it.text("#subscription"))
    webpush(subscription, "from pywebpush", ttl=60, timeout=60)
    try_it.shows("#inbox", "from pywebpush")
    asking = {"TTL": "60", "Content-Encoding": "aes128gcm", "Prefer": "respond-async"}
    noise = requests.post(subscription["endpoint"], b"noise", headers=asking, timeout=60)
    receipt = requests.get(
        noise.links["urn:ietf:params:push:receipt"]["url"],
        headers={"Prefer": "wait=50"},
        timeout=60,
    )
    assert receipt.json()["state"] == "undecryptable"
    try_it.shows("#inbox", "cannot be decrypted")
    assert try_it.text("#socket-url") == pushbell.socket_url
    try_it.assert_is_tidy()


def test_the_try_it_page_keeps_its_subscription_through_a_crash_and_a_reload(pushbell, try_it):
    subscription = json.loads(try_it.text("#subscription"))
    pushbell.kill()
    try_it.shows("#connection", "Reconnecting")
    pushbell.start()
    webpush(subscription, "after the crash", ttl=60, timeout=60)
    try_it.shows("#inbox", "after the crash")

    try_it.driver.navigate("about:blank")
    webpush(subscription, "while away", ttl=60, timeout=60)
    try_it.driver.navigate(pushbell.url)
    try_it.shows("#inbox", "while away")


def test_the_try_it_page_shows_a_new_subscription_when_it_loses_one(pushbell, try_it):
    old = try_it.text("#subscription")
    pushbell.administer("device", "remove", pushbell.devices()[0]["handle"], "--yes")
    wait_until("the page shows another", lambda: try_it.text("#subscription") != old)
    try_it.submit("#compose", "to the new one")
    try_it.shows("#inbox", "to the new one")


def test_the_try_it_page_takes_empty_messages_under_a_path_without_https(firefox, tmp_path, stack):
    # In this Firefox every name leads to loopback, but only localhost is a secure context.
    port = free_port()
    serve = [BINARY, "serve", "--listen", f"127.0.0.1:{port}", "--data-dir", "plain"]
    serve += ["--public-url", f"http://127.0.0.1:{port}/bell"]
    stack.enter_context(running(serve, tmp_path, READY))
    page = Page(firefox, f"http://pushbell.test:{port}/bell/")
    page.shows("#connection", "Subscribed")
    assert page.script("return [isSecureContext, document.querySelector('#insecure').hidden]") == [
        False,
        False,
    ]
    assert page.text("#socket-url") == f"ws://pushbell.test:{port}/bell/"
    assert list(json.loads(page.text("#subscription"))) == ["endpoint"]
    page.submit("#compose", "cannot be encrypted")
    page.shows("#inbox", "An empty message")
    page.shows("#outcome", "delivered")


def test_the_try_it_page_of_a_private_server_asks_for_a_token(pushbell, firefox):
    pushbell.make_private()
    access = pushbell.create_access("ann")
    page = Page(firefox, pushbell.url)
    page.shows("#access-reason", "private")
    page.submit("#access", "pbt_wrong")
    page.shows("#access-reason", "unknown")
    assert pushbell.devices() == []

    page.submit("#access", access["server_url"])
    page.shows("#connection", "Subscribed")
    assert page.text("#socket-url") == access["server_url"]
    page.submit("#compose", "for Ann")
    page.shows("#inbox", "for Ann")
    page.assert_is_tidy()

    page.script("sessionStorage.clear(); localStorage.clear()")
    page.driver.navigate(f"{pushbell.url}/?token={access['token']}")
    page.shows("#connection", "Subscribed")
    assert [device["token"] for device in pushbell.devices()] == ["ann", "ann"]


def test_the_dashboard_lists_a_device_draws_its_history_and_removes_it(pushbell, firefox):
    token = pushbell.create_access("ann")["token"]
    device = Device(f"{pushbell.socket_url}?token={token}", pushbell.ca)
    endpoint = device.subscribe()
    assert push(endpoint, "hi").status_code == 201
    device.take()
    assert push(endpoint, "hi", Urgency=MARKUP).status_code == 400
    page = Page(firefox, pushbell.admin_url)
    page.submit("#login", pushbell.admin_token)
    page.shows("#health", "Live")

    page.press("List")
    page.shows("#devices", "ann")
    page.shows("#devices", "connected")
    assert device.uaid not in page.text("#devices")
    page.press("Inspect")
    page.shows(".timeline li:nth-child(1)", "refused")
    page.shows(".timeline li:nth-child(1)", "Urgency")
    page.shows(".timeline li:nth-child(2)", "delivered")
    page.assert_is_tidy()

    page.press("Remove")
    page.answer("Remove the device", yes=False)
    assert len(pushbell.devices()) == 1
    page.press("Remove")
    page.answer("Remove the device", yes=True)
    page.shows("#devices", "no such devices")
    assert push(endpoint, "hi").status_code == 410


@pytest.mark.parametrize("pushbell", ["sqlite"], indirect=True)
def test_the_dashboard_says_why_a_phone_is_parked(pushbell, firefox, tmp_path):
    device = Device(pushbell.socket_url, pushbell.ca)
    device.subscribe()
    # The stories test how a phone comes to be parked.
    with closing(sqlite3.connect(tmp_path / "pushbell-data/pushbell.db")) as db, db:
        db.execute(
            "INSERT INTO bridges (device, service, app, token, failures, due_at, parked_reason) "
            "VALUES (?, 'apns', 'app', 'token', 1, ?, 'BadDeviceToken')",
            [bytes.fromhex(device.uaid), 2**63 - 1],
        )
    page = Page(firefox, pushbell.admin_url)
    page.submit("#login", pushbell.admin_token)
    page.shows("#health", "Live")

    page.press("List")
    page.shows("#devices", "parked: BadDeviceToken")


def test_the_dashboard_shows_looks_up_and_blocks(pushbell, firefox):
    device = requests.get(f"{pushbell.url}/v1/register/mail", timeout=60).json()
    endpoint = device["pushEndpoint"]

    def post(**headers):
        return requests.post(endpoint, headers=headers, timeout=60).status_code

    page = Page(firefox, pushbell.admin_url)
    page.submit("#login", "a wrong token")
    page.shows("#login-error", "not this server's token")
    page.submit("#login", f" {pushbell.admin_token} ")
    page.shows("#health", "Live")

    assert [post(TTL="60"), post()] == [201, 400]
    pushbell.administer("app", "create", "trains")
    page.shows("#stored-note", "1 since the start")
    page.shows("#backlog", "1")
    assert page.text("#store").endswith(("bytes", "kB", "MB"))
    assert page.text("#store-note").startswith(("of ", "no bound"))
    page.shows("#refusals", "TTL")
    page.shows("#apps", "trains")
    page.shows("#nodes", "this one")
    wait_until(
        "there is a chart",
        lambda: page.script("return !!document.querySelector('#rates-chart .line')"),
    )

    page.submit("#lookup", MARKUP)
    page.shows("#lookup-error", "whole URL")
    page.submit("#lookup", endpoint)
    page.shows("#found", "mail")
    page.press("Block endpoint")
    page.answer("Block", yes=False)
    assert post(TTL="60") == 201
    page.press("Block endpoint")
    page.answer("Block", yes=True)
    page.shows("#found", "blocked")
    assert post(TTL="60") == 403
    page.press("Unblock endpoint")
    page.shows("#found", "open")
    assert post(TTL="60") == 201
    page.submit("#block", "ab" * 32)
    page.answer("Block", yes=True)
    page.shows("#blocked-keys", "abababab")
    page.press("Unblock")
    page.shows("#blocked-keys", "No key is blocked")

    odd = requests.get(f"{pushbell.url}/v1/register/{quote(MARKUP, safe='')}", timeout=60)
    page.submit("#lookup", odd.json()["uaid"])
    page.shows("#found", MARKUP)
    page.assert_is_tidy()

    pushbell.kill()
    page.shows("#health", "No answer")
    pushbell.start()
    page.shows("#health", "Live")
