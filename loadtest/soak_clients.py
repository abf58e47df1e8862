"""The soak's clients. Each request has a token of its own, from which its response can be foretold."""

import asyncio
import contextlib
import itertools
import random
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import DEVNULL, PIPE

from servers import tool
from soak_origin import BAD_MANNERS, GOOD_MANNERS, Origin, body_pieces, chunked, content, read_head

SIZES, SIZE_WEIGHTS = [1, 700, 5_000, 50_000, 300_000, 3_000_000], [20, 40, 20, 10, 4, 0.4]
TOKENS = (f"t{number}" for number in itertools.count())
Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass
class Ask:
    manner: str
    token: str = field(default_factory=lambda: next(TOKENS))
    size: int = field(default_factory=lambda: random.choices(SIZES, SIZE_WEIGHTS)[0])
    began: float = field(default_factory=time.monotonic)

    def path(self) -> str:
        return f"/in/{self.token}/{self.size}/{self.manner}"

    def wire(self, more_fields: str = "") -> bytes:
        head = f"{self.path()} HTTP/1.1\r\nHost: localhost\r\n{more_fields}"
        if random.random() < 0.8:
            return f"GET {head}\r\n".encode()
        body = content(f"{self.token} up", random.choices(SIZES, SIZE_WEIGHTS)[0])
        head = f"POST {head}X-Upload: {len(body)}\r\n"
        if random.random() < 0.5:
            return f"{head}Transfer-Encoding: chunked\r\n\r\n".encode() + chunked(body)
        return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def any_ask() -> Ask:
    return Ask(random.choices(GOOD_MANNERS + BAD_MANNERS, [60, 25, 4, 2, 4, 1, 1, 0.1])[0])


@dataclass
class Clients:
    port: int
    tls_port: int
    folder: Path
    mortal: Origin
    counts: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.tls = ssl.create_default_context(cafile=self.folder / "certificate.pem")

    @contextlib.asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        port, tls = (self.tls_port, self.tls) if random.random() < 0.3 else (self.port, None)
        name = "localhost" if tls else None
        reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=tls, server_hostname=name)
        try:
            yield reader, writer
        finally:
            writer.transport.abort()

    def judge(self, ask: Ask, status: str, body: bytes, is_whole: bool) -> None:
        """An upstream's failure excuses an error or a visible cut. Nothing excuses a wrong byte."""
        expected, met_death = content(ask.token, ask.size), self.mortal.died_at > ask.began - 1
        # A body that ends with its connection cannot show that the upstream died.
        may_be_short = not is_whole or (met_death and ask.manner == "close")
        if status == "200" and is_whole and body == expected:
            self.counts["right"] += 1
        elif (ask.manner in BAD_MANNERS or met_death) and (
            status in ("", "502", "504") or (status == "200" and may_be_short and expected.startswith(body))
        ):
            self.counts["failed with the upstream"] += 1
        else:
            took = time.monotonic() - ask.began
            self.faults.append(f"{ask.path()}: status {status!r}, {len(body)} bytes, whole: {is_whole}, {took:.1f} s")

    async def receive(self, reader: asyncio.StreamReader, ask: Ask, pause: float = 0) -> bool:
        """Returns whether the connection can be used again."""
        status, fields, body, is_whole = "", dict[str, str](), bytearray(), False
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            status, fields = await read_head(reader)
            async for piece in body_pieces(reader, fields):
                body += piece
                await asyncio.sleep(pause)
            is_whole = True
        if status == "200" and fields.get("x-token") != ask.token:
            self.faults.append(f"{ask.path()}: got the head for {fields.get('x-token')}")
        self.judge(ask, status, bytes(body), is_whole)
        return is_whole and fields.get("connection") != "close"

    async def ordinary(self) -> None:
        async with self.connection() as (reader, writer):
            for _ in range(random.randrange(1, 60)):
                asks = [any_ask() for _ in range(random.choice([1, 1, 1, 3]))]
                writer.write(b"".join(ask.wire() for ask in asks))
                for ask in asks:
                    if not await self.receive(reader, ask):
                        return
                await asyncio.sleep(0.08)

    async def slow(self) -> None:
        async with self.connection() as (reader, writer):
            ask = Ask("length", size=random.choice(SIZES))
            wire = ask.wire()
            for piece in (wire[:9], wire[9:-1], wire[-1:]):
                await asyncio.sleep(0.3)
                writer.write(piece)
            await self.receive(reader, ask, pause=0.03)

    async def late(self) -> None:
        """Bytes that follow a connection's last request must not cost its response."""
        async with self.connection() as (reader, writer):
            ask = Ask("length", size=random.choice(SIZES))
            writer.write(ask.wire("Connection: close\r\n"))
            await asyncio.sleep(random.choice([0.001, 0.05, 0.3]))
            writer.write(b"\r\n")
            await self.receive(reader, ask, pause=0.01)
        self.counts["with late bytes"] += 1

    async def logged_in(self) -> None:
        """Logs its connection in. The upstream notes any other client's request that it then gets there."""
        async with self.connection() as (reader, writer):
            own_field = f"X-Client: {next(TOKENS)}\r\n"
            for login in ("Authorization: NTLM bG9naW4=\r\n", "", ""):
                ask = Ask("length")
                writer.write(ask.wire(own_field + login))
                if not await self.receive(reader, ask):
                    return
                await asyncio.sleep(0.1)
        self.counts["logins"] += 1

    async def vanishing(self) -> None:
        async with self.connection() as (_, writer):
            wire = Ask(random.choice(GOOD_MANNERS), size=random.choice(SIZES)).wire()
            writer.write(wire[: random.choice([len(wire), random.randrange(len(wire))])])
            # The longest wait outlasts the proxy's timeouts.
            await asyncio.sleep(random.choices([0, 0.01, 0.15, 7], [8, 8, 8, 1])[0])
        self.counts["vanished"] += 1

    async def tunnel(self) -> None:
        async with self.connection() as (reader, writer):
            ask, echoed = Ask("tunnel"), b""
            upgrade = "Host: localhost\r\nConnection: upgrade\r\nUpgrade: websocket"
            writer.write(f"GET {ask.path()} HTTP/1.1\r\n{upgrade}\r\n\r\n".encode())
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                if (await read_head(reader))[0] == "101":
                    writer.write(content(ask.token, ask.size))
                    echoed = await reader.readexactly(ask.size)
            self.judge(ask, "200" if echoed else "", echoed, is_whole=True)

    async def http2(self) -> None:
        """Streams side by side on one connection. One time in four, the client leaves with some still open."""
        asks, leaves = [Ask(random.choice(GOOD_MANNERS)) for _ in range(16)], random.random() < 0.25
        command = [tool("curl"), "--silent", "--http2", "--parallel", "--noproxy", "*", "--cacert", "certificate.pem"]
        command += ["--max-time", "0.2" if leaves else "30", "--resolve", f"localhost:{self.tls_port}:127.0.0.1"]
        command += ["--write-out", "%{filename_effective} %{http_code} %{http_version} %{exitcode}\n"]
        for ask in asks:
            command += ["--output", ask.token, f"https://localhost:{self.tls_port}{ask.path()}"]
        curl = await asyncio.create_subprocess_exec(*command, cwd=self.folder, stdout=PIPE, stderr=DEVNULL)
        lines = (await curl.communicate())[0].decode().splitlines()
        results = {token: rest for token, *rest in map(str.split, lines)}
        for ask in asks:
            (status, version, error), path = results[ask.token], self.folder / ask.token
            body = path.read_bytes() if path.exists() else b""
            path.unlink(missing_ok=True)
            if leaves and error != "0":
                self.counts["vanished"] += 1
            else:
                self.counts["over HTTP/2"] += version == "2"
                self.judge(ask, status.lstrip("0"), body, is_whole=error == "0")
