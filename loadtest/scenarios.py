"""What is compared. Each scenario's first contender is the one that the others are measured against."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import applications
import long_runs
import sites
from configs import NGINX_LARGE_BODIES, NGINX_LOG, OBSERVED, ORIGIN, apache, fixture, haproxy, nginx, rerail, tree
from dialects import Table, csv_rows, iis_map, iis_rules, ping_mappings, sap_rules, tyk_endpoints
from rule_sets import PASS, CatchAlls, Mixed, RedirectService, misses, word
from servers import CORES, PROXY_CORES, Launcher, Place
from traffic import Ask, Load

MIB = 1 << 20


@dataclass(frozen=True)
class Contender:
    name: str
    launcher: Launcher
    asks: list[Ask]
    is_verified: bool = True
    connections: int | None = None
    """Fewer than the scenario's, for one so slow that it could not answer them all within a burst."""
    cores: list[int] = field(default_factory=lambda: PROXY_CORES)
    binaries: Path | None = None
    """In place of the usual ones."""


@dataclass(frozen=True)
class Scenario:
    contenders: list[Contender]
    load: Load = field(default_factory=lambda: Load(saturates=True))
    origin: Launcher | None = None
    """In place of the usual one."""


ONE_RULE = "RewriteRule ^/old/(.*)$ /new/$1 [L]"
NGINX_ONE_RULE = f"location / {{ rewrite ^/old/(.*)$ /new/$1 break; {PASS} }}"
HAPROXY_ONE_RULE = "http-request set-header X-Original-URL %[pathq]\n    http-request replace-path ^/old/(.*)$ /new/\\1"
REWRITTEN = [Ask(f"/old/{word(n)}/{n}.html?ref=feed", f"/new/{word(n)}/{n}.html?ref=feed") for n in range(2500)]


def one_rewrite(tls: bool = False) -> list[Contender]:
    return [
        Contender("rerail", rerail(ONE_RULE, "--driver", "io_uring", tls=tls), REWRITTEN),
        Contender("rerail on epoll", rerail(ONE_RULE, "--driver", "epoll", tls=tls), REWRITTEN),
        Contender("nginx", nginx(NGINX_ONE_RULE, tls=tls), REWRITTEN),
        Contender("HAProxy", haproxy(HAPROXY_ONE_RULE, tls=tls), REWRITTEN),
    ]


def production() -> Scenario:
    """A hardened blog's .htaccess before an upstream, with the access log and metrics on"""
    files = applications.tree(applications.SHAPES["a hardened blog"])
    asks = applications.pages()

    def by_nginx(place: Place) -> list[str]:
        return nginx(f"{NGINX_LOG} root {tree(place, files)}; {applications.NGINX_HARDENED_BLOG}")(place)

    return Scenario(
        [
            Contender("rerail", rerail(files, *OBSERVED), asks),
            Contender("rerail on epoll", rerail(files, *OBSERVED, "--driver", "epoll"), asks),
            Contender("nginx, translated by hand", by_nginx, asks),
        ]
    )


def logged() -> Scenario:
    """One rewrite, with the access log and metrics on"""
    return Scenario(
        [
            Contender("rerail", rerail(ONE_RULE, *OBSERVED), REWRITTEN),
            Contender("rerail with neither", rerail(ONE_RULE), REWRITTEN),
            Contender("nginx with a buffered log", nginx(NGINX_LOG + NGINX_ONE_RULE), REWRITTEN),
        ]
    )


def rewrite() -> Scenario:
    """Proxy with one rewrite, 128-byte body"""
    return Scenario([*one_rewrite(), Contender("a relay that parses nothing", fixture("relay"), REWRITTEN, False)])


def wrk() -> Scenario:
    """The same under wrk, which leaves the proxy time to sleep"""
    return replace(rewrite(), load=Load())


def fallback() -> Scenario:
    """A request that is left to the old server, against a proxied rewrite"""
    untouched = [Ask(ask.expected, ask.expected) for ask in REWRITTEN]
    rules = f"{ONE_RULE}\n<Location /new/>\nDav On\n</Location>\n"
    return Scenario(
        [
            Contender("a proxied rewrite", rerail(ONE_RULE), REWRITTEN),
            Contender("a fallback", rerail(rules, "--fallback", ORIGIN), untouched),
        ]
    )


def redirect() -> Scenario:
    """Redirect"""
    by_haproxy = "http-request redirect code 301 location http://%[hdr(host)]%[pathq,regsub(^/old/,/new/)]"
    return Scenario(
        [
            Contender("rerail", rerail("RewriteRule ^/old/(.*)$ /new/$1 [R=301,L]"), REWRITTEN),
            Contender("nginx", nginx("rewrite ^/old/(.*)$ /new/$1 permanent;"), REWRITTEN),
            Contender("HAProxy", haproxy(by_haproxy), REWRITTEN),
            Contender("a responder that parses nothing", fixture("responder"), REWRITTEN, False),
        ]
    )


def tls() -> Scenario:
    """One rewrite over TLS 1.3, keep-alive"""
    # Long bursts, so that the handshakes count for little.
    return Scenario(one_rewrite(tls=True), Load(tls=True, seconds=3))


def http2() -> Scenario:
    """One rewrite over HTTP/2 and TLS 1.3, 16 connections with 8 streams each"""
    return Scenario(one_rewrite(tls=True), Load(tls=True, http2=True))


def connections() -> Scenario:
    """One rewrite, with a new client connection for each request"""
    return Scenario(one_rewrite(), Load(closes=True))


def large_bodies(path: str, load: Load) -> Scenario:
    asks = [Ask(f"{path}/{number}", f"{path}/{number}") for number in range(8)]
    return Scenario(
        [
            Contender("rerail", rerail(ONE_RULE), asks),
            Contender("nginx", nginx(NGINX_ONE_RULE, NGINX_LARGE_BODIES), asks),
            Contender("HAProxy with splice", haproxy(HAPROXY_ONE_RULE, splice=True), asks),
        ],
        load,
    )


def download() -> Scenario:
    """1 MiB responses, 16 connections"""
    return large_bodies("/large", Load(connections=16, download=MIB))


def upload() -> Scenario:
    """1 MiB requests, 16 connections"""
    return large_bodies("/upload", Load(connections=16, upload=MIB))


def many_rules(asks: Callable[[Mixed], list[Ask]]) -> Scenario:
    one, many = Mixed(1), Mixed(10_000)
    return Scenario(
        [
            Contender("rerail, 1 rule", rerail(one.apache()), asks(one)),
            Contender("rerail, 10,000 rules", rerail(many.apache()), asks(many)),
            Contender("nginx, translated by hand", nginx(*many.nginx_by_hand()), asks(many)),
            Contender("nginx, rule for rule", nginx(many.nginx_literal()), asks(many), connections=8),
        ]
    )


def miss() -> Scenario:
    """10,000 mixed regex rules, none of which matches"""
    return many_rules(lambda _: misses())


def hit() -> Scenario:
    """10,000 mixed regex rules, with hits spread over 2,500"""
    return many_rules(Mixed.hits)


def conditions() -> Scenario:
    """5,000 catch-all rules told apart by host or query, with hits spread over 2,500"""
    one, many = CatchAlls(1), CatchAlls(5000)
    return Scenario(
        [
            Contender("rerail, 1 rule", rerail(one.apache()), one.hits()),
            Contender("rerail, 5,000 rules", rerail(many.apache()), many.hits()),
            Contender("nginx, translated by hand", nginx(*many.nginx_by_hand()), many.hits()),
        ]
    )


def block_lists() -> Scenario:
    """Long runs of tests on one input, none of which matches"""
    rule_sets = {"1 rule": ONE_RULE, **long_runs.rule_sets()}
    return Scenario([Contender(name, rerail(rules), misses()) for name, rules in rule_sets.items()])


def stock_files() -> Scenario:
    """The .htaccess of three kinds of application, with every request going to the front controller"""
    trees = {name: applications.tree(htaccess) for name, htaccess in applications.SHAPES.items()}
    one = Contender("1 rule", rerail(ONE_RULE), applications.pages(None))
    return Scenario([one, *(Contender(name, rerail(files), applications.pages()) for name, files in trees.items())])


def scaling() -> Scenario:
    """Cost against the number of mixed regex rules, none of which matches"""
    counts = [1, 10, 100, 1000, 10_000, 100_000]
    ours = [Contender(f"rerail, {count:,}", rerail(Mixed(count).apache()), misses()) for count in counts]
    theirs = [
        Contender(
            f"nginx, {count:,}", nginx(Mixed(count).nginx_literal()), misses(), connections=8 if count > 1000 else None
        )
        for count in counts[:-1]
    ]
    return Scenario(ours + theirs)


def htaccess() -> Scenario:
    """A redirect service of 2,800 .htaccess files, with hits spread over 2,500"""
    one, many = RedirectService(1), RedirectService(2800)
    return Scenario(
        [
            Contender("rerail, 1 file", rerail(one.files()), one.hits()),
            Contender("rerail, 2,800 files", rerail(many.files()), many.hits()),
            Contender("Apache, 2,800 files", apache(many.files()), many.hits()),
        ]
    )


def whole_site(files: dict[str, str], asks: list[Ask], load: Load) -> Scenario:
    contenders = [
        Contender("rerail", sites.by_rerail(files), asks),
        Contender("rerail on epoll", sites.by_rerail(files, "--driver", "epoll"), asks),
        Contender("nginx, translated by hand", sites.by_nginx(files), asks),
        Contender("Apache", sites.by_apache(files), asks),
    ]
    return Scenario(contenders, load, sites.php_fpm)


def small_file() -> Scenario:
    """200 files of 2 KB, behind a blog's .htaccess"""
    return whole_site(*sites.blog(200, sites.SMALL), Load(download=sites.SMALL))


def large_file() -> Scenario:
    """8 files of 1 MiB, behind a blog's .htaccess, 16 connections"""
    return whole_site(*sites.blog(8, sites.LARGE), Load(connections=16, download=sites.LARGE))


def php() -> Scenario:
    """A blog's front controller in PHP-FPM, with a 2 KB page, 16 connections"""
    files, _ = sites.blog()
    targets = [f"/2024/{word(number)}/" for number in range(200)]
    return whole_site(files, [Ask(target, target) for target in targets], Load(connections=16, download=sites.PAGE))


def against_one(many: Table) -> Scenario:
    tables = (replace(many, count=1), many)
    return Scenario([Contender(f"rerail, {table.count:,}", rerail(table.file()), table.hits()) for table in tables])


def tyk() -> Scenario:
    """5,000 Tyk endpoints, with hits spread over 2,500"""
    return against_one(Table(tyk_endpoints, 5000))


def ping() -> Scenario:
    """5,000 PingGateway mappings, with hits spread over 2,500"""
    return against_one(Table(ping_mappings, 5000))


def sap() -> Scenario:
    """5,000 SAP rules, with hits spread over 2,500"""
    return against_one(Table(sap_rules, 5000))


def iis() -> Scenario:
    """10,000 case-insensitive IIS rules, with hits spread over 2,500"""
    return against_one(Table(iis_rules, 10_000))


def iismap() -> Scenario:
    """Redirects by an IIS map of 1,000,000 entries, with hits spread over 2,500"""
    return against_one(Table(iis_map, 1_000_000, is_exact=True))


def csv() -> Scenario:
    """A redirect list of 1,000,000 rows, with hits spread over 2,500"""
    return against_one(Table(csv_rows, 1_000_000, is_exact=True))


def workers() -> Scenario:
    """Two workers against one, on two cores that the load generator and the origin also need"""
    launchers = {"1 worker": rerail(ONE_RULE), "2 workers": rerail(ONE_RULE, workers=2)}
    return Scenario([Contender(name, launcher, REWRITTEN, cores=CORES[:2]) for name, launcher in launchers.items()])


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (
        *(production, logged, rewrite, wrk, fallback, redirect, tls, http2, connections, download, upload),
        *(miss, hit, conditions, block_lists, stock_files, scaling, htaccess),
        *(small_file, large_file, php),
        *(tyk, ping, sap, iis, iismap, csv, workers),
    )
}
