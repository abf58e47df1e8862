"""Runs Debian's WordPress over HTTPS behind one rerail command, from its installation to a published post.

It does so twice, and restarts nothing on the way: with rerail as the only web server, and in front of Apache.
It needs these packages: wordpress wordpress-theme-twentytwentythree mariadb-server php-fpm php-mysql php-xml apache2.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from stack import Stack, free_port
from visit import Visit, VisitError


def deployment_flags(deployment: str, stack: Stack) -> list[str]:
    if deployment == "whole":
        return ["--upstream", "files", "--fastcgi", f"unix:{stack.folder}/php.sock"]
    http, https = stack.start_apache()
    return ["--fallback", http, "--fallback", https, "--upstream-ca", str(stack.certificate)]


def run(rerail: Path, deployment: str) -> bool:
    with tempfile.TemporaryDirectory() as folder, Stack(Path(folder)) as stack:
        stack.copy_wordpress()
        stack.make_certificate()
        stack.start_database()
        stack.start_php()
        port = free_port()
        command = [str(rerail), "serve", "--rules", str(stack.root), *deployment_flags(deployment, stack)]
        command += ["--listen-tls", f"127.0.0.1:{port}", "--cert", str(stack.certificate), "--key", str(stack.key)]
        stack.start("rerail", command, port)

        visit = Visit(f"https://localhost:{port}", stack.certificate, stack.root)
        for step in (visit.install, visit.log_in, visit.switch_permalinks_on, visit.publish, visit.upload, visit.read):
            try:
                step()
            except (VisitError, OSError) as failure:
                print(f"{deployment}: {step.__name__} FAILED: {failure}")
                print((stack.folder / "rerail.out").read_text())
                return False
            print(f"{deployment}: {step.__name__}")
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rerail", type=Path, help="the binary")
    parser.add_argument("--deployment", choices=["whole", "in-front"], help="only this one")
    options = parser.parse_args()
    deployments = [options.deployment] if options.deployment else ["whole", "in-front"]
    results = [run(options.rerail.resolve(), deployment) for deployment in deployments]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
