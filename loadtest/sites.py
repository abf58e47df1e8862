"""A blog's document root, served whole by rerail, by Apache, and by nginx with the rules translated by hand."""

import random
from collections.abc import Mapping

from configs import apache, nginx, tree
from servers import Launcher, Place, tool
from traffic import Ask

SMALL, LARGE, PAGE = 2000, 1 << 20, 2000
"""The sizes of the three kinds of response."""

HTACCESS = r"""
<IfModule mod_rewrite.c>
RewriteEngine On
RewriteRule .* - [E=HTTP_AUTHORIZATION:%{HTTP:Authorization}]
RewriteBase /
RewriteRule ^index\.php$ - [L]
RewriteCond %{REQUEST_FILENAME} !-f
RewriteCond %{REQUEST_FILENAME} !-d
RewriteRule . /index.php [L]
</IfModule>
"""
FRONT_CONTROLLER = f"<?php header('X-Target: ' . $_SERVER['REQUEST_URI']); echo str_repeat('x', {PAGE});"


def blog(files: int = 0, size: int = 0, per_folder: int = 100) -> tuple[dict[str, str], list[Ask]]:
    """The tree, and a request for each of its images."""
    image = random.Random(0).randbytes(size // 2).hex()
    images = {f"content/uploads/{number // per_folder}/{number}.png": image for number in range(files)}
    return {".htaccess": HTACCESS, "index.php": FRONT_CONTROLLER, **images}, [Ask(f"/{name}", "") for name in images]


def php_socket(place: Place, port: int) -> str:
    """It lies in the folder that all servers share, and is named for the port of PHP-FPM's `Place`."""
    return str(place.folder.parents[1] / f"php-{port}.sock")


PHP_FPM = """
[global]
error_log = /dev/stderr
[site]
listen = {socket}
listen.mode = 0666
pm = static
pm.max_children = 4
[readiness]
listen = 127.0.0.1:{port}
pm = ondemand
pm.max_children = 1
"""


def php_fpm(place: Place) -> list[str]:
    settings = place.write("php.conf", PHP_FPM.format(socket=php_socket(place, place.port), port=place.port))
    return [tool("php-fpm"), "--nodaemonize", "--allow-to-run-as-root", "-n", "-y", settings]


def by_rerail(files: Mapping[str, str], *options: str) -> Launcher:
    def launcher(place: Place) -> list[str]:
        site = ["--rules", tree(place, files), "--upstream", "files"]
        site += ["--fastcgi", f"unix:{php_socket(place, place.origin_port)}"]
        listen = ["--workers", "1", "--listen", f"127.0.0.1:{place.port}"]
        return [str(place.binaries / "rerail"), "serve", *site, *listen, *options]

    return launcher


NGINX_SITE = r"""
root {root};
index index.php;
sendfile on;
tcp_nopush on;
open_file_cache max=10000;
open_file_cache_valid 1s;
types {{ image/png png; }}
location ~ /\.ht {{ deny all; }}
location / {{ try_files $uri $uri/ /index.php$is_args$args; }}
location ~ \.php$ {{
    try_files $uri =404;
    include /etc/nginx/fastcgi.conf;
    fastcgi_pass unix:{socket};
}}
"""


def by_nginx(files: Mapping[str, str]) -> Launcher:
    def launcher(place: Place) -> list[str]:
        return nginx(NGINX_SITE.format(root=tree(place, files), socket=php_socket(place, place.origin_port)))(place)

    return launcher


APACHE_SITE = r"""
TypesConfig {types}
DirectoryIndex index.php
EnableSendfile On
<FilesMatch \.php$>
    SetHandler "proxy:unix:{socket}|fcgi://localhost"
</FilesMatch>
"""


def by_apache(files: Mapping[str, str]) -> Launcher:
    def launcher(place: Place) -> list[str]:
        types = place.write("mime.types", "image/png png\n")
        lines = APACHE_SITE.format(types=types, socket=php_socket(place, place.origin_port))
        return apache(files, lines, ("mime", "dir", "proxy", "proxy_fcgi"))(place)

    return launcher
