"""Generated rule sets, each in the syntaxes compared, with requests whose right answers are known."""

from dataclasses import dataclass

from traffic import Ask

PASS = "proxy_pass http://origin;"
LANGUAGES = ("en", "de", "fr")


def word(number: int) -> str:
    """A pronounceable word that no other number gives."""
    scrambled = number * 7_654_321 % 80**4
    syllables = (scrambled // 80**place % 80 for place in range(4))
    return "".join("bcdfghklmnprstvz"[syllable // 5] + "aeiou"[syllable % 5] for syllable in syllables)


def spread(count: int) -> list[tuple[int, int]]:
    """2,500 turns, each with the number of the entry that it goes to. No entry has a second before all have one."""
    return [(turn, turn * 7919 % count) for turn in range(2500)]


@dataclass(frozen=True)
class Mixed:
    """Three kinds of rule in turn: an anchored prefix, a leading alternation, and a literal only in the middle."""

    count: int

    @staticmethod
    def pattern(number: int) -> str:
        name = word(number)
        kinds = (rf"^/{name}/(\d+)/([a-z-]+)$", f"^/(en|de|fr)/{name}/(.*)$", rf"/([^/]+)/{name}/(.+)\.html$")
        return kinds[number % 3]

    def apache(self) -> str:
        return "".join(f"RewriteRule {self.pattern(n)} /new/{n}/$1/$2 [L]\n" for n in range(self.count))

    def rewrite(self, number: int) -> str:
        return f'rewrite "{self.pattern(number)}" /new/{number}/$1/$2 break;'

    def nginx_literal(self) -> str:
        return "location / {\n" + "\n".join(map(self.rewrite, range(self.count))) + f"\n{PASS} }}"

    def nginx_by_hand(self) -> tuple[str, str]:
        """Prefix locations for the first two kinds, and a hash map on the middle segment for the third."""
        locations, entries = [], []
        for number in range(self.count):
            name = word(number)
            prefixes = [[f"/{name}/"], [f"/{language}/{name}/" for language in LANGUAGES], []][number % 3]
            locations += [f"location {prefix} {{ {self.rewrite(number)} {PASS} }}" for prefix in prefixes]
            entries += [] if prefixes else [f"{name} {number};"]
        middle = r'rewrite "^/([^/]+)/[^/]+/(.+)\.html$" /new/$rule/$1/$2 break;'
        locations.append(f"location / {{ if ($rule) {{ {middle} }} {PASS} }}")
        maps = 'map $uri $segment { "~^/[^/]+/([^/]+)/" $1; }\nmap $segment $rule {\n' + "\n".join(entries) + "\n}"
        return "\n".join(locations), maps

    def hits(self) -> list[Ask]:
        """Spread over up to 2,500 of the rules."""
        asks = []
        for turn, number in spread(self.count):
            name = word(number)
            path, groups = (
                (f"/{name}/{turn}/some-title", f"{turn}/some-title"),
                (f"/de/{name}/guide/{turn}", f"de/guide/{turn}"),
                (f"/archive/{name}/page-{turn}.html", f"archive/page-{turn}"),
            )[number % 3]
            asks.append(Ask(f"{path}?ref=feed", f"/new/{number}/{groups}?ref=feed"))
        return asks


def misses() -> list[Ask]:
    targets = (f"/{('de', 'blog', 'static')[n % 3]}/{word(500_000 + n)}/{n}/index.html?ref=feed" for n in range(2500))
    return [Ask(target, target) for target in targets]


@dataclass(frozen=True)
class CatchAlls:
    """`^(.*)$` rules told apart by the host, and by the query, in turn."""

    count: int

    def apache(self) -> str:
        def condition(number: int) -> str:
            name = word(number)
            return f"%{{QUERY_STRING}} (^|&)id={name}(&|$)" if number % 2 else rf"%{{HTTP_HOST}} ^{name}\.example$ [NC]"

        return "".join(f"RewriteCond {condition(n)}\nRewriteRule ^(.*)$ /new/{n}$1 [L]\n" for n in range(self.count))

    def nginx_by_hand(self) -> tuple[str, str]:
        hosts = "\n".join(f"{word(number)}.example /new/{number};" for number in range(0, self.count, 2))
        ids = "\n".join(f"{word(number)} /new/{number};" for number in range(1, self.count, 2))
        maps = f"map $arg_id $by_id {{\n{ids}\n}}\nmap $host $to {{\ndefault $by_id;\n{hosts}\n}}"
        return f"location / {{ if ($to) {{ rewrite ^(.*)$ $to$1 break; }} {PASS} }}", maps

    def hits(self) -> list[Ask]:
        asks = []
        for turn, number in spread(self.count):
            host, query = ("www.example.com", f"id={word(number)}") if number % 2 else (f"{word(number)}.example", "a")
            asks.append(Ask(f"/page/{turn}?{query}", f"/new/{number}/page/{turn}?{query}", host))
        return asks


@dataclass(frozen=True)
class RedirectService:
    """A folder with an .htaccess for each project. With 2,800: 18,000 rules, and 13,000 conditions on Accept."""

    folders: int

    def files(self) -> dict[str, str]:
        files = {}
        for number in range(self.folders):
            site, lines = f"https://{word(number)}.example", ["# Résumé of the project", "RewriteEngine On"]
            types = ("text/turtle", r"application/rdf\+xml", r"application/ld\+json", "text/n3", "text/csv")
            for place, media_type in enumerate(types[: 5 if number % 14 < 9 else 4]):
                lines += [
                    f"RewriteCond %{{HTTP_ACCEPT}} {media_type}",
                    f"RewriteRule ^(.*)$ {site}/{place}/$1 [R=303,L]",
                ]
            lines += [f"RewriteRule ^docs/?$ {site}/docs [R=302,L]"] * (number % 14 < 11)
            lines.append(f"RewriteRule ^(.*)$ {site}/html/$1 [R=302,L]")
            files[f"{word(number)}/.htaccess"] = ("\r\n" if number % 10 == 0 else "\n").join(lines) + "\n"
        return files

    def hits(self) -> list[Ask]:
        names = (word(number) for _, number in spread(self.folders))
        return [Ask(f"/{name}/term{n}", f"https://{name}.example/html/term{n}") for n, name in enumerate(names)]
