"""Mixes ordinary load with slow, late and vanishing clients, logins, a dying upstream, reloads, TLS and HTTP/2.

It runs both drivers, and fails on a wrong or crossed response, a descriptor left open, or memory that goes on growing.
Everything is on loopback and paced, and it ends by itself.
"""

import argparse
import asyncio
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from servers import CORES, ROOT, Place, Server, free_port, running
from soak_clients import Clients
from soak_origin import Origin

WORKERS = 2
# Each worker keeps two spare pipes for splicing.
SPARE_PIPE_ENDS = WORKERS * 2 * 2
MIB = 1024 * 1024


def write_rules(place: Place) -> str:
    """Each version has patterns of its own, so that anything kept from an old one shows as growth."""
    filler = "".join(f"RewriteRule ^/{random.getrandbits(64)}/(\\d+)$ /$1 [R]\n" for _ in range(200))
    return place.write("site.conf", f"RewriteEngine On\n{filler}RewriteRule ^/in/(.*)$ /out/$1 [PT]\n")


def descriptors(server: Server) -> tuple[int, int]:
    """Pipe ends, and all others."""
    targets = [os.readlink(link) for link in Path(f"/proc/{server.pid}/fd").iterdir()]
    pipes = sum(target.startswith("pipe:") for target in targets)
    return pipes, len(targets) - pipes


async def soak(binary: Path, driver: str, folder: Path, seconds: float) -> list[str]:
    """Returns the faults."""
    steady, mortal, tls_port = Origin(free_port()), Origin(free_port()), free_port()
    await steady.start()
    await mortal.start()
    place = Place(folder, free_port(), steady.port, binary.parent)

    def launcher(place: Place) -> list[str]:
        both = place.certificate()
        flags = f"""serve --driver {driver} --workers {WORKERS} --no-pin --dialect apache --access-log /dev/null
            --listen 127.0.0.1:{place.port} --listen-tls 127.0.0.1:{tls_port}
            --upstream http://127.0.0.1:{steady.port} --upstream http://127.0.0.1:{mortal.port}
            --header-timeout 5s --idle-timeout 6s --upstream-timeout 5s"""
        return [str(binary), *flags.split(), "--rules", write_rules(place), "--cert", both, "--key", both]

    with running(launcher, place, CORES) as server:
        await asyncio.sleep(2)
        clients, resident = Clients(place.port, tls_port, folder, mortal), list[int]()
        before, end = descriptors(server), time.monotonic() + seconds

        async def reload() -> None:
            resident.append(server.resident_bytes())
            write_rules(place)
            os.kill(server.pid, signal.SIGHUP)
            clients.counts["reloads"] += 1

        async def kill_upstream() -> None:
            mortal.die()
            await asyncio.sleep(1)
            await mortal.start()
            clients.counts["upstream deaths"] += 1

        async def repeat(act: Callable[[], Awaitable[None]], pause: float) -> None:
            while time.monotonic() < end:
                try:
                    await asyncio.wait_for(act(), 60)
                except (OSError, ValueError) as error:
                    clients.faults.append(f"{act.__name__}: {error!r}")
                await asyncio.sleep(min(random.uniform(0, 2 * pause), end - time.monotonic()))

        acts = [(clients.ordinary, 0.1)] * 6 + [(clients.slow, 1), (clients.vanishing, 0.2)] * 2
        acts += [(clients.late, 0.5), (clients.logged_in, 0.5)]
        acts += [(clients.tunnel, 0.5), (clients.http2, 1.5), (reload, 2), (kill_upstream, 15)]
        await asyncio.gather(*(repeat(act, pause) for act, pause in acts))
        steady.die()
        mortal.die()
        await asyncio.sleep(8)
        after = descriptors(server)

    quarter = max(len(resident) // 4, 1)
    early, late = (statistics.median(part) / MIB for part in (resident[quarter : 2 * quarter], resident[-quarter:]))
    print(f"{driver}: {', '.join(f'{count} {what}' for what, count in clients.counts.most_common())}")
    print(f"{driver}: {before[1]} descriptors before and {after[1]} after, with {after[0] - before[0]} spare pipe ends")
    print(f"{driver}: {early:.1f} MiB resident in the second quarter and {late:.1f} MiB in the last")
    checks = {
        "descriptors were left open": after[1] > before[1] or after[0] > before[0] + SPARE_PIPE_ENDS,
        "memory grew": late > early * 1.1 + 2,
        "the proxy panicked": "panicked" in (folder / "log").read_text(),
        "no request went over HTTP/2": not clients.counts["over HTTP/2"],
    }
    faults = [what for what, failed in checks.items() if failed] + steady.faults + mortal.faults + clients.faults
    return [f"{driver}: {fault}" for fault in faults]


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=ROOT / "target/release/rerail")
    parser.add_argument("--seconds", type=float, default=600, help="how long the load lasts (default: 600)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runs = (soak(options.binary.resolve(), it, Path(folder, it), options.seconds) for it in ("io_uring", "epoll"))
        faults = [fault for found in await asyncio.gather(*runs) for fault in found]
    print(*faults[:50], f"{len(faults)} faults", sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
