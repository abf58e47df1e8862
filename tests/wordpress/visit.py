"""What a blog's owner does on its first day, as a browser would send it."""

import base64
import json
import re
import ssl
import time
import urllib.parse
import urllib.request
from dataclasses import dataclass
from email.message import Message
from pathlib import Path

from stack import PATIENCE

USER = "owner"
PASSWORD = "a long password for a test"
PICTURE = base64.b64decode("R0lGODlhAQABAIAAAP///wAAACH5BAEAAAAALAAAAAABAAEAAAICRAEAOw==")


class VisitError(Exception):
    pass


@dataclass
class Page:
    status: int
    headers: Message
    body: bytes

    def find(self, pattern: str) -> str:
        found = re.search(pattern, self.body.decode())
        if not found:
            raise VisitError(f"no {pattern} in {self.body[:2000]!r}")
        return found[found.lastindex or 0]


def expect(got: object, wanted: object) -> None:
    if got != wanted:
        raise VisitError(f"got {got!r}, and not {wanted!r}")


class Visit:
    def __init__(self, site: str, certificate: Path, root: Path) -> None:
        self.site = site
        self.root = root
        # With no handlers for errors and redirects, every response comes back as it is.
        self.browser = urllib.request.OpenerDirector()
        self.browser.add_handler(urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=certificate)))
        self.browser.add_handler(urllib.request.HTTPCookieProcessor())

    def ask(self, path: str, status: int, body: bytes | None = None, headers: dict[str, str] | None = None) -> Page:
        request = urllib.request.Request(self.site + path, body, headers or {})
        with self.browser.open(request, timeout=PATIENCE) as response:
            page = Page(response.status, response.headers, response.read())
        if page.status != status:
            raise VisitError(f"{path} gave {page.status}, and not {status}: {page.body[:2000]!r}")
        return page

    def await_page(self, path: str) -> None:
        """A changed .htaccess is not loaded at once."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                self.ask(path, 200)
                return
            except VisitError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def submit(self, path: str, status: int, **fields: str) -> Page:
        return self.ask(path, status, urllib.parse.urlencode(fields).encode())

    def install(self) -> None:
        expect(self.ask("/", 302).headers["Location"], f"{self.site}/wp-admin/install.php")
        owner = {"user_name": USER, "admin_password": PASSWORD, "admin_password2": PASSWORD}
        page = self.submit(
            "/wp-admin/install.php?step=2", 200, weblog_title="Rails", admin_email="owner@example.com", **owner
        )
        page.find("Success!")

    def log_in(self) -> None:
        self.ask("/wp-login.php", 200)
        self.submit("/wp-login.php", 302, log=USER, pwd=PASSWORD, testcookie="1")
        expect(self.ask("/wp-admin", 301).headers["Location"], f"{self.site}/wp-admin/")
        self.ask("/wp-admin/", 200).find("Dashboard")

    def switch_permalinks_on(self) -> None:
        path = "/wp-admin/options-permalink.php"
        nonce = self.ask(path, 200).find(r'name="_wpnonce" value="(\w+)"')
        self.submit(path, 302, _wpnonce=nonce, selection="/%postname%/", permalink_structure="/%postname%/")
        self.ask(path, 200)
        expect("RewriteRule . /index.php [L]" in (self.root / ".htaccess").read_text(), True)
        self.await_page("/wp-json/")

    def publish(self) -> None:
        nonce = self.ask("/wp-admin/admin-ajax.php?action=rest-nonce", 200).body.decode()
        post = json.dumps({"title": "First light", "content": "All aboard.", "status": "publish"}).encode()
        page = self.ask("/wp-json/wp/v2/posts", 201, post, {"X-WP-Nonce": nonce, "Content-Type": "application/json"})
        expect(json.loads(page.body)["link"], f"{self.site}/first-light/")

    def upload(self) -> None:
        nonce = self.ask("/wp-admin/media-new.php", 200).find(r'name="_wpnonce" value="(\w+)"')
        # Large enough to pass through the disk on its way to PHP.
        picture = PICTURE + bytes(500_000)
        form = b"".join(
            [
                b'--part\r\nContent-Disposition: form-data; name="_wpnonce"\r\n\r\n%b\r\n' % nonce.encode(),
                b'--part\r\nContent-Disposition: form-data; name="async-upload"; filename="dot.gif"\r\n\r\n',
                picture,
                b"\r\n--part--\r\n",
            ]
        )
        headers = {"Content-Type": "multipart/form-data; boundary=part"}
        page = self.ask("/wp-admin/async-upload.php?action=upload-attachment", 200, form, headers)
        served = self.ask(json.loads(page.body)["data"]["url"].removeprefix(self.site), 200)
        expect(served.headers["Content-Type"], "image/gif")
        expect(served.body == picture, True)

    def read(self) -> None:
        self.ask("/", 200).find("First light")
        self.ask("/first-light/", 200).find("All aboard.")
        expect(self.ask("/first-light", 301).headers["Location"], f"{self.site}/first-light/")
        self.ask("/feed/", 200).find("<title>First light</title>")
        self.ask("/?s=aboard", 200).find("First light")
        self.ask("/no-such-page/", 404).find("Rails")
        self.ask("/wp-includes/css/dashicons.css", 200).find("dashicons")
        expect(self.ask("/wp-config.php", 200).body, b"")
