"""Headless Firefox, and a site whose service worker reports each push that it decrypts."""

import json
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Queue

from marionette_driver.marionette import Marionette

from processes import free_port

SERVICE_WORKER = """
addEventListener("push", (event) => {
  const body = JSON.stringify(event.data?.text() ?? null);
  event.waitUntil(fetch("/pushes", { method: "POST", body }));
});
"""

PREFERENCES = {
    # Marionette's defaults switch push off.
    "dom.push.connection.enabled": True,
    "dom.push.testing.ignorePermission": True,
    "permissions.default.desktop-notification": 1,
    "dom.push.retryBaseInterval": 200,
    # Every name resolves to loopback, so Firefox reaches none of its vendor's services.
    "network.dns.forceResolve": "127.0.0.1",
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    # Otherwise a machine with only loopback is offline.
    "network.manage-offline-status": False,
}


class SiteHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/service-worker.js":
            self.reply("text/javascript", SERVICE_WORKER)
        else:
            self.reply("text/html", "<!doctype html><title>Pushbell</title>")

    def do_POST(self):
        length = int(self.headers["Content-Length"])
        self.server.pushes.put(json.loads(self.rfile.read(length)))
        self.reply("text/plain", "")

    def reply(self, content_type, text):
        self.send_response(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(text.encode())


class Firefox:
    """One profile, which trusts Pushbell's CA and can be opened and closed."""

    def __init__(self, profile, pushbell):
        self.profile = profile
        self.push_url = pushbell.socket_url
        self.process = None
        self.site = ThreadingHTTPServer(("127.0.0.1", 0), SiteHandler)
        self.site.pushes = Queue()
        threading.Thread(target=self.site.serve_forever, daemon=True).start()
        profile.mkdir()
        certutil = ["certutil", "-d", f"sql:{profile}"]
        subprocess.run([*certutil, "-N", "--empty-password"], check=True)
        trust = ["-A", "-n", "Pushbell", "-t", "C,,", "-i", pushbell.ca]
        subprocess.run(certutil + trust, check=True)

    def open(self, **preferences):
        port = free_port()
        preferences |= PREFERENCES | {"dom.push.serverURL": self.push_url, "marionette.port": port}
        with (self.profile / "user.js").open("w") as file:
            for pair in preferences.items():
                print(f"user_pref({json.dumps(pair)[1:-1]});", file=file)
        program = shutil.which("firefox-esr") or "firefox"
        flags = ["--headless", "--no-remote", "--marionette", "--profile", self.profile]
        # For a look at the broadcasts that it knows.
        flags.append("--remote-allow-system-access")
        self.process = subprocess.Popen([program, *flags])
        self.driver = Marionette("127.0.0.1", port=port)
        self.driver.start_session(timeout=90)
        self.driver.navigate(f"http://localhost:{self.site.server_port}/")

    def close(self):
        """Quits in order, so that the profile keeps its subscriptions."""
        self.driver._send_message("Marionette:Quit", {"flags": ["eAttemptQuit"]})
        self.driver.delete_session(send_request=False)
        self.process.wait(60)

    def discard(self):
        if self.process:
            self.process.kill()
            self.process.wait()
        self.site.shutdown()

    def with_push_manager(self, expression):
        """Evaluates JavaScript in which `push` is the site's PushManager."""
        script = f"""return (async () => {{
            await navigator.serviceWorker.register("/service-worker.js");
            const push = (await navigator.serviceWorker.ready).pushManager;
            return JSON.stringify(await {expression});
        }})();"""
        return json.loads(self.driver.execute_script(script, sandbox=None))

    def subscribe(self, key):
        options = json.dumps({"userVisibleOnly": True, "applicationServerKey": key})
        return self.with_push_manager(f"push.subscribe({options})")

    def unsubscribe(self):
        return self.with_push_manager("(await push.getSubscription()).unsubscribe()")

    def next_push(self):
        return self.site.pushes.get(timeout=60)
