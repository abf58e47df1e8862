"""The same table of moved paths, written in each of the other dialects."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from configs import ORIGIN, RuleFile
from rule_sets import spread, word
from traffic import Ask

Moves = list[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    write: Callable[[Moves], RuleFile]
    count: int
    is_exact: bool = False
    """Whether an entry is one path, and not also the paths below it."""

    def file(self) -> RuleFile:
        return self.write([(word(number), f"new/{number}") for number in range(self.count)])

    def hits(self) -> list[Ask]:
        """Spread over up to 2,500 of the entries."""
        turns = ((number, "" if self.is_exact else f"/{turn}") for turn, number in spread(self.count))
        return [Ask(f"/{word(number)}{rest}", f"/new/{number}{rest}") for number, rest in turns]


def tyk_endpoints(moves: Moves) -> RuleFile:
    rewrites = [
        {"path": f"/{old}/{{id}}", "method": "GET", "match_pattern": rf"/{old}/(\d+)", "rewrite_to": f"/{new}/$1"}
        for old, new in moves
    ]
    version = {"use_extended_paths": True, "extended_paths": {"url_rewrites": rewrites}}
    api = {
        "use_keyless": True,
        "proxy": {"listen_path": "/", "target_url": ORIGIN},
        "version_data": {"not_versioned": True, "versions": {"Default": version}},
    }
    return RuleFile("api.json", json.dumps(api, indent=1))


def ping_mappings(moves: Moves) -> RuleFile:
    config = {"mappings": {f"/{old}": f"/{new}" for old, new in moves}}
    return RuleFile("filter.json", json.dumps({"type": "UriPathRewriteFilter", "config": config}, indent=1))


def sap_rules(moves: Moves) -> RuleFile:
    return RuleFile("actions.txt", "".join(f"RegIRewriteUrl ^/{old}/(.*) /{new}/$1 [break]\n" for old, new in moves))


def web_config(rewrite: str) -> RuleFile:
    text = f"<configuration><system.webServer><rewrite>\n{rewrite}</rewrite></system.webServer></configuration>"
    return RuleFile("web.config", text)


def iis_rules(moves: Moves) -> RuleFile:
    rules = (
        rf'<rule name="{old}" stopProcessing="true"><match url="^{old}/(\d+)$" />'
        f'<action type="Rewrite" url="{new}/{{R:1}}" /></rule>\n'
        for old, new in moves
    )
    return web_config(f"<rules>{''.join(rules)}</rules>")


def iis_map(moves: Moves) -> RuleFile:
    rule = """<rule name="Map"><match url=".*" />
        <conditions><add input="{Moved:{REQUEST_URI}}" pattern="(.+)" /></conditions>
        <action type="Redirect" url="{C:1}" /></rule>"""
    entries = "".join(f'<add key="/{old}" value="/{new}" />\n' for old, new in moves)
    maps = f'<rewriteMaps><rewriteMap name="Moved">{entries}</rewriteMap></rewriteMaps>'
    return web_config(f"<rules>{rule}</rules>{maps}")


def csv_rows(moves: Moves) -> RuleFile:
    return RuleFile("redirects.csv", "".join(f"/{old},/{new}\n" for old, new in moves))
