"""Measures Pushbell where work grows: full tables, crowds, TLS, two nodes, fan-outs and time."""

import argparse
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import fanout
from systems import (
    BINARIES,
    FAULTS,
    FULL_RATE,
    MEMORY,
    POSTGRES_URL,
    Report,
    System,
    isolate,
    note,
    read_report,
    retry_on_steal,
    sql,
    wait_until,
)

TLS = "--server wss://localhost:8443/ --ca pushbell-data/ca.pem"
MINUTE = 60


def summary(run: Report) -> str:
    faults = ", ".join(f"{run[fault]} {fault}" for fault in FAULTS)
    return (
        f"{run['delivered']:,} delivered at {run['delivered_per_second']:,.0f} a second,"
        f" {run['cpu_us_per_message']:.0f} µs each; {faults}"
    )


def steady(system: System, flags: str = "") -> str:
    """The median of three runs."""
    runs = [retry_on_steal(lambda: system.bench(f"{FULL_RATE} {flags}")) for _ in range(3)]
    faults = {fault: sum(run[fault] for run in runs) for fault in FAULTS}
    return summary(sorted(runs, key=lambda run: run["delivered_per_second"])[1] | faults)


def stored_megabytes(system: System) -> float:
    if system.database:
        return int(sql("SELECT pg_database_size('postgres')")) / 1e6
    return sum(file.stat().st_size for file in system.folder.glob("*/pushbell.db*")) / 1e6


def cpu_share(system: System) -> float:
    """The share of one core that Pushbell's process uses over a minute."""

    def ticks() -> int:
        fields = (
            Path(f"/proc/{system.processes[-1].pid}/stat").read_text().rsplit(")", 1)[1].split()
        )
        return int(fields[11]) + int(fields[12])

    before = ticks()
    time.sleep(MINUTE)
    return (ticks() - before) / os.sysconf("SC_CLK_TCK") / MINUTE


def full(system: System) -> None:
    system.pushbell()
    print("empty:", steady(system))
    system.stop_last()
    target = POSTGRES_URL if system.database else system.folder / "pushbell-data/pushbell.db"
    filling = fanout.timed(lambda: subprocess.check_call([BINARIES / "fill", target, "1000000"]))
    os.sync()
    system.pushbell()
    print(f"filled in {filling:.0f} s, to {stored_megabytes(system):.0f} MB")
    print("full:", steady(system))


def backlog(system: System) -> None:
    system.pushbell()
    for devices in (1_000, 15_000):
        run = system.bench(f"--backlog --devices {devices} --messages 150000 --duration 2m")
        print(f"{summary(run)}; back: {run['reconnection']}")


def tls(system: System) -> None:
    system.pushbell("--tls-listen", "127.0.0.1:8443")
    run = system.bench(f"{TLS} {MEMORY}", servers_only=True)
    print(run["memory"])
    print(steady(system, TLS))


def cluster(system: System) -> None:
    """Devices are on one node and senders on the other, so every message crosses nodes."""
    if system.database:
        system.pushbell("--role", "endpoint", port=8081)
        system.pushbell("--role", "connection", "--public-url", "http://127.0.0.1:8081")
        print(steady(system))


def group(system: System) -> None:
    system.pushbell()
    for members in (10_000, 100_000):
        print(f"{members:,} members in {fanout.group_seconds(members):.1f} s")


def app(system: System) -> None:
    system.pushbell("--apns-listen", f"127.0.0.1:{fanout.APNS_PORT}")
    installed = fanout.App(system, 100_000)
    print(f"100,000 binary frames in {installed.binary_seconds():.1f} s")
    print(f"a Parse push to 100,000 in {installed.broadcast_seconds():.1f} s")


def idle(system: System) -> None:
    system.pushbell()
    print(f"with no devices: {cpu_share(system):.2%} of a core")
    # `pushbell bench` keeps devices connected only while it sends, so it sends at the lowest rate.
    command = system.bench_command("--devices 15000 --senders 1 --rate 1 --duration 70s")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL):
        descriptors = Path(f"/proc/{system.processes[-1].pid}/fd")
        wait_until("all are connected", lambda: len(list(descriptors.iterdir())) > 15_000)
        time.sleep(1)
        print(f"with 15,000, and a message a second: {cpu_share(system):.2%} of a core")


def soak(system: System) -> None:
    system.pushbell()
    command = system.bench_command("--duration 10m --rate 2000")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as bench:
        for minute in range(1, 11):
            time.sleep(MINUTE)
            status = Path(f"/proc/{system.processes[-1].pid}/status").read_text()
            resident = int(status.split("VmRSS:")[1].split()[0]) * 1024 / 1e6
            print(
                f"minute {minute}: {resident:.1f} MB resident, {stored_megabytes(system):.0f} stored"
            )
        print(summary(read_report(bench.communicate()[0])))


CHECKS: dict[str, Callable[[System], None]] = {
    check.__name__: check for check in (full, backlog, tls, cluster, group, app, idle, soak)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", choices=["sqlite", "postgres"])
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    args = parser.parse_args()
    isolate()
    for name in args.checks:
        note(f"== {name} on {args.database}")
        with System() as system:
            if args.database == "postgres":
                system.postgres()
            CHECKS[name](system)


if __name__ == "__main__":
    main()
