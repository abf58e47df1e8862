// Shows an explanation, which is that of `rerail explain --json`.

import { counted, element, find, listButton, placeName, ruleLabel, say, walkWithArrows } from "./dom.js";
import { light, reveal } from "./source.js";

const pane = find("#trace");
walkWithArrows(pane);

const isSamePlace = (one, other) => one?.file === other?.file && one?.line === other?.line && one?.is_whole_file === other?.is_whole_file;

function inkOf(step) {
  if (step.kind === "note") return "blue";
  return (step.matched ?? step.held ?? true) ? "good" : "bad";
}

function verdict(step, words, subject) {
  const isTelling = ([number, text]) => number > 0 || text !== subject;
  const captures = [...step.captures.entries()].filter(isTelling);
  return [
    element("span", `ink ${inkOf(step)}`, words),
    ` "${subject}"`,
    ...captures.map(([number, text]) => element("span", "capture", `${number}: ${text}`)),
  ];
}

const EVENTS = {
  pattern: (step) => verdict(step, step.matched ? "✓ matches" : "✗ does not match", step.subject),
  condition: (step) => verdict(step, step.held ? "✓ holds for" : "✗ fails for", step.value),
  applied: () => [element("span", "ink good", "✓ applies")],
  url: (step) => [element("b", "", `→ ${step.url}`)],
  note: (step) => [`· ${step.text}`],
};

function select(row, step) {
  pane.querySelector("[aria-current]")?.removeAttribute("aria-current");
  row.setAttribute("aria-current", "step");
  reveal(step);
}

// A rule is named once, with its conditions and its effects below it.
function stepRows(steps) {
  let rule;
  let takesConditions = false;
  return steps.map((step) => {
    const event = element("span", "event", ...EVENTS[step.kind](step));
    const isNested = step.kind === "condition" && takesConditions;
    const isNamed = step.file && (step.captures || !isSamePlace(step, rule));
    takesConditions = isNested || step.matched === true;
    if (!isNamed) return element("div", "step", event);
    if (!isNested) rule = step;
    const row = listButton(isNested ? "step nested" : "step", () => select(row, step), ruleLabel(step), event);
    return row;
  });
}

function headline(outcome) {
  switch (outcome.kind) {
    case "forward":
      return ["good", `forward ${outcome.method} ${outcome.target}`];
    case "fallback":
      return ["warn", `fall back: the old server gets ${outcome.method} ${outcome.target}`];
    case "file":
      if (outcome.status === 200) return ["good", `send the file ${outcome.path}`];
      return ["bad", `answer ${outcome.status} with the file ${outcome.path}`];
    case "script":
      return ["good", `run the script ${outcome.path}`];
    case "redirect":
      return ["warn", `redirect ${outcome.status} to ${outcome.location}`];
    case "answer":
      return [outcome.status < 400 ? "good" : "bad", `answer ${outcome.status} ${outcome.reason}`];
    default:
      return ["bad", "the connection is closed with no response"];
  }
}

function edit({ name, before, after }) {
  if (after === null) return ["removes", name];
  return before === null ? ["adds", `${name}: ${after}`] : ["changes", `${name}: ${after} (was ${before})`];
}

function box(ink, title, facts) {
  const given = facts.filter(([, value]) => value);
  const items = given.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]);
  return element("div", `outcome ${ink}`, element("b", "ink", title), element("dl", "", ...items));
}

function outcomeBox({ outcome, fault, decided_by: decidedBy }) {
  const { cause, upstream, fastcgi, variables = {}, request_headers: edits = [], headers = [], body } = outcome;
  return box(...headline(outcome), [
    ["because", fault ?? cause],
    ["caused by", cause && decidedBy && placeName(decidedBy)],
    [cause ? "old server" : "upstream", upstream && (upstream.urls.join(", ") || "none is set, so the client gets 502")],
    ["connects to", upstream?.connects_to],
    ["FastCGI", fastcgi?.join(", ")],
    ...Object.entries(variables).map(([name, value]) => ["variable", `${name}=${value}`]),
    ...edits.map(edit),
    ...headers.filter((line) => !line.startsWith("Location:")).map((line) => ["header", line]),
    ["body", body?.trimEnd()],
  ]);
}

function responseRows({ outcome: { kind, response }, response_steps: steps }) {
  const changes = response?.headers.map(edit) ?? [];
  if (response && response.status !== response.upstream_status) changes.unshift(["status", `${response.status}`]);
  if (response?.body) changes.push(["body", response.body]);
  if (steps.length + changes.length === 0) return [];
  const origin = kind === "script" ? "script" : "upstream";
  const title = response ? `Response, if the ${origin} answers ${response.upstream_status}` : "Response rules, on this answer";
  return [element("h4", "", title), ...stepRows(steps), ...(changes.length ? [box("blue", "response edits", changes)] : [])];
}

function hopRows(hop) {
  const hasCause = hop.decided_by || hop.fault || hop.steps.some(({ kind }) => kind === "applied");
  return [
    element("h3", "", `${hop.method} ${hop.url}`),
    ...(hop.site ? [element("h4", "", `site ${hop.site}`)] : []),
    ...stepRows(hop.steps),
    ...(hasCause ? [] : [element("h4", "", "no rule applies")]),
    outcomeBox(hop),
    ...responseRows(hop),
  ];
}

function summary({ hops, ending }) {
  if (ending?.kind === "loop") return ["bad", `redirect loop: back to request ${ending.back_to}`];
  if (ending?.kind === "too_long") return ["bad", "redirect loop: browsers give up before it ends"];
  if (ending?.kind === "left_site") return ["warn", `leaves the site for ${ending.url}`];
  const [ink, text] = headline(hops.at(-1).outcome);
  return [ink, hops.length > 1 ? `${counted(hops.length - 1, "redirect")}, then ${text}` : text];
}

// What an edit has changed for this request.
function comparisonBox(edited, unedited) {
  const outcomes = ({ hops }) => JSON.stringify(hops.map(({ outcome }) => outcome));
  if (outcomes(edited) === outcomes(unedited)) return box("faint", "the edit does not change this outcome", []);
  const before = summary(unedited)[1];
  const after = summary(edited)[1];
  if (before === after) return box("blue", "the edit changes only details, such as a header or a variable", []);
  return box("blue", "the edit changes this outcome", [["before", before], ["now", after]]);
}

// `unedited` is the same request's explanation without the scratch edits, if there are any.
export function showExplanation(explanation, { unedited, mayReveal }) {
  const { hops } = explanation;
  const comparison = unedited ? [comparisonBox(explanation, unedited)] : [];
  pane.replaceChildren(...comparison, ...hops.flatMap(hopRows));
  pane.scrollTop = 0;
  say(find("#verdict"), ...summary(explanation));
  const placed = hops.flatMap((hop) => [...hop.steps, ...hop.response_steps]).filter((step) => step.file);
  // A pattern's match alone does not make its rule apply.
  light(placed.map((step) => ({ ...step, ink: step.matched ? "blue" : inkOf(step) })));
  // Where no rule decided, the last file on the way is opened, and none of its lines is marked.
  const lastFile = placed.length > 0 ? { ...placed.at(-1), is_whole_file: true } : undefined;
  const place = hops[0].decided_by ?? lastFile;
  if (place && mayReveal) reveal(place);
}

export function showNoExplanation(ink, verdict, message) {
  pane.replaceChildren(element("p", "hint", message));
  say(find("#verdict"), ink, verdict);
  light([]);
}
