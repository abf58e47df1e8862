"""Block lists: thousands of tests on one or two inputs, in each spelling. No request of the load test matches any."""

import json
from collections.abc import Callable

from configs import ORIGIN, RuleFile, Rules
from dialects import web_config
from rule_sets import word

REFUSE = "RewriteRule ^ - [F]\n"
IIS_REFUSE = '<action type="CustomResponse" statusCode="403" statusReason="No" statusDescription="No" />'


def lines(count: int, line: Callable[[str], str]) -> str:
    return "".join(line(word(number)) + "\n" for number in range(count))


def bad_bots() -> str:
    agents = lines(700, lambda name: rf"RewriteCond %{{HTTP_USER_AGENT}} \b{name}bot\b [NC,OR]")
    referrers = lines(7115, lambda name: rf"RewriteCond %{{HTTP_REFERER}} ^https?://(www\.)?.*{name}\.example [NC,OR]")
    return f"{agents}{referrers}RewriteCond %{{HTTP_USER_AGENT}} ^[^a-z]*$ [NC]\n{REFUSE}"


def iis_rule(name: str, conditions: str) -> str:
    grouped = f'<conditions logicalGrouping="MatchAny">{conditions}</conditions>'
    return f'<rule name="{name}"><match url=".*" />{grouped}{IIS_REFUSE}</rule>'


def iis_agent(name: str) -> str:
    return f'<add input="{{HTTP_USER_AGENT}}" pattern="{name}bot" />'


def rule_sets() -> dict[str, Rules]:
    all_but = lines(2000, lambda name: f"RewriteCond %{{REQUEST_URI}} !^/{name}/") + "RewriteRule ^ - [E=plain:1]\n"
    sections = lines(1000, lambda name: f"<If \"%{{HTTP_HOST}} == '{name}.example'\">\nRequire all denied\n</If>")
    guard = "<Location />\n<RequireAll>\nRequire all granted\n{}</RequireAll>\n</Location>\n"
    marked = lines(3000, lambda name: f"SetEnvIfNoCase User-Agent {name}bot bad")
    required = lines(1000, lambda name: f'Require not expr "%{{HTTP_USER_AGENT}} =~ /{name}bot/i"')
    operands = " || ".join(f"%{{HTTP_USER_AGENT}} =~ /{word(number)}bot/i" for number in range(1000))
    choice = "|".join(f"{word(number)}bot" for number in range(3000))
    others = " and ".join(f"not find(request.headers['User-Agent'][0], '{word(n)}bot')" for n in range(1000))
    route = {"condition": f"${{{others}}}", "baseURI": ORIGIN, "handler": "ReverseProxyHandler"}
    sap = lines(2000, lambda name: f"if %{{HEADER:user-agent}} regimatch {name}bot [OR]")
    networks = "".join(f"if %{{REMOTE_ADDR}} ipmatch 10.{n // 250}.{n % 250}.0/24 [OR]\n" for n in range(2000))
    links = lines(1000, lambda name: f"Header set Link </{name}> \"expr=%{{REQUEST_URI}} == '/{name}/'\"")
    tomcat = lines(2000, lambda name: f"RewriteCond %{{HTTP_USER_AGENT}} .*{name}bot.* [NC,OR]")
    return {
        "7,816 [OR] conditions, one with no literal": bad_bots(),
        "2,000 negated conditions": all_but,
        "1,000 <If> sections": sections,
        "3,000 SetEnvIf lines": marked + guard.format("Require not env bad\n"),
        "1,000 Require expr lines": guard.format(required),
        "1,000 Header lines with conditions": links,
        "an expression of 1,000 operands": f'RewriteCond expr "{operands}"\n{REFUSE}',
        "a pattern of 3,000 alternatives": f"RewriteCond %{{HTTP_USER_AGENT}} ({choice}|^.?$) [NC]\n{REFUSE}",
        "IIS, 3,000 MatchAny conditions": web_config(f"<rules>{iis_rule('bots', lines(3000, iis_agent))}</rules>"),
        "IIS, 3,000 rules with a condition each": web_config(
            f"<rules>{lines(3000, lambda name: iis_rule(name, iis_agent(name)))}</rules>"
        ),
        "Tomcat, 2,000 [OR] conditions": RuleFile(
            "rewrite.config", f"{tomcat}RewriteCond %{{HTTP_USER_AGENT}} .?\nRewriteRule .* - [F]\n"
        ),
        "PingGateway, 1,000 negated operands": RuleFile("route.json", json.dumps(route)),
        "SAP, 2,000 [OR] conditions": RuleFile(
            "actions.txt", f"{sap}if %{{HEADER:user-agent}} regmatch ^.?$\nRegForbiddenUrl .* -\n"
        ),
        "SAP, 2,000 networks": RuleFile(
            "actions.txt", f"{networks}if %{{REMOTE_ADDR}} ipmatch 192.0.2.1\nRegForbiddenUrl .* -\n"
        ),
    }
