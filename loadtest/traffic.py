"""Requests as a browser sends them, and the load generators that repeat them."""

import http.client
import json
import re
import socket
import ssl
import subprocess
import zlib
from dataclasses import dataclass
from pathlib import Path

from servers import OTHER_CORES, pinned, tool

BROWSER = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0 Safari/537.36",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Accept-Language": "en-GB,en;q=0.9",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Referer": "https://www.example.com/",
    "Cookie": "session=6f1c2d9ab37e4c58; theme=dark",
    "Sec-Fetch-Dest": "document",
    "Sec-Fetch-Mode": "navigate",
}
HEADER_OPTIONS = [word for name, value in BROWSER.items() for word in ("-H", f"{name}: {value}")]


@dataclass(frozen=True)
class Ask:
    target: str
    expected: str
    """The target that the origin must get, or how the Location of a redirect must end. Empty for a file."""
    host: str = "www.example.com"


@dataclass(frozen=True)
class Load:
    connections: int = 128
    seconds: int = 1
    saturates: bool = False
    """Whether `saturate` is both generator and origin. It takes only small plaintext exchanges."""
    tls: bool = False
    http2: bool = False
    closes: bool = False
    upload: int = 0
    download: int = 128
    rate: int = 0
    """Requests a second. 0 is as many as the machine can do."""

    def url(self, port: int, target: str = "/") -> str:
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{port}{target}"

    def method(self) -> str:
        return "POST" if self.upload else "GET"

    def headers(self, ask: Ask) -> dict[str, str]:
        closing = {"Connection": "close"} if self.closes else {}
        length = {"Content-Length": str(self.upload)} if self.upload else {}
        # Visitors differ, so rules must not get by on remembering what these two came to.
        visitor = zlib.crc32(ask.target.encode()) % 10_000
        own = {name: f"{BROWSER[name]}{visitor}" for name in ("User-Agent", "Referer")}
        return {"Host": ask.host, **BROWSER, **own, **closing, **length}

    def head(self, ask: Ask) -> str:
        fields = "".join(f"{name}: {value}\r\n" for name, value in self.headers(ask).items())
        return f"{self.method()} {ask.target} HTTP/1.1\r\n{fields}\r\n"


@dataclass(frozen=True)
class Burst:
    requests: int
    seconds: float
    p50: float
    p99: float


def verify(port: int, asks: list[Ask], load: Load) -> None:
    """Puts a spread of the requests to the server, and fails unless each answer is right."""
    for ask in asks[:: max(1, len(asks) // 100)]:
        connection = (
            http.client.HTTPSConnection("127.0.0.1", port, timeout=10, context=ssl._create_unverified_context())
            if load.tls
            else http.client.HTTPConnection("127.0.0.1", port, timeout=10)
        )
        connection.request(load.method(), ask.target, b"x" * load.upload or None, load.headers(ask))
        response = connection.getresponse()
        size, target, location = (
            len(response.read()),
            response.getheader("X-Target", ""),
            response.getheader("Location"),
        )
        connection.close()
        if not (location.endswith(ask.expected) if location else (target, size) == (ask.expected, load.download)):
            raise RuntimeError(f"{ask} got {response.status}, {size} bytes, target {target}, Location {location}")


def drive(port: int, asks: list[Ask], load: Load, folder: Path, origin_port: int) -> Burst:
    if load.saturates:
        return saturate(port, asks, load, folder / "requests", origin_port)
    return (oha if load.rate else h2load if load.http2 else wrk)(port, asks, load, folder / "requests")


def saturate(port: int, asks: list[Ask], load: Load, file: Path, origin_port: int) -> Burst:
    file.write_bytes("\0".join(map(load.head, asks)).encode())
    with socket.create_connection(("127.0.0.1", origin_port), timeout=load.seconds + 60) as generator:
        generator.sendall(f"DRIVE {port} {load.connections} {load.seconds * 1000} {file}\n".encode())
        requests, seconds, p50, p99, errors = map(float, generator.recv(4096).split())
    if errors or not requests:
        raise RuntimeError(f"{errors:.0f} of {requests:.0f} requests failed")
    return Burst(int(requests), seconds, p50, p99)


def generate(command: list[str], load: Load) -> str:
    pinned_command = pinned(OTHER_CORES, command)
    return subprocess.run(pinned_command, check=True, capture_output=True, text=True, timeout=load.seconds + 60).stdout


def wrk(port: int, asks: list[Ask], load: Load, file: Path) -> Burst:
    file.write_bytes("\0".join(map(load.head, asks)).encode())
    options = f"--threads 1 --connections {load.connections} --duration {load.seconds}s --timeout 10s".split()
    script = str(Path(__file__).with_name("requests.lua"))
    said = generate(
        [tool("wrk"), *options, "--script", script, load.url(port), "--", str(file), str(load.upload)], load
    )
    requests, duration, p50, p99, errors = map(float, said.rsplit("result", 1)[1].split())
    if errors or not requests:
        raise RuntimeError(f"requests failed:\n{said}")
    return Burst(int(requests), duration / 1e6, p50 / 1e6, p99 / 1e6)


def h2load(port: int, asks: list[Ask], load: Load, file: Path) -> Burst:
    """wrk has no HTTP/2. `connections` requests are in flight, eight to a connection."""
    file.write_text("".join(load.url(port, ask.target) + "\n" for ask in asks))
    log = file.with_name("times")
    log.unlink(missing_ok=True)
    options = f"-c {load.connections // 8} -m 8 -D {load.seconds} -i {file} --log-file {log}".split()
    said = generate([tool("h2load"), *options, *HEADER_OPTIONS], load)
    if "protocol: h2" not in said or not re.search(r" 0 failed, 0 errored.*\n.* 0 4xx, 0 5xx", said):
        raise RuntimeError(f"requests failed:\n{said}")
    times = sorted(int(line.split()[2]) / 1e6 for line in log.read_text().splitlines())
    return Burst(len(times), load.seconds, times[len(times) // 2], times[len(times) * 99 // 100])


def oha(port: int, asks: list[Ask], load: Load, file: Path) -> Burst:
    """Latency counts from when each request was due, so a stall cannot hide by slowing the generator."""
    file.write_text("".join(load.url(port, ask.target) + "\n" for ask in asks))
    options = f"-c {load.connections} -z {load.seconds}s -q {load.rate} --latency-correction -w --no-tui".split()
    command = [tool("oha"), *options, *HEADER_OPTIONS, "--output-format", "json", "--urls-from-file", str(file)]
    report = json.loads(generate(command, load))
    if report["errorDistribution"] or set(report["statusCodeDistribution"]) != {"200"}:
        raise RuntimeError(f"requests failed: {report['errorDistribution']} {report['statusCodeDistribution']}")
    times = report["latencyPercentiles"]
    return Burst(report["statusCodeDistribution"]["200"], report["summary"]["total"], times["p50"], times["p99"])
