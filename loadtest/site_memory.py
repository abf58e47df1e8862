"""Checks that serving files takes bounded memory, however many files there are and however slow the clients."""

import contextlib
import http.client
import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import sites
from scenarios import Contender
from servers import Server
from traffic import Load

FILES, DOWNLOADS = 100_000, 1000
MOST_GROWTH = 150_000_000

Serving = Callable[[Contender], AbstractContextManager[Server]]


def many_files(serving: Serving) -> int:
    files, asks = sites.blog(FILES, sites.SMALL, per_folder=1000)
    with serving(Contender("rerail", sites.by_rerail(files), asks)) as server:
        before = server.resident_bytes()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=10)) as client:
            for ask in asks:
                client.request("GET", ask.target)
                if len(client.getresponse().read()) != sites.SMALL:
                    raise RuntimeError(f"{ask.target} was not served")
        return server.resident_bytes() - before


def slow_downloads(serving: Serving) -> int:
    files, asks = sites.blog(4, 16 * sites.LARGE)
    with serving(Contender("rerail", sites.by_rerail(files), asks)) as server, contextlib.ExitStack() as stack:
        before = server.resident_bytes()
        for number in range(DOWNLOADS):
            client = stack.enter_context(socket.socket())
            # Small segments and a small window keep the kernel's own buffers small too.
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
            client.settimeout(10)
            client.connect(("127.0.0.1", server.port))
            client.sendall(Load().head(asks[number % len(asks)]).encode())
            if not client.recv(4096).startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"download {number} failed")
        return server.resident_bytes() - before


def measure(serving: Serving) -> Iterator[tuple[str, int]]:
    """Each kind of work, and the bytes by which it made the process grow."""
    for name, work in (
        (f"{FILES:,} files, each read once", many_files),
        (f"{DOWNLOADS:,} stalled downloads", slow_downloads),
    ):
        growth = work(serving)
        yield name, growth
        if growth > MOST_GROWTH:
            raise RuntimeError(f"{name} took over {MOST_GROWTH:,} bytes")
