"""The admin page in headless Chromium, on loopback.

Usage: python3 tests/page/check.py RERAIL [FOLDER_FOR_SCREENSHOTS]
"""

import http.client
import random
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from browser import DOWN, ENTER, TAB, Browser, chromium, eventually, explain, started
from large_tree import check_large_tree

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
MARKUP = "<img/src=x/onerror=document.title='run'>"
ROWS = 200_000
RULES = r"""RewriteEngine On

# One name for the site.
RewriteCond %{HTTP_HOST} ^example\.com$ [NC]
RewriteRule ^/(.*)$ https://www.example.com/$1 [R=301,L]

# The catalogue as it was before the move.
RewriteCond %{QUERY_STRING} ^item=(\d+)$
RewriteRule ^/shop/view\.php$ /products/%1? [R=301,L]

RewriteRule ^/products/(\d+)$ /catalogue/show?id=$1 [QSA,L]
RewriteRule ^/blog/(\d{4})/(.+)\.html$ /articles/$1/$2 [R=301,L]
RewriteRule ^/internal/ - [F]
RewriteRule ^/summer-sale$ - [G]
RewriteRule ^/feed$ /feed/ [R,L]
RewriteRule ^/feed/$ /feed [R,L]

Header always set X-Content-Type-Options nosniff
"""
CONFIG = """
[[listener]]
address = "127.0.0.1:0"

[pool.shop]
members = "echo"

[[site]]
name = "shop"
pool = "shop"
rules = [{ path = "site.conf", dialect = "apache" }]

[[site]]
hosts = ["list.example"]
rules = "moved.csv"

[[site]]
hosts = ["api.example"]
rules = [{ path = "tyk/apis", sessions = "tyk/sessions.json" }]
"""
TRAFFIC = {
    "/products/7": 50,
    "/shop/view.php?item=3": 16,
    "/blog/2019/hello.html": 9,
    "/internal/": 3,
    "/summer-sale": 1,
    "/feed": 5,
    "/": 20,
}


def send_traffic(port: int, seconds: int) -> None:
    dice, connection = random.Random(1), http.client.HTTPConnection("127.0.0.1", port)
    for _ in range(seconds * 2):
        for target in dice.choices(list(TRAFFIC), list(TRAFFIC.values()), k=dice.randrange(60, 160)):
            connection.request("GET", target)
            connection.getresponse().read()
        time.sleep(0.5)
    connection.close()


def the_keyboard_alone_walks_a_trace(browser: Browser) -> None:
    browser.press("/shop/view.php?item=42" + ENTER)
    browser.await_text("#verdict", "1 redirect, then forward GET /catalogue/show?id=42")
    browser.await_text(".line.current", "/products/%1?")
    assert browser.texts(".line.good") == [RULES.splitlines()[line - 1] for line in (8, 9, 11)]
    place = next(at for at, step in enumerate(browser.texts("button.step")) if "site.conf:8" in step)
    browser.press(TAB * 5 + DOWN * (place + 1))
    browser.await_text(".line.current", "RewriteCond %{QUERY_STRING}")
    browser.press("//feed" + ENTER)
    browser.await_text("#verdict", "redirect loop: back to request 1")


def traffic_shows_in_the_plots_and_the_hits(browser: Browser, port: int) -> None:
    def is_plotted() -> bool:
        send_traffic(port, 1)
        return len(browser.texts("#traffic path")) == 3 and len(browser.texts("#latency path")) == 3

    eventually("the traffic is plotted", is_plotted)
    browser.await_text(".hit:first-child", "site.conf:11")
    # The figures are those of the last interval, which is now empty.
    browser.await_text("#latency .legend", "p50 –")
    browser.await_text("#traffic .legend", "2xx 0")


def a_long_file_comes_in_windows(browser: Browser) -> None:
    explain(browser, "list.example/old/150000", "/new/150000")
    browser.await_text(".line.current", "/old/150000,")
    assert len(browser.texts(".line")) == 300
    browser.click("#later")
    browser.await_text(".line", "/old/150250,")
    browser.fill("#line", f"{ROWS}{ENTER}")
    browser.await_text(".line:last-child", f"/old/{ROWS},")


def secrets_stay_out(browser: Browser) -> None:
    browser.click("summary")
    browser.fill("[name=headers]", "X-Card: example-card")
    explain(browser, "api.example/library/books/3", "book=3&branch=***")
    browser.click("#file")
    browser.press("sessions" + ENTER)
    browser.await_text(".line", "******")
    assert browser.run("return document.querySelector('#edit').disabled")
    assert not any(secret in browser.texts("body")[0] for secret in ("north", "example-card"))
    browser.fill("[name=headers]", "")
    browser.click("summary")


def a_reload_is_explained_anew_and_markup_stays_text(browser: Browser) -> None:
    browser.await_text("#verdict", "answer 403")
    browser.await_text(".line.current", MARKUP)
    browser.await_text("#trace h3", MARKUP)
    assert browser.run("return [document.images.length, document.title]") == [1, "rerail workbench"]


def both_themes_are_drawn(browser: Browser, screenshots: Path | None) -> None:
    explain(browser, "https://www.example.com/shop/view.php?item=42", "1 redirect")
    backgrounds = set()
    for theme in ("light", "dark"):
        browser.emulate("setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": theme}])
        backgrounds.add(browser.run("return getComputedStyle(document.body).backgroundColor"))
        if screenshots:
            browser.screenshot(screenshots / f"{theme}.png")
    assert len(backgrounds) == 2


def check_beside_a_proxy(rerail: Path, browser: Browser, screenshots: Path | None, folder: Path) -> None:
    (folder / "rerail.toml").write_text(CONFIG)
    (folder / "site.conf").write_text(RULES)
    (folder / "moved.csv").write_text("".join(f"/old/{row},/new/{row}\n" for row in range(1, ROWS + 1)))
    shutil.copytree(EXAMPLES / "tyk", folder / "tyk")
    serve = [str(rerail), "serve", "--config", "rerail.toml", "--admin", "127.0.0.1:0", "--workers", "2", "--no-pin"]
    with started(serve, folder, r"admin on (\S+)\n.*listening on \S+:(\d+)\n") as (proxy, found):
        browser.call("/url", {"url": found[1]})
        browser.await_text("#source", "RewriteEngine On")
        the_keyboard_alone_walks_a_trace(browser)
        traffic_shows_in_the_plots_and_the_hits(browser, int(found[2]))
        a_long_file_comes_in_windows(browser)
        secrets_stay_out(browser)
        if screenshots:
            send_traffic(int(found[2]), 55)
        both_themes_are_drawn(browser, screenshots)

        explain(browser, f"/markup/{MARKUP}", "forward GET /markup/")
        (folder / "site.conf").write_text(f'{RULES}RewriteRule "^/markup/{MARKUP}" - [F]\n')
        proxy.send_signal(signal.SIGHUP)
        a_reload_is_explained_anew_and_markup_stays_text(browser)
        browser.assert_no_complaints()

        explain(browser, "not a URL", "cannot be explained")
        proxy.kill()
        browser.await_text("#state", "rerail does not answer")
    print("ok   the admin page")


def main(rerail: Path, screenshots: Path | None, folder: Path) -> None:
    with chromium(folder) as browser:
        browser.emulate("setDeviceMetricsOverride", width=1280, height=900, deviceScaleFactor=1, mobile=False)
        check_large_tree(rerail, browser, screenshots, folder)
        check_beside_a_proxy(rerail, browser, screenshots, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]) if sys.argv[2:] else None, Path(temporary))
