"""Devices and senders that keep going through a fault, and count what arrives."""

import base64
import itertools
import json
import ssl
import threading
import time
import uuid
from urllib.parse import urlsplit

import requests
from websocket import WebSocketException, WebSocketTimeoutException, create_connection

from processes import wait_until

DEVICES = 8
# Between one sender's messages. Each device has a sender.
PAUSE = 0.04
LONGEST_RUN = 600
HEADERS = {"TTL": "3600", "Content-Encoding": "aes128gcm"}


class Device:
    """Not on `websockets`, whose two threads share a TLS socket and now and then lose a write."""

    def __init__(self, url, ca=None, connection=None, headers=None):
        """`connection` is a TCP socket to use, for a test that picks its addresses."""
        tls = ssl.create_default_context(cafile=ca)
        self.url, self.uaid = url, ""
        self.options = {"sslopt": {"context": tls}, "header": headers or {}}
        if connection:
            self.options["socket"] = tls.wrap_socket(connection, server_hostname="localhost")
        self.uaid = self.connect()

    def connect(self):
        """Returns the UAID that the server answers with."""
        self.socket = create_connection(self.url, 30, **self.options)
        return self.ask(messageType="hello", use_webpush=True, uaid=self.uaid)["uaid"]

    def receive(self, timeout):
        self.socket.settimeout(timeout)
        if not (text := self.socket.recv()):
            raise ConnectionError("the server has closed the socket")
        return json.loads(text)

    def ask(self, **frame):
        self.socket.send(json.dumps(frame))
        return self.receive(30)

    def subscribe(self):
        return self.ask(messageType="register", channelID=str(uuid.uuid4()))["pushEndpoint"]

    def take(self, timeout=60):
        frame = self.receive(timeout)
        update = {key: frame[key] for key in ["channelID", "version"]}
        self.socket.send(json.dumps({"messageType": "ack", "updates": [update]}))
        return base64.urlsafe_b64decode(frame["data"] + "==").decode()


def push(endpoint, text, ca=None, session=requests, **headers):
    return session.post(endpoint, text, headers=HEADERS | headers, verify=ca or True, timeout=30)


class Traffic:
    """On leaving, it fails unless every accepted message has arrived and nothing looked "gone"."""

    def __init__(self, url, ca=None):
        self.url, self.ca = url, ca
        self.accepted, self.arrived, self.faults = {}, {}, []
        self.numbers = itertools.count()
        self.latest = [-1] * DEVICES
        self.is_sending = self.is_receiving = True
        self.deadline = time.monotonic() + LONGEST_RUN

    def __enter__(self):
        self.senders, self.receivers = [], []
        for index in range(DEVICES):
            device = Device(self.url, self.ca)
            endpoint = device.subscribe()
            assert urlsplit(endpoint).hostname in ["localhost", "127.0.0.1", "::1"]
            self.senders.append(start(self.send, endpoint))
            self.receivers.append(start(self.receive, index, device))
        self.wait_for_flow()
        return self

    def __exit__(self, failure, *_):
        self.is_sending = False
        try:
            for thread in self.senders:
                thread.join()
            if not failure:
                wait_until("all has arrived", lambda: self.accepted.keys() <= set(self.arrived))
                assert not self.faults
        finally:
            self.is_receiving = False
            for thread in self.receivers:
                thread.join()

    def wait_for_flow(self):
        """Returns once every device has a message that was sent after this call."""
        now = next(self.numbers)
        wait_until("every device gets new messages", lambda: min(self.latest) > now)

    def pause_since(self, moment):
        """The longest gap between two arrivals, and when it ended."""
        times = [moment, *sorted(at for at in list(self.arrived.values()) if at > moment)]
        return max((end - start, end) for start, end in itertools.pairwise(times))

    def send(self, endpoint):
        with requests.Session() as session:
            while self.is_sending and time.monotonic() < self.deadline:
                time.sleep(PAUSE)
                number = next(self.numbers)
                try:
                    status = push(endpoint, str(number), self.ca, session).status_code
                except requests.RequestException:
                    continue
                if status == 201:
                    self.accepted[number] = time.monotonic()
                elif status not in [429, 503]:
                    self.faults.append(f"a sender got {status}")

    def receive(self, index, device):
        is_connected = True
        while self.is_receiving and time.monotonic() < self.deadline:
            try:
                if not is_connected and device.connect() != device.uaid:
                    self.faults.append("a device got a new UAID")
                is_connected = True
                number = int(device.take(timeout=0.5))
                self.arrived.setdefault(number, time.monotonic())
                self.latest[index] = max(self.latest[index], number)
            except WebSocketTimeoutException:
                pass
            except (OSError, WebSocketException):
                is_connected = False
                time.sleep(0.2)
        device.socket.close()


def start(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
