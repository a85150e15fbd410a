"""Compares the throughput and CPU of Pushbell servers on a machine whose speed varies.

Each server has a generator of its own, and the generators run in short turns. So all servers meet
the same noise. Each share is of the first server's figure.
"""

import argparse
import re
import shlex
import signal
import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

from systems import POSTGRES_URL, System, isolate, sql, wait_until

TURN = 0.3
# The requests that are under way at the end of a turn finish in this time.
PAUSE = 0.05
WARM_UP_MESSAGES = 10_000


class Turn(NamedTuple):
    messages: float
    seconds: float
    cpu_seconds: float


class LoadedServer:
    """A server with its own database, and a generator that is stopped between turns."""

    def __init__(self, system: System, number: int, command: list[str], bench: list[str]) -> None:
        port, self.admin = 8080 + number, f"127.0.0.1:{9080 + number}"
        name = f"turns_{number}"
        flags = ["--listen", f"127.0.0.1:{port}", "--admin-listen", self.admin, "--data-dir", name]
        if system.database:
            sql(f"CREATE DATABASE {name}")
            flags += ["--database", POSTGRES_URL.removesuffix("postgres") + name]
        system.start([command[0], "serve", *command[1:], *flags], port)
        self.pids = [str(system.processes[-1].pid)]
        log = system.folder / f"{port}.log"
        wait_until("Pushbell is ready", lambda: "subscription.json" in log.read_text())

        load = ["--server", f"ws://127.0.0.1:{port}/", "--duration", "1h"]
        self.generator = system.enter_context(subprocess.Popen([*bench, *load]))
        system.callback(self.generator.kill)
        wait_until("it has warmed up", lambda: self.stored() > WARM_UP_MESSAGES)
        self.generator.send_signal(signal.SIGSTOP)
        if system.database:
            self.pids += sql(f"SELECT pid FROM pg_stat_activity WHERE datname = '{name}'").split()
        self.turns: list[Turn] = []
        self.cpu_by_pid: dict[str, float] = {}
        self.cpu_since_last_call()

    def cpu_since_last_call(self) -> float:
        """Of the server and its Postgres backends. The servers share Postgres's other processes."""
        before = sum(self.cpu_by_pid.values())
        for pid in self.pids:
            # An idle backend may have ended.
            with suppress(OSError):
                # The clock that clock_getcpuclockid(3) gives on Linux.
                self.cpu_by_pid[pid] = time.clock_gettime(~int(pid) << 3 | 2)
        return sum(self.cpu_by_pid.values()) - before

    def stored(self) -> float:
        with urlopen(f"http://{self.admin}/metrics") as response:
            metrics = response.read().decode()
        [count] = re.findall(r"^pushbell_messages_stored_total (\S+)", metrics, re.MULTILINE)
        return float(count)

    def take_turn(self) -> None:
        """A turn's CPU includes the background work since the last turn."""
        before, start = self.stored(), time.monotonic()
        self.generator.send_signal(signal.SIGCONT)
        time.sleep(TURN)
        self.generator.send_signal(signal.SIGSTOP)
        duration = time.monotonic() - start
        time.sleep(PAUSE)
        self.turns.append(Turn(self.stored() - before, duration, self.cpu_since_last_call()))


def compare(own: list[Turn], first: list[Turn], figure: Callable[[Turn], float]) -> str:
    """The standard error comes from the ratios of ten stretches of the run."""

    def over(turns: list[Turn]) -> float:
        return figure(Turn(*map(sum, zip(*turns, strict=True))))

    stretches = (slice(len(own) * n // 10, len(own) * (n + 1) // 10) for n in range(10))
    error = statistics.stdev(over(own[part]) / over(first[part]) for part in stretches) / 10**0.5
    return f"{over(own):8,.1f} {over(own) / over(first):6.1%} ± {error:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", choices=["sqlite", "postgres"])
    parser.add_argument("servers", nargs="+", help="a binary, and any flags for its `serve`")
    parser.add_argument("--devices", default="15000")
    parser.add_argument("--turns", type=int, default=100, help="10 or more")
    args = parser.parse_args()
    isolate()
    commands = [
        [str(Path(binary).resolve()), *flags] for binary, *flags in map(shlex.split, args.servers)
    ]
    bench = [commands[0][0], "bench", "--devices", args.devices]

    with System() as system:
        if args.database == "postgres":
            system.postgres()
        servers = [
            LoadedServer(system, number, command, bench) for number, command in enumerate(commands)
        ]
        for turn in range(args.turns):
            for server in servers if turn % 2 else reversed(servers):
                server.take_turn()

    first = servers[0].turns
    for name, server in zip(args.servers, servers, strict=True):
        rate = compare(server.turns, first, lambda turn: turn.messages / turn.seconds)
        cpu = compare(server.turns, first, lambda turn: 1e6 * turn.cpu_seconds / turn.messages)
        print(f"a second: {rate}   CPU µs each: {cpu}   {name}")


if __name__ == "__main__":
    main()
