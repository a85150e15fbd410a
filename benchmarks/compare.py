"""Puts the same loads on Pushbell, the bare relay and autopush-rs, and prints a table."""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import chart
from systems import FAULTS, FULL_RATE, MEMORY, Report, System, isolate, note, retry_on_steal

AUTOPUSH = ["autopush-rs, Redis", "autopush-rs, Postgres"]
PUSHBELL = ["Pushbell, SQLite", "Pushbell, Postgres"]
RELAY = "bare relay"

FEW_DEVICES = "--duration 5s --devices 1000"
NEW_TOKENS = f"{FEW_DEVICES} --new-tokens"
LOW_RATE = f"{FEW_DEVICES} --rate 500 --senders 8"


@dataclass
class Figure:
    name: str
    load: str
    read: Callable[[Report], float]
    digits: int = 0
    best: Callable[[list[float]], float] = min


FIGURES = [
    Figure(
        "Messages delivered a second, with 15,000 devices",
        FULL_RATE,
        lambda run: run["delivered_per_second"],
        best=max,
    ),
    Figure(
        "CPU per message with 15,000 devices, µs", FULL_RATE, lambda run: run["cpu_us_per_message"]
    ),
    Figure(
        "CPU per message with 1,000 devices, µs", FEW_DEVICES, lambda run: run["cpu_us_per_message"]
    ),
    Figure(
        "CPU per message with 1,000 devices and a new VAPID token for each message, µs",
        NEW_TOKENS,
        lambda run: run["cpu_us_per_message"],
    ),
    Figure(
        "Median latency at 500 messages a second, ms",
        LOW_RATE,
        lambda run: run["delivery_ms"]["p50"],
        2,
    ),
    Figure(
        "99th percentile of latency at 500 messages a second, ms",
        LOW_RATE,
        lambda run: run["delivery_ms"]["p99"],
        1,
    ),
    Figure(
        "Memory per idle connection, kB",
        MEMORY,
        lambda run: run["memory"]["bytes_per_idle_device"] / 1000,
        1,
    ),
    Figure(
        "Memory per connection after a 4 kB message, kB",
        MEMORY,
        lambda run: run["memory"]["bytes_per_device_afterwards"] / 1000,
        1,
    ),
]
# A panel has room only for a short title.
CHARTED = {
    "Delivered a second": FIGURES[0],
    "CPU per message, µs": FIGURES[1],
    "Median latency at 500 a second, ms": FIGURES[4],
    "Memory per idle connection, kB": FIGURES[6],
}


def measure(name: str, load: str, checkout: Path) -> Report:
    """Each load gets new processes and an empty database."""
    with System() as system:
        if name.endswith("Postgres"):
            system.postgres()
        if name in AUTOPUSH:
            system.autopush(checkout)
        elif name in PUSHBELL:
            system.pushbell()
        else:
            system.relay()
        # A run against autopush uses up this time as it cleans up.
        return system.bench(f"{load} --patience 10s", servers_only=load == MEMORY)


def row(figure: Figure, medians: dict[str, float]) -> str:
    rivals = [medians[name] for name in AUTOPUSH if name in medians]
    cells = [figure.name]
    for name, value in medians.items():
        ratio = f" ({chart.ratio(value, figure.best(rivals))})" if rivals else ""
        cells.append(f"{value:,.{figure.digits}f}" + (ratio if name in PUSHBELL else ""))
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--autopush", type=Path, help="a checkout with its release binaries built")
    parser.add_argument("--rounds", type=int, default=3, help="a time is their median")
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    parser.add_argument("--without", choices=AUTOPUSH + PUSHBELL, help="leave this system out")
    args = parser.parse_args()
    isolate()
    checkout = Path(args.autopush or "").resolve()
    names = (AUTOPUSH if args.autopush else []) + PUSHBELL + [RELAY]
    names = [name for name in names if name != args.without]

    runs: dict[tuple[str, str], list[Report]] = {}
    # Interleaved, so that a slow minute on the machine affects every system.
    for load in (FULL_RATE, FEW_DEVICES, NEW_TOKENS, LOW_RATE) * args.rounds + (MEMORY,):
        for name in names:
            run = retry_on_steal(partial(measure, name, load, checkout))
            runs.setdefault((name, load), []).append(run)
            note(f"{name}, {load}: {run}")

    def medians(figure: Figure) -> dict[str, float]:
        return {
            name: statistics.median(map(figure.read, runs[name, figure.load])) for name in names
        }

    print(f"| | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for figure in FIGURES:
        print(row(figure, medians(figure)))
    for fault in FAULTS:
        of_each = ([run for key in runs if key[0] == name for run in runs[key]] for name in names)
        counts = (f"{sum(run[fault] for run in all_runs):,}" for all_runs in of_each)
        print(f"| {fault.capitalize()} | {' | '.join(counts)} |")
    if args.chart:
        panels = [
            chart.Panel(title, medians(figure), figure.digits) for title, figure in CHARTED.items()
        ]
        args.chart.write_text(chart.draw(panels, highlighted=PUSHBELL))


if __name__ == "__main__":
    main()
