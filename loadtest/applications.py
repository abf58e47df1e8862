"""Document roots whose .htaccess has the shape of those that applications ship. Every page is a front controller's."""

from rule_sets import PASS, word
from sites import HTACCESS as BLOG
from traffic import Ask

FRAMEWORK = r"""
Options -MultiViews -Indexes
RewriteEngine On
RewriteCond %{HTTP:Authorization} .
RewriteRule .* - [E=HTTP_AUTHORIZATION:%{HTTP:Authorization}]
RewriteCond %{HTTP:X-Page-Token} .
RewriteRule .* - [E=PAGE_TOKEN:%{HTTP:X-Page-Token}]
RewriteCond %{REQUEST_FILENAME} !-d
RewriteCond %{REQUEST_URI} ^(.+)/$
RewriteRule ^ %1 [R=308,L]
RewriteCond %{REQUEST_FILENAME} !-d
RewriteCond %{REQUEST_FILENAME} !-f
RewriteRule ^ index.php [L]
"""

HARDENING = r"""
<Files settings.php>
Require all denied
</Files>
<FilesMatch "\.(bak|ini|log|sql)$">
Require all denied
</FilesMatch>
RewriteEngine On
RewriteRule ^admin/parts/ - [F]
RewriteRule !^library/ - [S=2]
RewriteRule ^library/[^/]+\.php$ - [F]
RewriteRule ^library/themes/ - [F]
RewriteCond %{QUERY_STRING} (^|&)author=\d [NC,OR]
RewriteCond %{QUERY_STRING} (<|%3c)script [NC,OR]
RewriteCond %{REQUEST_METHOD} ^(TRACE|TRACK)$
RewriteRule ^ - [F]
"""

NGINX_HARDENED_BLOG = rf"""
open_file_cache max=10000;
open_file_cache_valid 1s;
open_file_cache_errors on;
if ($args ~* "(^|&)author=\d|(<|%3c)script") {{ return 403; }}
if ($request_method ~ ^(TRACE|TRACK)$) {{ return 403; }}
location ^~ /admin/parts/ {{ deny all; }}
location ^~ /library/themes/ {{ deny all; }}
location ~ (/settings\.php|\.(bak|ini|log|sql)|^/library/[^/]+\.php)$ {{ deny all; }}
location / {{ try_files $uri $uri/ /index.php$is_args$args; {PASS} }}
location = /index.php {{ proxy_pass http://origin/index.php; }}
"""

CONTENT_SYSTEM = r"""
<FilesMatch "\.(cfg|inc|layout|lock|plugin|sh|.*sql|tpl(\.php)?|ya?ml)(~|\.bak|\.old)?$|^(\.(?!well-known).*|NOTES.*)$">
Require all denied
</FilesMatch>
Options -Indexes
DirectoryIndex index.php index.html
AddType image/svg+xml svg svgz
ExpiresActive On
ExpiresDefault "access plus 2 weeks"
<FilesMatch \.php$>
ExpiresActive Off
</FilesMatch>
RewriteEngine On
RewriteRule ^ - [E=scheme:http]
RewriteCond %{HTTPS} on
RewriteRule ^ - [E=scheme:https]
RewriteRule ^ - [E=HTTP_AUTHORIZATION:%{HTTP:Authorization}]
RewriteRule "(^|/)\.(?!well-known/)" - [F]
RewriteRule ^(cache|config|vendor)/ - [F]
RewriteCond %{REQUEST_URI} ^(.*)/(setup\.php) [OR]
RewriteCond %{REQUEST_URI} ^(.*)/(repair\.php)
RewriteCond %{REQUEST_URI} !system
RewriteRule ^ %1/system/%2 [R=301,L]
RewriteCond %{REQUEST_FILENAME} !-f
RewriteCond %{REQUEST_FILENAME} !-d
RewriteCond %{REQUEST_URI} !=/favicon.ico
RewriteRule ^ index.php [L]
RewriteCond %{REQUEST_URI} !/system/[^/]*\.php$
RewriteRule "^.+/.*\.php($|/)" - [F]
RewriteCond %{HTTP:Accept-Encoding} gzip
RewriteCond %{REQUEST_FILENAME}.gz -s
RewriteRule ^(.*)\.(css|js)$ $1.$2.gz
RewriteRule \.css\.gz$ - [T=text/css,E=no-gzip:1]
RewriteRule \.js\.gz$ - [T=text/javascript,E=no-gzip:1]
<FilesMatch "\.(css|js)\.gz$">
Header set Content-Encoding gzip
</FilesMatch>
Header always set X-Content-Type-Options nosniff
RequestHeader unset Proxy
"""

SHAPES = {"a framework": FRAMEWORK, "a hardened blog": HARDENING + BLOG, "a content system": CONTENT_SYSTEM}


def tree(htaccess: str) -> dict[str, str]:
    return {".htaccess": htaccess, "index.php": ""}


def pages(reaching: str | None = "/index.php") -> list[Ask]:
    """`reaching` is the path that the origin must get, or `None` for the client's own."""
    paths = (f"/{('news', 'shop', 'help')[number % 3]}/{word(number)}" for number in range(2500))
    return [Ask(f"{path}?ref=feed", f"{reaching or path}?ref=feed") for path in paths]
