"""`rerail explain --serve` on a generated tree of 3,000 .htaccess files."""

from pathlib import Path

from browser import BACKSPACE, ENTER, Browser, eventually, explain, started

PROJECTS = 3000
RULES = """Options -Indexes
RewriteEngine On
RewriteRule ^old$ /projects/p{number}/new [R=301]
RewriteRule ^docs/(.*)$ https://docs.example/p{number}/$1 [R=302,L]
"""
LAST = f"projects/p{PROJECTS - 1}"


def write_tree(root: Path) -> None:
    for number in range(PROJECTS):
        project = root / "projects" / f"p{number}"
        project.mkdir(parents=True)
        (project / ".htaccess").write_text(RULES.format(number=number))
    (root / ".htaccess").write_text("# The top of the site.\nHeader set X-Frame-Options DENY\n")
    (root / LAST / "new").write_text("")
    (root / "index.php").write_text("")
    (root / "legacy").mkdir()
    (root / "legacy" / ".htaccess").write_text("# Ruby.\nPassengerEnabled on\n")


def each_place_shows_its_folder(browser: Browser) -> None:
    browser.await_text("#verdict", "1 redirect, then send the file")
    assert f"www/{LAST}/.htaccess:3" in browser.texts(".place")
    browser.await_text(".line.current", "RewriteRule ^old$")


def scripts_and_fallbacks_are_outcomes(browser: Browser) -> None:
    explain(browser, "/?p=1", "run the script")
    browser.await_text(".outcome dd", "QUERY_STRING=p=1")
    explain(browser, "/legacy/app", "fall back")
    browser.await_text(".line.current", "PassengerEnabled on")


def no_line_is_blamed_for_what_no_rule_caused(browser: Browser) -> None:
    explain(browser, "/projects/p7/missing", "answer 404")
    browser.await_text(".line", "/p7/")
    assert not browser.texts(".line.current") and not browser.texts(".line.blue")
    assert "www/projects/p7/.htaccess" in browser.texts(".place")


def any_file_is_found_by_search(browser: Browser) -> None:
    browser.click("#file")
    browser.await_text("#matches", "and 2,952 more")
    browser.press("nowhere")
    browser.await_text("#matches", "no file has this")
    browser.press(BACKSPACE * 7 + "proj P2998" + ENTER)
    browser.await_text(".line", "/p2998/")


def a_reload_leaves_the_chosen_file_open(browser: Browser, root: Path) -> None:
    (root / "projects" / "p7" / ".htaccess").write_text("Require all denied\n")
    browser.await_text("#verdict", "answer 403")
    browser.click("#edit")
    browser.await_text("#scratch", "Type in the source")
    assert "/p2998/" in browser.run("return document.querySelector('#editor').value")
    browser.click("#discard")


def an_edit_shows_at_once_and_stays_in_the_page(browser: Browser, root: Path, screenshots: Path | None) -> None:
    explain(browser, f"/{LAST}/old", "1 redirect")
    browser.await_text(".line.current", f"/{LAST}/new")
    browser.click("#edit")
    browser.await_text("#scratch", "Type in the source")
    # The caret is at the end of the deciding rule.
    browser.press(BACKSPACE * len("R=301]") + "X]")
    browser.await_text("#problems", f"www/{LAST}/.htaccess:3")
    browser.press(BACKSPACE * 2 + "G]")
    browser.await_text("#verdict", "answer 410")
    browser.await_text(".outcome dd", "1 redirect, then send the file")
    assert browser.texts(".line.good") == [f"RewriteRule ^old$ /{LAST}/new [G]"]
    if screenshots:
        browser.screenshot(screenshots / "edit.png")
    explain(browser, f"/{LAST}/new", "send the file")
    browser.await_text(".outcome", "the edit does not change this outcome")
    assert (root / LAST / ".htaccess").read_text() == RULES.format(number=PROJECTS - 1)
    browser.click("#discard")
    explain(browser, f"/{LAST}/old", "1 redirect")


def a_failed_reload_shows_its_error(browser: Browser, folder: Path, screenshots: Path | None) -> None:
    config = folder / "tree.toml"
    working = config.read_text()
    config.write_text(working + "upstrem = 1\n")
    browser.await_text("#load-errors", "The last reload failed")
    browser.await_text("#load-errors", "unknown key `upstrem`")
    if screenshots:
        browser.screenshot(screenshots / "error.png")
    (folder / "www" / LAST / ".htaccess").write_text("Require all denied\n")
    config.write_text(working)
    browser.await_text("#verdict", "answer 403")
    eventually("the error is gone", lambda: browser.run("return document.querySelector('#load-errors').hidden"))


def check_large_tree(rerail: Path, browser: Browser, screenshots: Path | None, folder: Path) -> None:
    write_tree(folder / "www")
    origins = 'upstream = "files"\nfastcgi = "unix:php.sock"\nfallback = "http://127.0.0.1:9"\n'
    (folder / "tree.toml").write_text(f'[[site]]\nrules = "www"\n{origins}')
    command = [str(rerail), "explain", "--serve", "--config", "tree.toml", f"/{LAST}/old"]
    with started(command, folder, r"The page is at (\S+)\n") as (_, found):
        browser.call("/url", {"url": found[1]})
        each_place_shows_its_folder(browser)
        scripts_and_fallbacks_are_outcomes(browser)
        no_line_is_blamed_for_what_no_rule_caused(browser)
        any_file_is_found_by_search(browser)
        a_reload_leaves_the_chosen_file_open(browser, folder / "www")
        an_edit_shows_at_once_and_stays_in_the_page(browser, folder / "www", screenshots)
        a_failed_reload_shows_its_error(browser, folder, screenshots)
        browser.assert_no_complaints()
        browser.call("/url", {"url": "about:blank"})
    print("ok   the page on a large tree")
