"""Starts each system under test with its default settings, and stops it again."""

import base64
import glob
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

BINARIES = Path(os.environ.get("BINARIES", Path(__file__).parent.parent / "target/dist"))
POSTGRES_URL = "postgres://postgres@127.0.0.1:5432/postgres"
# Postgres refuses to run as root.
NOBODY = 65534

Report = dict[str, Any]
FULL_RATE = "--devices 15000 --duration 8s"
MEMORY = "--devices 15000 --messages 15000 --size 4096 --duration 1m"
FAULTS = ("lost", "repeated", "garbled", "failed", "disconnections")


def isolate() -> None:
    """Restarts the script in a loopback-only namespace, since autopush binds every address."""
    if os.environ.get("ISOLATED"):
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return
    as_user = [] if os.geteuid() == 0 else ["--map-current-user", "--keep-caps"]
    command = ["unshare", "--net", *as_user, sys.executable, *sys.argv]
    os.execvpe(command[0], command, os.environ | {"ISOLATED": "1"})


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.05)


class System(ExitStack):
    """A server's processes and their folder. The network is private, so ports are fixed."""

    def __init__(self) -> None:
        super().__init__()
        # Not /tmp, which may be in memory, where a sync costs nothing.
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        self.folder.chmod(0o755)
        self.processes: list[subprocess.Popen[bytes]] = []
        self.callback(self.stop_all)
        self.database: list[str] = []

    def start(
        self,
        command: Sequence[str | Path],
        port: int,
        env: Mapping[str, str] | None = None,
        user: int | None = None,
    ) -> None:
        log = self.folder / f"{port}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, cwd=self.folder, env=env or {}, user=user, stdout=output, stderr=output
            )
        self.processes.append(process)

        def listens() -> bool:
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} has ended: {log.read_text()}")
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        wait_until(f"{command[0]} listens", listens)

    def stop_last(self) -> None:
        process = self.processes.pop()
        is_postgres = "bin/postgres" in str(process.args)
        # On SIGTERM, Postgres would wait for its clients. A background job ignores SIGINT.
        process.send_signal(signal.SIGINT if is_postgres else signal.SIGTERM)
        if "autoconnect" in str(process.args):
            # It would take 30 seconds to stop.
            process.kill()
        try:
            process.wait(60)
        finally:
            process.kill()

    def stop_all(self) -> None:
        while self.processes:
            self.stop_last()

    def postgres(self) -> None:
        data, user = self.folder / "postgres", NOBODY if os.geteuid() == 0 else None
        data.mkdir(0o700)
        if user:
            os.chown(data, user, user)
        initdb = [postgres_program("initdb"), "-U", "postgres", "-A", "trust", "-E", "UTF8", "."]
        subprocess.run(
            initdb, cwd=data, user=user, env={"LC_ALL": "C"}, check=True, capture_output=True
        )
        self.start([postgres_program("postgres"), "-D", data, "-k", ""], 5432, user=user)
        ready = [postgres_program("pg_isready"), "-qd", POSTGRES_URL]
        wait_until("Postgres is ready", lambda: subprocess.call(ready) == 0)
        self.database = ["--database", POSTGRES_URL]

    def pushbell(self, *flags: str, port: int = 8080) -> None:
        own = ["--listen", f"127.0.0.1:{port}", *self.database, *flags]
        self.start([BINARIES / "pushbell", "serve", *own], port)
        log = self.folder / f"{port}.log"
        wait_until("Pushbell is ready", lambda: "subscription.json" in log.read_text())

    def relay(self) -> None:
        self.start([BINARIES / "relay"], 8080)

    def autopush(self, checkout: Path, overrides: Mapping[str, str] | None = None) -> None:
        """On Postgres if that has been started, and otherwise on Redis."""
        if self.database:
            store = POSTGRES_URL
            for migration in sorted(checkout.glob("migrations/*.sql")):
                sql(migration.read_text())
        else:
            store = "redis://127.0.0.1"
            self.start([shutil.which("redis-server") or "redis-server"], 6379)
        key = f"[{base64.urlsafe_b64encode(os.urandom(32)).decode()}]"
        settings = {
            "AUTOCONNECT__DB_DSN": store,
            "AUTOCONNECT__CRYPTO_KEY": key,
            "AUTOCONNECT__ENDPOINT_HOSTNAME": "127.0.0.1",
            "AUTOCONNECT__ROUTER_HOSTNAME": "127.0.0.1",
            "AUTOEND__DB_DSN": store,
            "AUTOEND__CRYPTO_KEYS": key,
            "AUTOEND__AUTH_KEYS": key,
            "AUTOEND__PORT": "8082",
            "AUTOEND__ENDPOINT_URL": "http://127.0.0.1:8082",
            **(overrides or {}),
        }
        self.start([checkout / "target/release/autoconnect"], 8080, settings)
        self.start([checkout / "target/release/autoendpoint"], 8082, settings)

    def bench_command(self, flags: str, servers_only: bool = False) -> list[str | Path]:
        """`servers_only` omits the database, whose caches would inflate memory per connection."""
        watched = [one for one in self.processes if not (servers_only and is_database(one))]
        pids = ",".join(str(process.pid) for process in watched)
        return [BINARIES / "pushbell", "bench", "--json", "--pid", pids, *flags.split()]

    def bench(self, flags: str, servers_only: bool = False) -> Report:
        """Losses do not raise: they are a result, and the report counts them."""
        run = subprocess.run(
            self.bench_command(flags, servers_only),
            cwd=self.folder,
            stdout=subprocess.PIPE,
            check=False,
        )
        return read_report(run.stdout)


def read_report(output: bytes) -> Report:
    if not output:
        raise RuntimeError("pushbell bench has failed")
    report: Report = json.loads(output)
    return report | {"failed": report["sent"] - report["accepted"]}


def is_database(process: subprocess.Popen[bytes]) -> bool:
    return Path(f"/proc/{process.pid}/comm").read_text().strip() in ("postgres", "redis-server")


def sql(text: str) -> str:
    psql = [postgres_program("psql"), "-qAt", "-v", "ON_ERROR_STOP=1", POSTGRES_URL]
    return subprocess.check_output(psql, input=text, text=True).strip()


def postgres_program(name: str) -> str:
    """Debian keeps Postgres's programs off the PATH, in a folder per version."""
    found = sorted(glob.glob(f"/usr/lib/postgresql/*/bin/{name}"))
    return found[-1] if found else shutil.which(name) or name


def retry_on_steal(measure: Callable[[], Report]) -> Report:
    """Measures again, a few times, if a hypervisor gave over 2% of the time to other guests."""
    attempts_allowed = int(os.environ.get("ATTEMPTS", "3"))
    attempts: list[Report] = []
    while len(attempts) < attempts_allowed and all(
        attempt["stolen"] > 0.02 for attempt in attempts
    ):
        before = cpu_ticks()
        report = measure()
        spent = [after - earlier for after, earlier in zip(cpu_ticks(), before, strict=True)]
        attempts.append(report | {"stolen": round(spent[-1] / sum(spent), 3)})
    # Faults are summed over all attempts, so that discarding one hides none.
    faults = {name: sum(attempt[name] for attempt in attempts) for name in FAULTS}
    return min(attempts, key=lambda attempt: attempt["stolen"]) | faults


def cpu_ticks() -> list[int]:
    """The machine's CPU times from `user` to `steal`, in the order of proc_stat(5)."""
    return [int(ticks) for ticks in Path("/proc/stat").read_text().split()[1:9]]


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
