"""Runs scenarios and prints a table for each.

On a shared machine absolute times drift. So the contenders take turns in short bursts, and the figure that holds is the
median, over the rounds, of the ratio of CPU per request. Requests a second measure the proxy only where the load
saturates it; under wrk they measure wrk.
"""

import argparse
import contextlib
import resource
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median, quantiles

import plot
import site_memory
from configs import fixture, saturate
from scenarios import SCENARIOS, Contender, Scenario, one_rewrite
from servers import OTHER_CORES, ROOT, MissingToolError, Place, Server, free_port, running, stolen_seconds
from traffic import Burst, Load, drive, verify

IDLE_CONNECTIONS = 9000
SPECIAL = {
    "latency": "Latency at a fixed rate, half of nginx's maximum",
    "idle": f"Memory for {IDLE_CONNECTIONS:,} idle keep-alive connections",
    "site_memory": "Memory for serving very many files, and very slow clients",
}


@dataclass
class Record:
    name: str
    bursts: list[Burst] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    """Seconds of CPU for a request, in each round."""
    resident_bytes: int = 0
    start_seconds: float = 0


@dataclass(frozen=True)
class Rig:
    folder: Path
    binaries: Path
    origin_port: int
    rounds: int
    baseline: Path | None = None
    """Another build, which runs each scenario's first contender too."""

    @contextlib.contextmanager
    def serving(self, contender: Contender) -> Iterator[Server]:
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        # Apache reads its files as another user.
        folder.chmod(0o755)
        place = Place(folder / "server", free_port(), self.origin_port, contender.binaries or self.binaries)
        with running(contender.launcher, place, contender.cores) as server:
            yield server
        # Access logs grow quickly.
        shutil.rmtree(folder)

    def measure(self, scenario: Scenario) -> list[Record]:
        with contextlib.ExitStack() as stack:
            rig = self
            if launcher := saturate if scenario.load.saturates else scenario.origin:
                origin = stack.enter_context(self.serving(Contender("origin", launcher, [], cores=OTHER_CORES)))
                rig = replace(self, origin_port=origin.port)
            entries = []
            contenders = list(scenario.contenders)
            if self.baseline:
                contenders.insert(1, replace(contenders[0], name="the baseline", binaries=self.baseline))
            for contender in contenders:
                load = replace(scenario.load, connections=contender.connections or scenario.load.connections)
                server = stack.enter_context(rig.serving(contender))
                if contender.is_verified:
                    verify(server.port, contender.asks, load)
                drive(server.port, contender.asks, load, self.folder, rig.origin_port)
                entries.append((contender, load, server, Record(contender.name, start_seconds=server.start_seconds)))
            for number in range(self.rounds):
                for contender, load, server, record in reversed(entries) if number % 2 else entries:
                    before = server.cpu_seconds()
                    burst = drive(server.port, contender.asks, load, self.folder, rig.origin_port)
                    record.costs.append((server.cpu_seconds() - before) / burst.requests)
                    record.bursts.append(burst)
                    record.resident_bytes = server.resident_bytes()
            return [record for *_, record in entries]

    def latency(self) -> list[Record]:
        contenders = one_rewrite()
        by_nginx = Scenario([each for each in contenders if each.name == "nginx"], Load())
        [peer] = replace(self, rounds=3, baseline=None).measure(by_nginx)
        rate = int(median(burst.requests / burst.seconds for burst in peer.bursts) / 2)
        return self.measure(Scenario(contenders, Load(rate=rate, seconds=2)))

    def idle(self) -> None:
        print_row("", "bytes of process memory for each")
        print_row("---", "---:")
        for contender in (each for each in one_rewrite() if each.name != "HAProxy"):
            with self.serving(contender) as server, contextlib.ExitStack() as stack:
                drive(server.port, contender.asks, Load(connections=4), self.folder, self.origin_port)
                before = server.resident_bytes()
                for number in range(IDLE_CONNECTIONS):
                    client = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=10))
                    client.sendall(Load().head(contender.asks[number % len(contender.asks)]).encode())
                    if not client.recv(4096).startswith(b"HTTP/1.1 200"):
                        raise RuntimeError(f"{contender.name} failed on connection {number}")
                print_row(contender.name, f"{(server.resident_bytes() - before) // IDLE_CONNECTIONS:,}")


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def middle_half(values: list[float]) -> str:
    low, _, high = quantiles(values) if len(values) > 1 else values * 3
    return f"{low:.2f} to {high:.2f}"


def print_table(records: list[Record]) -> None:
    print_row("", "requests/s", "p50, ms", "p99, ms", "CPU, µs", "CPU ratio", "middle half", "memory, MB", "start, s")
    print_row("---", *["---:"] * 8)
    for record in records:
        ratios = [own / first for own, first in zip(record.costs, records[0].costs, strict=True)]
        print_row(
            record.name,
            f"{median(burst.requests / burst.seconds for burst in record.bursts):,.0f}",
            f"{median(burst.p50 for burst in record.bursts) * 1e3:.2f}",
            f"{median(burst.p99 for burst in record.bursts) * 1e3:.2f}",
            f"{median(record.costs) * 1e6:,.1f}",
            f"{median(ratios):.2f}",
            middle_half(ratios),
            f"{record.resident_bytes / 1e6:.0f}",
            f"{record.start_seconds:.2f}",
        )


def scaling_plot(records: list[Record]) -> str:
    series: dict[str, list[tuple[int, float]]] = {}
    for record in records:
        name, count = record.name.split(", ")
        series.setdefault(name, []).append((int(count.replace(",", "")), median(record.costs) * 1e6))
    return plot.draw(series)


def run(name: str, rig: Rig, plot_file: Path | None) -> None:
    if name == "idle":
        rig.idle()
        return
    if name == "site_memory":
        print_row("", "growth of rerail's memory, MB")
        print_row("---", "---:")
        for work, growth in site_memory.measure(rig.serving):
            print_row(work, f"{growth / 1e6:.0f}")
        return
    began, stolen = time.monotonic(), stolen_seconds()
    records = rig.latency() if name == "latency" else rig.measure(SCENARIOS[name]())
    print_table(records)
    share = (stolen_seconds() - stolen) / (time.monotonic() - began)
    print(f"\nThe hypervisor took {share:.0%} of the time.", flush=True)
    if name == "scaling" and plot_file:
        plot_file.write_text(scaling_plot(records))


def main() -> int:
    titles = {name: scenario.__doc__ for name, scenario in SCENARIOS.items()} | SPECIAL
    listing = "scenarios:\n" + "\n".join(f"  {name:12} {title}" for name, title in titles.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="default: all, which takes about 20 minutes")
    parser.add_argument("--rounds", type=int, default=9, help="default: 9")
    parser.add_argument("--binaries", type=Path, help="a Cargo output folder to use, instead of building")
    parser.add_argument("--baseline", type=Path, help="a folder with another build of rerail, to compare with")
    parser.add_argument("--plot", type=Path, metavar="SVG", help="draw the scaling scenario")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(titles):
        parser.error(f"no scenario is called {', '.join(sorted(unknown))}")
    if not options.binaries:
        subprocess.run("cargo build --release --bin rerail --examples".split(), cwd=ROOT, check=True)
    binaries = (options.binaries or ROOT / "target/release").resolve()
    baseline = options.baseline and options.baseline.resolve()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    status = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        with running(fixture("origin"), Place(folder / "origin", free_port(), 0, binaries), OTHER_CORES) as origin:
            for scenario in options.scenarios or titles:
                print(f"\n### {titles[scenario]}\n", flush=True)
                try:
                    run(scenario, Rig(folder, binaries, origin.port, options.rounds, baseline), options.plot)
                except MissingToolError as missing:
                    print(f"Not run: {missing}", file=sys.stderr)
                    status = 1
    return status
