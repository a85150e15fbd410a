"""Compares the throughput of Pushbell binaries on a machine whose speed varies.

Each server has a generator of its own, and the generators run in short turns. So all servers meet
the same noise. Each share is of the first binary's throughput.
"""

import argparse
import re
import signal
import statistics
import subprocess
import time
from pathlib import Path
from urllib.request import urlopen

from systems import POSTGRES_URL, System, isolate, sql, wait_until

TURN = 0.3
# The requests that are under way at the end of a turn finish in this time.
PAUSE = 0.05
WARM_UP_MESSAGES = 10_000


class LoadedServer:
    """A server with its own database, and a generator that is stopped between turns."""

    def __init__(self, system: System, number: int, binary: Path, generator: Path) -> None:
        port, self.admin = 8080 + number, f"127.0.0.1:{9080 + number}"
        name = f"turns_{number}"
        flags = ["--listen", f"127.0.0.1:{port}", "--admin-listen", self.admin, "--data-dir", name]
        if system.database:
            sql(f"CREATE DATABASE {name}")
            flags += ["--database", POSTGRES_URL.removesuffix("postgres") + name]
        system.start([binary, "serve", *flags], port)
        log = system.folder / f"{port}.log"
        wait_until("Pushbell is ready", lambda: "subscription.json" in log.read_text())

        load = ["bench", "--server", f"ws://127.0.0.1:{port}/", "--duration", "1h"]
        self.generator = system.enter_context(subprocess.Popen([generator, *load]))
        system.callback(self.generator.kill)
        wait_until("it has warmed up", lambda: self.stored() > WARM_UP_MESSAGES)
        self.generator.send_signal(signal.SIGSTOP)

    def stored(self) -> float:
        with urlopen(f"http://{self.admin}/metrics") as response:
            metrics = response.read().decode()
        [count] = re.findall(r"^pushbell_messages_stored_total (\S+)", metrics, re.MULTILINE)
        return float(count)

    def take_turn(self) -> float:
        """Returns the messages stored a second."""
        before, start = self.stored(), time.monotonic()
        self.generator.send_signal(signal.SIGCONT)
        time.sleep(TURN)
        self.generator.send_signal(signal.SIGSTOP)
        duration = time.monotonic() - start
        time.sleep(PAUSE)
        return (self.stored() - before) / duration


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", choices=["sqlite", "postgres"])
    parser.add_argument("binaries", nargs="+", type=lambda path: Path(path).resolve())
    parser.add_argument("--turns", type=int, default=100)
    args = parser.parse_args()
    isolate()

    with System() as system:
        if args.database == "postgres":
            system.postgres()
        servers = [
            LoadedServer(system, number, binary, generator=args.binaries[0])
            for number, binary in enumerate(args.binaries)
        ]
        rates: dict[LoadedServer, list[float]] = {server: [] for server in servers}
        for turn in range(args.turns):
            for server in servers if turn % 2 else reversed(servers):
                rates[server].append(server.take_turn())

    first = rates[servers[0]]
    base = statistics.mean(first)
    for binary, own in zip(args.binaries, rates.values(), strict=True):
        differences = [rate - other for rate, other in zip(own, first, strict=True)]
        mean, error = statistics.mean(own), statistics.stdev(differences) / len(own) ** 0.5
        print(f"{mean:6.0f} a second  {mean / base:6.1%} ± {error / base:.1%}  {binary}")


if __name__ == "__main__":
    main()
