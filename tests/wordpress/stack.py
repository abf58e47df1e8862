"""A private copy of Debian's WordPress, with a database, PHP-FPM and Apache of its own. All of it is on loopback."""

import contextlib
import getpass
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

PATIENCE = 120
APACHE_MODULES = "mpm_event authz_core dir mime rewrite proxy proxy_fcgi remoteip ssl"

WP_CONFIG = """<?php
define('DB_NAME', 'test');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:FOLDER/mysql.sock');
// Nothing here may reach another machine.
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
if (!defined('ABSPATH')) define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
"""

PHP_FPM = """[global]
error_log = FOLDER/php-fpm.log
[www]
listen = FOLDER/php.sock
listen.mode = 0666
user = USER
pm = static
pm.max_children = 4
php_admin_value[sendmail_path] = /bin/true
"""

APACHE = r"""ServerRoot FOLDER
DefaultRuntimeDir FOLDER
PidFile apache.pid
ErrorLog apache.log
ServerName localhost
User #65534
Group #65534
Listen 127.0.0.1:HTTP_PORT
Listen 127.0.0.1:TLS_PORT
TypesConfig /etc/mime.types
RemoteIPHeader X-Forwarded-For
RemoteIPInternalProxy 127.0.0.1
DocumentRoot FOLDER/www
DirectoryIndex index.php
<Directory FOLDER/www>
    AllowOverride All
</Directory>
<FilesMatch \.php$>
    SetHandler "proxy:unix:FOLDER/php.sock|fcgi://localhost"
</FilesMatch>
<VirtualHost *:TLS_PORT>
    SSLEngine On
    SSLCertificateFile cert.pem
    SSLCertificateKeyFile key.pem
</VirtualHost>
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def program(pattern: str) -> str:
    found = [path for folder in ("/usr/sbin", "/usr/bin") for path in sorted(Path(folder).glob(pattern))]
    if not found:
        raise SystemExit(f"{pattern} is not installed; the head of check.py lists the packages")
    return str(found[0])


def is_listening(address: Path | int) -> bool:
    with socket.socket(socket.AF_UNIX if isinstance(address, Path) else socket.AF_INET) as probe:
        return probe.connect_ex(str(address) if isinstance(address, Path) else ("127.0.0.1", address)) == 0


@contextlib.contextmanager
def running(command: list[str], address: Path | int, log: Path) -> Iterator[None]:
    """Runs a server from when it listens on `address` until the block ends."""
    with log.open("w") as output:
        # Apache signals its whole process group when it stops.
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    try:
        deadline = time.monotonic() + PATIENCE
        while not is_listening(address):
            if process.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait(PATIENCE)


class Stack(contextlib.ExitStack[bool | None]):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.root = folder / "www"
        self.certificate = folder / "cert.pem"
        self.key = folder / "key.pem"

    def write(self, name: str, template: str) -> str:
        path = self.folder / name
        path.write_text(template.replace("FOLDER", str(self.folder)).replace("USER\n", f"{getpass.getuser()}\n"))
        return str(path)

    def start(self, name: str, command: list[str], address: Path | int) -> None:
        self.enter_context(running(command, address, self.folder / f"{name}.out"))

    def copy_wordpress(self) -> None:
        """As it is before its first visit: with no tables and no .htaccess."""
        # Started by root, Apache reads the site as nobody.
        self.folder.chmod(0o755)
        subprocess.run(["cp", "--recursive", "--dereference", "/usr/share/wordpress", self.root], check=True)
        (self.root / ".htaccess").unlink()
        shutil.rmtree(self.root / "wp-content/uploads", ignore_errors=True)
        self.write("www/wp-config.php", WP_CONFIG)

    def make_certificate(self) -> None:
        request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost -addext subjectAltName=DNS:localhost"
        leaf = ["-addext", "basicConstraints=critical,CA:FALSE"]
        files = ["-out", str(self.certificate), "-keyout", str(self.key)]
        subprocess.run([program("openssl"), *request.split(), *leaf, *files], check=True, capture_output=True)

    def start_database(self) -> None:
        common = ["--no-defaults", f"--datadir={self.folder}/mysql", f"--user={getpass.getuser()}"]
        install = [program("mariadb-install-db"), *common, "--auth-root-authentication-method=normal"]
        subprocess.run(install, check=True, capture_output=True)
        address = self.folder / "mysql.sock"
        self.start("mariadb", [program("mariadbd"), *common, "--skip-networking", f"--socket={address}"], address)

    def start_php(self) -> None:
        config = self.write("php-fpm.conf", PHP_FPM)
        command = [program("php-fpm*"), "--nodaemonize", "--allow-to-run-as-root", "--fpm-config", config]
        self.start("php-fpm", command, self.folder / "php.sock")

    def start_apache(self) -> list[str]:
        """Returns its HTTP and HTTPS URLs."""
        http_port = free_port()
        tls_port = free_port()
        names = APACHE_MODULES.split()
        loads = "".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in names)
        settings = APACHE.replace("HTTP_PORT", str(http_port)).replace("TLS_PORT", str(tls_port))
        config = self.write("apache.conf", loads + settings)
        self.start("apache", [program("apache2"), "-DFOREGROUND", "-f", config], tls_port)
        return [f"http://127.0.0.1:{http_port}", f"https://127.0.0.1:{tls_port}"]
