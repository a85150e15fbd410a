"""The servers that tests start, on loopback."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from processes import free_port, free_ports, wait_until

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"), "debug", "pushbell")
# tests/build-released makes these.
RELEASED = [
    BINARY.parents[1] / "released" / it for it in (ROOT / "tests/released.txt").read_text().split()
]
# Neither Postgres nor PgBouncer will run as root.
USER = "nobody" if os.geteuid() == 0 else None
READY = "is ready"


def run_pushbell(folder, *arguments, launcher=(), env=None):
    command = [*launcher, BINARY, *arguments]
    return subprocess.run(
        command, cwd=folder, text=True, capture_output=True, timeout=60, check=False, env=env
    )


@contextmanager
def running(command, folder, ready, **options):
    """Runs a server until the block ends. It has started once its output holds `ready`."""
    with tempfile.NamedTemporaryFile("r") as log, open(log.name, "w") as output:
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output, **options)
        process.log = Path(log.name).read_text
        try:
            wait_until(ready, lambda: ready in process.log() or process.poll() is not None)
            assert ready in process.log(), process.log()
            yield process
        finally:
            process.kill()
            process.wait()


def complaints(log):
    """Warnings and errors, except of a wait for another node's lock: a busy machine causes that."""
    return re.findall(r"(?:WARN|ERROR)(?!.*another transaction has locked).*", log)


def start_cluster(stack, folder, *flags, roles=("connection", "endpoint")):
    """Returns a node for each role. Endpoint URLs lead to the last."""
    ports, nodes = free_ports(len(roles)), []
    for role, port in zip(roles, ports, strict=True):
        serve = [BINARY, "serve", "--role", role, "--listen", f"127.0.0.1:{port}", *flags]
        serve += ["--data-dir", role, "--public-url", f"http://127.0.0.1:{ports[-1]}"]
        node = stack.enter_context(running(serve, folder, READY))
        node.url, node.socket_url = f"http://127.0.0.1:{port}", f"ws://127.0.0.1:{port}/"
        nodes.append(node)
    return nodes


@contextmanager
def folder_for_user():
    with tempfile.TemporaryDirectory() as folder:
        give_away(folder)
        yield Path(folder)


def give_away(path):
    if USER:
        shutil.chown(path, USER)


def postgres_program(name):
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return Path(initdb).resolve().with_name(name)


def sql(url, statement):
    psql = [postgres_program("psql"), "--no-psqlrc", "-qAt", url, "-c", statement]
    return subprocess.check_output(psql, text=True, timeout=60).strip()


@contextmanager
def postgres_server(files=None, settings="", replica_of=None):
    """Yields its URL. `files` go into its data folder before it starts."""
    port = free_port()
    with folder_for_user() as folder:

        def run(program, *arguments):
            command = [postgres_program(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=USER, check=True, timeout=60)

        if replica_of:
            run("pg_basebackup", "-d", replica_of, "--write-recovery-conf", "--checkpoint", "fast")
        else:
            run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        for name, text in (files or {}).items():
            path = folder / "data" / name
            path.write_text(text)
            path.chmod(0o600)
            give_away(path)
        run("pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' {settings}")
        try:
            yield f"postgres://postgres@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")
