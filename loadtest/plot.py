"""Draws CPU per request against the number of rules, as SVG with both axes logarithmic."""

import math

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 720, 380, 70, 90, 40, 50
COLOURS = {"rerail": "#0b6bcb", "nginx": "#b45309"}


def draw(series: dict[str, list[tuple[int, float]]]) -> str:
    """Each series is a list of (rules, microseconds)."""
    top_decade = math.ceil(math.log10(max(cost for points in series.values() for _, cost in points)))

    def x(rules: float) -> float:
        return round(LEFT + math.log10(rules) / 5 * (WIDTH - LEFT - RIGHT), 1)

    def y(cost: float) -> float:
        return round(HEIGHT - BOTTOM - math.log10(cost) / top_decade * (HEIGHT - TOP - BOTTOM), 1)

    def text(left: float, top: float, words: str, anchor: str = "middle", colour: str = "#444") -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>']
    parts.append(text(LEFT, 22, "Proxy CPU for a request that matches no rule, in µs", "start"))
    parts.append(text((WIDTH + LEFT - RIGHT) / 2, HEIGHT - 10, "regex rules"))
    parts += [text(x(10**decade), HEIGHT - BOTTOM + 20, f"{10**decade:,}") for decade in range(6)]
    for cost in (10**decade for decade in range(top_decade + 1)):
        parts.append(f'<path d="M{LEFT} {y(cost)}H{WIDTH - RIGHT}" stroke="#ddd"/>')
        parts.append(text(LEFT - 10, y(cost) + 4, f"{cost:,}", "end"))
    for name, points in series.items():
        colour, (last_rules, last_cost) = COLOURS[name], points[-1]
        line = " ".join(f"{x(rules)},{y(cost)}" for rules, cost in points)
        parts.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2.5"/>')
        parts += [f'<circle cx="{x(rules)}" cy="{y(cost)}" r="4" fill="{colour}"/>' for rules, cost in points]
        parts.append(text(x(last_rules) + 10, y(last_cost) + 4, f"{name}: {last_cost:,.0f}", "start", colour))
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" style="font: 13px sans-serif">'
    return "\n".join([opening, *parts, "</svg>\n"])
