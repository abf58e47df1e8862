"""The soak's upstream. A request's path, /out/TOKEN/SIZE/MANNER, says what to answer and how badly."""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import AsyncIterator

GOOD_MANNERS = ["length", "chunks", "close", "drip", "stray"]
BAD_MANNERS = ["cut", "hang-up", "silence"]


def content(token: str, size: int) -> bytes:
    """Bytes that belong to this token alone. The period is prime, so a lost or repeated buffer shows."""
    return (hashlib.shake_128(token.encode()).digest(251) * (size // 251 + 1))[:size]


def chunked(body: bytes) -> bytes:
    pieces = [body[at : at + 9001] for at in range(0, len(body), 9001)]
    return b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in [*pieces, b""])


async def read_head(reader: asyncio.StreamReader) -> tuple[str, dict[str, str]]:
    """A response's status or a request's target, and the fields."""
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    return first.split(" ")[1], {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}


async def body_pieces(reader: asyncio.StreamReader, fields: dict[str, str]) -> AsyncIterator[bytes]:
    if "transfer-encoding" in fields:
        while size := int(await reader.readuntil(b"\r\n"), 16):
            yield (await reader.readexactly(size + 2))[:size]
        await reader.readexactly(2)
        return
    for left in range(int(fields.get("content-length", 0)), 0, -65536):
        yield await reader.readexactly(min(left, 65536))


class Origin:
    def __init__(self, port: int) -> None:
        self.port = port
        self.died_at = 0.0
        self.faults: list[str] = []
        self.logged_in: dict[asyncio.StreamWriter, str] = {}
        self.open: set[asyncio.StreamWriter] = set()

    async def start(self) -> None:
        self.server = await asyncio.start_server(self.serve, "127.0.0.1", self.port)

    def die(self) -> None:
        self.died_at = time.monotonic()
        self.server.close()
        for writer in self.open:
            writer.transport.abort()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.open.add(writer)
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while await self.answer(reader, writer):
                await writer.drain()
        writer.close()
        self.open.discard(writer)
        self.logged_in.pop(writer, None)

    async def answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Returns whether the connection goes on."""
        target, fields = await read_head(reader)
        _, _, token, size, manner = target.split("/")
        upload = b"".join([piece async for piece in body_pieces(reader, fields)])
        if upload != content(f"{token} up", int(fields.get("x-upload", 0))):
            self.faults.append(f"{target}: a wrong upload")
        if writer in self.logged_in and self.logged_in[writer] != fields.get("x-client"):
            self.faults.append(f"{target}: it came on another client's logged-in connection")
        if "authorization" in fields:
            self.logged_in[writer] = fields["x-client"]
        body, start = content(token, int(size)), f"HTTP/1.1 200 OK\r\nX-Token: {token}\r\n".encode()
        whole = start + b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
        match manner:
            case "length":
                writer.write(whole)
            case "chunks":
                writer.write(start + b"Transfer-Encoding: chunked\r\n\r\n" + chunked(body))
            case "close":
                writer.write(start + b"Connection: close\r\n\r\n" + body)
            case "drip":
                for piece in (whole[:20], whole[20 : len(whole) // 2], whole[len(whole) // 2 :]):
                    await asyncio.sleep(0.1)
                    writer.write(piece)
            case "stray":
                # Only with a small body: stray bytes that arrive after the connection's reuse fool any proxy.
                writer.write(whole + (b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n" if len(whole) < 1000 else b""))
            case "cut":
                writer.write(whole[:-1])
            case "silence":
                await reader.read()
            case "tunnel":
                writer.write(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
                while piece := await reader.read(65536):
                    writer.write(piece)
                    await writer.drain()
        return manner in ("length", "chunks", "drip", "stray")
