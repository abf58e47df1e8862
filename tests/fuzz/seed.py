"""Fills tests/fuzz/corpus with a start for each target: the kept inputs, and what tests/cases has."""

import hashlib
import re
import shutil
import tomllib
from pathlib import Path

HERE = Path(__file__).resolve().parent
DIALECTS = ["apache", "csv", "iis", "ping", "sap", "tomcat", "tyk"]


def add(target: str, text: str) -> None:
    content = text.encode()
    (HERE / "corpus" / target / hashlib.sha1(content).hexdigest()).write_bytes(content)


def main() -> None:
    shutil.copytree(HERE / "inputs", HERE / "corpus", dirs_exist_ok=True)
    for path in (HERE.parent / "cases").glob("*/*.toml"):
        for suite in tomllib.loads(path.read_text())["suite"]:
            requests = [[case["request"], *case.get("headers", [])] for case in suite.get("case", [])][:6]
            script = "\n".join([suite["rules"], *map("\t".join, requests)])
            files = [f"{name}\n{text}".replace("{UPSTREAM}", "127.0.0.1:9") for name, text in suite["files"].items()]
            add("loaders", str(DIALECTS.index(suite["dialect"])) + "\f".join([script, *files]))
            targets = [request[0].split(" ")[-1] for request in requests]
            patterns = re.findall(r'(?:RewriteRule |RewriteCond \S+ |url="|pattern=")([^\s"]+)', "".join(files))
            for number, pattern in enumerate(patterns[:4]):
                add("patterns", "\n".join([f"{number}{pattern}", *targets]))
            if patterns:
                rules = [f"{number % 10}{pattern}" for number, pattern in enumerate(patterns)]
                add("index", "\n".join([" ".join(target[1:] for target in targets), *rules]))
            for line, *headers in requests[:1]:
                add("framing", "\r\n".join([f"a{line} HTTP/1.1", *(headers or ["Host: a"]), "", ""]))
                add("urls", targets[0])


if __name__ == "__main__":
    main()
