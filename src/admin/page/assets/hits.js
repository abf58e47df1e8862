// The busiest rules, and the causes for which requests fall back.

import { counted, element, fetchJson, find, listButton, ruleLabel, walkWithArrows } from "./dom.js";
import { reveal } from "./source.js";

const LISTED = 100;

const list = find("#hits");
walkWithArrows(list);

function row(rule, most) {
  const share = element("span", "share");
  share.style.width = `${(100 * rule.hits) / most}%`;
  const count = element("span", "count", rule.hits.toLocaleString("en"));
  const button = listButton("hit", () => reveal(rule), count, share, ruleLabel(rule));
  button.dataset.rule = `${rule.site} ${rule.file}:${rule.line}`;
  return button;
}

export function showFallbacks(counts) {
  const causes = Object.entries(counts).sort(([, one], [, other]) => other - one);
  const rows = causes.map(([cause, count]) => element("div", "cause", element("span", "count", count.toLocaleString("en")), cause));
  find("#fallbacks").hidden = rows.length === 0;
  find("#fallbacks .scroll").replaceChildren(...rows);
}

export async function refreshHits() {
  const { total, never_hit: neverHit, rules } = await fetchJson("rules", { limit: LISTED });
  const focused = document.activeElement.dataset.rule;
  const rows = rules.map((rule) => row(rule, Math.max(1, rules[0].hits)));
  list.replaceChildren(...rows);
  rows.find(({ dataset }) => dataset.rule === focused)?.focus({ preventScroll: true });
  find("#hits-summary").textContent = `${counted(total, "rule")}, ${neverHit.toLocaleString("en")} never hit`;
}
