"""A cluster behind PgBouncer, and on Postgres over TLS."""

import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from certificates import make_certificate
from processes import free_port
from servers import (
    BINARY,
    USER,
    complaints,
    folder_for_user,
    postgres_server,
    run_pushbell,
    running,
    sql,
    start_cluster,
)


def assert_live_delivery(folder, server, *flags, count=1):
    """Sends to a device that is connected at the time."""
    listen = [BINARY, "listen", "--server", server, "--count", str(count), *flags]
    with running(listen, folder, "Listening") as device, ThreadPoolExecutor(8) as pool:
        texts = [f"message {number}" for number in range(count)]
        for sent in pool.map(
            lambda text: run_pushbell(folder, "send", "subscription.json", text, *flags), texts
        ):
            assert sent.returncode == 0, sent.stderr
        assert device.wait(timeout=50) == 0  # Before the rescan could find them.
        assert sorted(re.findall(r"message \d+", device.log())) == sorted(texts)


def assert_cluster_works(stack, folder, *database):
    nodes = start_cluster(stack, folder, *database)
    assert_live_delivery(folder, nodes[0].socket_url, count=50)
    assert run_pushbell(folder, "app", "create", "trains", *database).returncode == 0
    for node in nodes:
        assert not complaints(node.log())


def test_postgres_over_tls_is_verified(stack, tmp_path):
    make_certificate(tmp_path, "ca")
    make_certificate(tmp_path, "other")
    make_certificate(tmp_path, "server", signer="ca", names="IP:127.0.0.1")
    files = {name: (tmp_path / name).read_text() for name in ["server.crt", "server.key"]}
    files["pg_hba.conf"] = "hostssl all all 127.0.0.1/32 trust"
    url = stack.enter_context(postgres_server(files, "-c ssl=on")) + "?sslmode=verify-full"

    untrusted = run_pushbell(tmp_path, "app", "list", "--database", f"{url}&sslrootcert=other.crt")
    assert "UnknownIssuer" in untrusted.stderr
    assert_cluster_works(stack, tmp_path, "--database", f"{url}&sslrootcert=ca.crt")


@pytest.fixture(params=[0, 1], ids=["last used first", "round robin"])
def pooled(request, stack, postgres):
    port, folder = free_port(), stack.enter_context(folder_for_user())
    # Few connections, each wiped after every transaction, so nothing can lean on a session.
    (folder / "pgbouncer.ini").write_text(f"""
[databases]
postgres = host=127.0.0.1 port={urlsplit(postgres).port} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 2
server_reset_query_always = 1
server_round_robin = {request.param}
""")
    pgbouncer = ["/usr/sbin/pgbouncer", "pgbouncer.ini"]
    stack.enter_context(running(pgbouncer, folder, "process up", user=USER))
    return f"postgres://postgres@127.0.0.1:{port}/postgres"


def test_pgbouncer_in_transaction_mode(stack, tmp_path, postgres, pooled):
    assert_cluster_works(stack, tmp_path, "--database", pooled, "--database-direct", postgres)


def test_pgbouncer_alone_is_refused_before_anything_is_changed(tmp_path, postgres, pooled):
    # So that it has both of its connections open.
    with ThreadPoolExecutor() as pool:
        list(pool.map(sql, [pooled] * 2, ["SELECT pg_sleep(0.5)"] * 2))

    refused = run_pushbell(tmp_path, "serve", "--listen", "127.0.0.1:0", "--database", pooled)

    assert (refused.returncode, "--database-direct" in refused.stderr) == (1, True)
    assert sql(postgres, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'") == "0"
