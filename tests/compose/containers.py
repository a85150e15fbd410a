"""Docker and Compose, as an operator types them."""

import json
import subprocess
from contextlib import suppress

import requests

from processes import wait_until

# Long enough to build the image.
TIMEOUT = 1800


def docker(*arguments, **options):
    command = ["docker", *arguments]
    return subprocess.check_output(command, text=True, timeout=TIMEOUT, **options).strip()


class Project:
    def __init__(self, folder, variables):
        self.folder = folder
        self.variables = variables | {"COMPOSE_PROJECT_NAME": "pushbell-test"}

    def __call__(self, *arguments):
        return docker("compose", *arguments, cwd=self.folder, env=self.variables)

    def services(self):
        return json.loads(self("--profile", "cluster", "config", "--format", "json"))["services"]

    def is_healthy(self, service):
        """One that has no health check counts as healthy."""
        return self("ps", "--format", "{{.State}} {{.Health}}", service) in [
            "running",
            "running healthy",
        ]

    def set(self, **settings):
        lines = [f"{name}='{value}'\n" for name, value in settings.items()]
        (self.folder / ".env").write_text("".join(lines))


def wait_for_health(url, ca):
    def is_healthy():
        with suppress(requests.RequestException):
            return requests.get(f"{url}/health", verify=ca, timeout=10).ok

    wait_until(f"{url} is healthy", is_healthy)
