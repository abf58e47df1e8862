"""Just enough WebDriver to use a page in headless Chromium as a person would."""

import base64
import contextlib
import json
import os
import re
import shutil
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

# Only a failing test waits this long, in seconds.
PATIENCE = 30
BACKSPACE, TAB, ENTER, DOWN = "\ue003", "\ue004", "\ue007", "\ue015"
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
]


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


@contextlib.contextmanager
def started(command: list[str], folder: Path, ready: str) -> Iterator[tuple[subprocess.Popen[bytes], re.Match[str]]]:
    """Runs a server until the block ends, which starts once its output matches `ready`."""
    log = folder / f"{Path(command[0]).name}.log"
    with log.open("wb") as output, subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process:
        try:
            eventually(f"{command[0]} starts", lambda: re.search(ready, log.read_text()) or process.poll() is not None)
            found = re.search(ready, log.read_text())
            assert found, log.read_text()
            yield process, found
        finally:
            process.kill()


class Browser:
    def __init__(self, url: str) -> None:
        self.url = url

    def call(self, path: str, body: object = None, method: str | None = None) -> Any:
        request = urllib.request.Request(
            self.url + path, None if body is None else json.dumps(body).encode(), method=method
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE) as response:
            return json.load(response)["value"]

    def run(self, script: str, *arguments: object) -> Any:
        return self.call("/execute/sync", {"script": script, "args": arguments})

    def texts(self, selector: str) -> list[str]:
        return list(self.run("return [...document.querySelectorAll(arguments[0])].map(it => it.textContent)", selector))

    def await_text(self, selector: str, text: str) -> None:
        eventually(f"{selector} shows {text!r}", lambda: any(text in own for own in self.texts(selector)))

    def element(self, selector: str) -> str:
        (identity,) = self.call("/element", {"using": "css selector", "value": selector}).values()
        return f"/element/{identity}"

    def click(self, selector: str) -> None:
        self.call(self.element(selector) + "/click", {})

    def fill(self, selector: str, text: str) -> None:
        self.call(self.element(selector) + "/clear", {})
        self.call(self.element(selector) + "/value", {"text": text})

    def press(self, keys: str) -> None:
        """Types into whatever has the focus."""
        actions = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", {"actions": [{"type": "key", "id": "keyboard", "actions": actions}]})

    def emulate(self, command: str, **parameters: object) -> None:
        self.call("/goog/cdp/execute", {"cmd": f"Emulation.{command}", "params": parameters})

    def assert_no_complaints(self) -> None:
        """Of script errors, and whatever the Content-Security-Policy had to block."""
        complaints = self.call("/se/log", {"type": "browser"})
        assert not complaints, complaints

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("/screenshot")))


def explain(browser: Browser, url: str, verdict: str) -> None:
    browser.fill("[name=url]", url + ENTER)
    browser.await_text("#verdict", verdict)


@contextlib.contextmanager
def chromium(folder: Path) -> Iterator[Browser]:
    flags = [*FLAGS, f"--user-data-dir={folder / 'profile'}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    options = {
        "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
        "goog:loggingPrefs": {"browser": "ALL"},
    }
    with started(["chromedriver", "--port=0"], folder, r"successfully on port (\d+)") as (_, found):
        driver = Browser(f"http://127.0.0.1:{found[1]}/session")
        browser = Browser(f"{driver.url}/{driver.call('', {'capabilities': {'alwaysMatch': options}})['sessionId']}")
        try:
            yield browser
        finally:
            browser.call("", method="DELETE")
