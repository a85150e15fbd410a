"""A Postgres URL means to Pushbell what it means to psql."""

import os
import re
import socket
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import pytest

from certificates import make_certificate
from processes import free_port
from servers import postgres_server, run_pushbell, sql

RULES = """
local all all trust
hostssl all tls 127.0.0.1/32 trust
hostnossl all plain 127.0.0.1/32 trust
hostssl all holder 127.0.0.1/32 cert
host all secret 127.0.0.1/32 scram-sha-256
host all postgres 127.0.0.1/32 trust
"""


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Servers by the name that stands for their port in a URL, and a folder of certificates."""
    folder = tmp_path_factory.mktemp("urls")
    for authority in ["ca", "other"]:
        make_certificate(folder, authority)
    make_certificate(folder, "signed", signer="ca", names="DNS:localhost")
    make_certificate(folder, "holder", signer="ca")
    # As Postgres's manual makes it: marked as a CA, and named only by its common name.
    make_certificate(folder, "own", common_name="localhost")
    (folder / "pgpass").write_text("localhost:*:*:secret:p/@?+s\n")
    (folder / "pgpass").chmod(0o600)
    with ExitStack() as stack:

        def start(certificate=None, settings="-k /tmp"):
            files = {"pg_hba.conf": RULES, "ca.crt": (folder / "ca.crt").read_text()}
            for kind in ["crt", "key"] if certificate else []:
                files[f"server.{kind}"] = (folder / f"{certificate}.{kind}").read_text()
                settings += " -c ssl=on -c ssl_ca_file=ca.crt"
            url = stack.enter_context(postgres_server(files, settings))
            for role in ["tls", "plain", "holder", "secret"] if "read_only" not in settings else []:
                sql(url, f"CREATE ROLE {role} SUPERUSER LOGIN PASSWORD 'p/@?+s'")
            return urlsplit(url).port

        silent = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        ports = {"signed": start("signed"), "own": start("own"), "bare": start()}
        ports["readonly"] = start(settings="-c default_transaction_read_only=on")
        ports |= {"closed": free_port(), "silent": silent.getsockname()[1]}
        yield SimpleNamespace(folder=folder, ports=ports)


def attempt(world, url, **variables):
    """Returns what Pushbell and psql make of it."""
    url = "postgres://" + url.format(**world.ports)
    environment = {"PATH": os.environ["PATH"], "HOME": str(world.folder), **variables}
    # A command that writes, as the server does.
    ours = run_pushbell(world.folder, "recovery", "stop", "--database", url, env=environment)
    psql = ["psql", "--no-password", url, "-c", "SELECT"]
    options = {"cwd": world.folder, "env": environment, "capture_output": True, "timeout": 60}
    return ours, subprocess.run(psql, check=False, **options)


MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]
OPTIONAL = MODES[:3]


@pytest.mark.parametrize(
    ("server", "root", "working_modes"),
    [
        ("tls@localhost:{signed}", "ca.crt", MODES[1:]),
        ("tls@localhost:{signed}", "other.crt", []),
        ("tls@localhost:{signed}", "", ["allow", "prefer", "require"]),
        ("tls@127.0.0.1:{signed}", "ca.crt", MODES[1:-1]),
        ("tls@localhost:{own}", "own.crt", MODES[1:]),
        ("tls@127.0.0.1:{own}", "own.crt", MODES[1:-1]),
        ("tls@localhost:{own}", "ca.crt", []),
        ("plain@localhost:{signed}", "", OPTIONAL),
        ("postgres@localhost:{signed}", "other.crt", OPTIONAL),
        ("postgres@localhost:{bare}", "ca.crt", OPTIONAL),
        ("postgres@%2Ftmp:{bare}", "ca.crt", MODES),
    ],
)
def test_each_sslmode(world, server, root, working_modes):
    for mode in MODES:
        url = f"{server}/postgres?sslmode={mode}" + (root and f"&sslrootcert={root}")
        ours, psql = attempt(world, url)
        expected = mode in working_modes
        assert (ours.returncode == 0, psql.returncode == 0) == (expected,) * 2, (mode, ours.stderr)


HOLDER = "holder@localhost:{signed}/postgres?sslcert=holder.crt&sslkey=holder.key"
WRITABLE = "target_session_attrs=read-write"
PASSWORD = quote("p/@?+s", safe="")


@pytest.mark.parametrize(
    ("url", "variables", "fault"),
    [
        ("postgres@localhost:{closed},localhost:{bare}/postgres", {}, None),
        (f"postgres@localhost:{{readonly}},localhost:{{bare}}/postgres?{WRITABLE}", {}, None),
        (f"postgres@localhost:{{readonly}}/postgres?{WRITABLE}", {}, "is read-only"),
        ("postgres@localhost:{bare}/postgres?target_session_attrs=standby", {}, "read-write"),
        ("postgres@localhost:{silent},localhost:{bare}/postgres?connect_timeout=2", {}, None),
        ("postgres@localhost:{silent}/postgres?connect_timeout=2", {}, "within 2 seconds"),
        ("postgres@/postgres?host=localhost,localhost&port={closed},{bare}", {}, None),
        ("postgres@/postgres?host=/tmp&port={bare}", {}, None),
        ("/postgres?hostaddr=127.0.0.1&port={bare}&user=postgres", {}, None),
        (f"secret:{PASSWORD}@localhost:{{bare}}/postgres", {}, None),
        ("secret@localhost:{bare}/postgres?password=p/@%3F+s", {}, None),
        ("secret@localhost:{bare}/postgres", {"PGPASSFILE": "pgpass"}, None),
        ("secret:wrong@localhost:{bare}/postgres", {}, "password authentication failed"),
        (HOLDER + "&sslmode=require", {}, None),
        (HOLDER + "&sslmode=verify-full&sslrootcert=ca.crt", {}, None),
        ("postgres@localhost:{bare}/postgres", {"PGSSLMODE": "require"}, "TLS"),
        ("postgres@localhost:{bare}/postgres", {"PGREQUIRESSL": "1"}, "TLS"),
        ("postgres@localhost:{bare}/postgres?ssl=true", {}, "TLS"),
        ("postgres@localhost:{bare}/postgres", {"PGSSLCERT": "none.crt"}, None),
        ("tls@localhost:{signed}/postgres?channel_binding=require", {}, "channel_binding"),
        (
            "tls@localhost:{signed}/postgres?sslmode=verify-ca&sslrootcert=other.crt",
            {"SSL_CERT_FILE": "ca.crt"},
            "UnknownIssuer",
        ),
    ],
)
def test_hosts_and_logins(world, url, variables, fault):
    ours, psql = attempt(world, url, **variables)
    assert (ours.returncode == 0, psql.returncode == 0) == (not fault,) * 2, ours.stderr
    assert fault in ours.stderr if fault else ours.stderr == ""


@pytest.mark.parametrize(
    ("server", "query", "authority", "said"),
    [
        ("localhost", "sslrootcert=system", "ca.crt", ""),
        ("localhost", "sslrootcert=system", "other.crt", "UnknownIssuer"),
        ("127.0.0.1", "sslrootcert=system", "ca.crt", "not valid for name"),
        ("localhost", "sslrootcert=system&sslmode=require", "ca.crt", "needs sslmode=verify-full"),
        ("localhost", "sslmode=verify-full", "ca.crt", ""),
        ("127.0.0.1", "sslmode=verify-ca", "ca.crt", "not valid for name"),
        ("localhost", "sslmode=require&sslrootcert=lost.crt", "ca.crt", "cannot read sslrootcert"),
    ],
)
def test_the_systems_authorities_and_a_missing_file(world, server, query, authority, said):
    """Without psql, which knows `system` only from version 16 and differs on the last three."""
    ours, _ = attempt(world, f"tls@{server}:{{signed}}/postgres?{query}", SSL_CERT_FILE=authority)
    assert (ours.returncode == 0, said in ours.stderr) == (not said, True), ours.stderr


def test_a_fall_back_to_plaintext_is_reported(world):
    ours, _ = attempt(world, "postgres@localhost:{signed}/postgres?sslrootcert=other.crt")
    assert re.search("without TLS.*UnknownIssuer", ours.stderr)


def test_a_parameter_without_effect_is_named(world):
    ours, _ = attempt(world, "postgres@localhost:{bare}/postgres?keepalives_idle=30")
    assert ours.returncode == 0
    assert '"keepalives_idle" has no effect' in ours.stderr
