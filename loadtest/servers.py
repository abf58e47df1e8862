"""Starting servers on loopback, and reading what they cost."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CORES = sorted(os.sched_getaffinity(0))
# The proxy under test has a core to itself. The origin and the load generator share the rest.
PROXY_CORES, OTHER_CORES = CORES[:1], CORES[1:] or CORES

INSTALL = {
    "nginx": "apt-get install nginx-light",
    "haproxy": "apt-get install haproxy",
    "apache2": "apt-get install apache2",
    "php-fpm": "apt-get install php-fpm",
    "wrk": "apt-get install wrk",
    "h2load": "apt-get install nghttp2-client",
    "openssl": "apt-get install openssl",
    "curl": "apt-get install curl",
    "oha": "cargo install oha",
}


class MissingToolError(Exception):
    pass


def tool(name: str) -> str:
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    # Debian puts PHP's version at the end of the name.
    found = found or max(map(str, Path("/usr/sbin").glob(f"{name}[0-9]*")), default=None)
    if not found:
        raise MissingToolError(f"{name} is missing; install it with `{INSTALL[name]}`")
    return found


def pinned(cores: list[int], command: list[str]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]


def stolen_seconds() -> float:
    """How long a hypervisor has kept an average core waiting, since the machine started."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@dataclass(frozen=True)
class Place:
    """Where a server is to run."""

    folder: Path
    port: int
    origin_port: int
    binaries: Path

    def write(self, name: str, text: str) -> str:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return str(path)

    def certificate(self) -> str:
        """One file with a P-256 key and its certificate."""
        key, certificate = self.folder / "key.pem", self.folder / "certificate.pem"
        options = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost".split()
        subprocess.run(
            [tool("openssl"), *options, "-keyout", key, "-out", certificate], check=True, capture_output=True
        )
        return self.write("both.pem", certificate.read_text() + key.read_text())


Launcher = Callable[[Place], list[str]]


@dataclass(frozen=True)
class Server:
    pid: int
    port: int
    start_seconds: float

    def processes(self) -> list[Path]:
        found = [Path(f"/proc/{self.pid}")]
        for process in found:
            for children in process.glob("task/*/children"):
                found += [Path(f"/proc/{child}") for child in children.read_text().split()]
        return found

    def cpu_seconds(self) -> float:
        """User and kernel time of every thread, from the scheduler's own exact count."""
        threads = (stat for process in self.processes() for stat in process.glob("task/*/schedstat"))
        return sum(int(stat.read_text().split()[0]) for stat in threads) / 1e9

    def resident_bytes(self) -> int:
        pages = sum(int((process / "statm").read_text().split()[1]) for process in self.processes())
        return pages * os.sysconf("SC_PAGE_SIZE")


@contextlib.contextmanager
def running(launcher: Launcher, place: Place, cores: list[int]) -> Iterator[Server]:
    place.folder.mkdir(parents=True)
    command, log = pinned(cores, launcher(place)), place.folder / "log"
    began = time.monotonic()
    with log.open("w") as output:
        process = subprocess.Popen(command, cwd=place.folder, stdout=output, stderr=output, start_new_session=True)
    try:
        while not is_listening(place.port):
            if process.poll() is not None or time.monotonic() > began + 120:
                raise RuntimeError(f"{' '.join(command)} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.01)
        yield Server(process.pid, place.port, time.monotonic() - began)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
