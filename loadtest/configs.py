"""Each proxy's configuration: one worker, pooled upstream connections, the same forwarding headers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

from servers import Launcher, Place, tool

ORIGIN = "http://origin.invalid"
"""In a rule file or an option, this stands for the origin."""


@dataclass(frozen=True)
class RuleFile:
    name: str
    text: str


Rules = str | Mapping[str, str] | RuleFile
"""The lines of an Apache server file, the files of a document root, or a file in any dialect."""


def fixture(role: str) -> Launcher:
    return lambda place: [
        str(place.binaries / "examples/fixtures"),
        role,
        f"127.0.0.1:{place.port}",
        f"127.0.0.1:{place.origin_port}",
    ]


def saturate(place: Place) -> list[str]:
    return [str(place.binaries / "examples/saturate"), str(place.port)]


OBSERVED = ("--access-log", "access.log", "--admin", "127.0.0.1:0")
"""rerail's options for an access log and metrics, as in production."""
NGINX_LOG = "access_log access.log combined buffer=64k flush=1s;"


def rerail(rules: Rules, *options: str, tls: bool = False, workers: int = 1) -> Launcher:
    def launcher(place: Place) -> list[str]:
        address, origin = f"127.0.0.1:{place.port}", f"http://127.0.0.1:{place.origin_port}"
        both = place.certificate() if tls else ""
        listen = ["--listen-tls", address, "--cert", both, "--key", both] if tls else ["--listen", address]
        if isinstance(rules, RuleFile):
            path = place.write(rules.name, rules.text.replace(ORIGIN, origin))
        elif isinstance(rules, str):
            path = place.write("site.conf", f"RewriteEngine On\n{rules}")
        else:
            path = tree(place, rules)
        common = ["serve", "--workers", str(workers), "--upstream", origin, "--rules", path]
        own = [option.replace(ORIGIN, origin) for option in options]
        return [str(place.binaries / "rerail"), *common, *listen, *own]

    return launcher


def tree(place: Place, files: Mapping[str, str]) -> str:
    for name, text in files.items():
        place.write(f"www/{name}", text)
    return str(place.folder / "www")


NGINX = """
daemon off;
master_process off;
pcre_jit on;
pid nginx.pid;
error_log stderr crit;
worker_rlimit_nofile 16384;
events {{ worker_connections 16000; multi_accept on; }}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
    keepalive_requests 100000000;
    map_hash_max_size 262144;
    map_hash_bucket_size 128;
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 256; keepalive_requests 100000000; }}
    proxy_http_version 1.1;
    proxy_redirect off;
    proxy_set_header Connection "";
    proxy_set_header Host $http_host;
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_set_header X-Forwarded-Proto $scheme;
    proxy_set_header X-Original-URL $request_uri;
    {http}
    server {{
        listen 127.0.0.1:{port} backlog=4096 {listen};
        {server}
    }}
}}
"""

NGINX_LARGE_BODIES = """
    client_max_body_size 0;
    client_body_buffer_size 256k;
    proxy_request_buffering off;
    proxy_buffering off;
    proxy_buffer_size 256k;
    proxy_buffers 4 256k;
"""


def nginx(server: str, http: str = "", tls: bool = False) -> Launcher:
    def launcher(place: Place) -> list[str]:
        both = place.certificate() if tls else ""
        keys = f"ssl_protocols TLSv1.3; ssl_certificate {both}; ssl_certificate_key {both};" if tls else ""
        listen = "ssl http2" if tls else ""
        text = NGINX.format(origin=place.origin_port, port=place.port, http=http + keys, listen=listen, server=server)
        return [tool("nginx"), "-e", "stderr", "-p", str(place.folder), "-c", place.write("nginx.conf", text)]

    return launcher


HAPROXY = """
global
    nbthread 1
    maxconn 1024
    {tuning}
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
listen proxy
    bind 127.0.0.1:{port} {bind}
    http-reuse always
    option forwardfor
    http-request set-header X-Forwarded-Proto {scheme}
    {rules}
    server origin 127.0.0.1:{origin}
"""


def haproxy(rules: str, tls: bool = False, splice: bool = False) -> Launcher:
    def launcher(place: Place) -> list[str]:
        text = HAPROXY.format(
            tuning="tune.pipesize 1048576\n    maxpipes 256" if splice else "",
            port=place.port,
            bind=f"ssl crt {place.certificate()} alpn h2,http/1.1" if tls else "",
            scheme="https" if tls else "http",
            rules=rules + ("\n    option splice-request\n    option splice-response" if splice else ""),
            origin=place.origin_port,
        )
        return [tool("haproxy"), "-db", "-f", place.write("haproxy.cfg", text)]

    return launcher


APACHE = """
ServerName localhost
Listen 127.0.0.1:{port}
PidFile {folder}/apache.pid
ErrorLog /dev/null
{modules}
{user}
StartServers 1
ServerLimit 1
ThreadLimit 256
ThreadsPerChild 256
MaxRequestWorkers 256
MaxSpareThreads 512
MaxKeepAliveRequests 0
{lines}
DocumentRoot {root}
<Directory {root}>
    AllowOverride All
</Directory>
"""


def apache(files: Mapping[str, str], lines: str = "", modules: tuple[str, ...] = ()) -> Launcher:
    def launcher(place: Place) -> list[str]:
        names = ("mpm_event", "authz_core", "rewrite", *modules)
        text = APACHE.format(
            port=place.port,
            folder=place.folder,
            modules="\n".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in names),
            user="User nobody\nGroup nogroup" if os.geteuid() == 0 else "",
            lines=lines,
            root=tree(place, files),
        )
        return [tool("apache2"), "-DFOREGROUND", "-d", str(place.folder), "-f", place.write("apache.conf", text)]

    return launcher
