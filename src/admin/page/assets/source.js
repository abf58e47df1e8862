// The rule files, a window of lines at a time, with the lines of the trace lit.

import { counted, element, fetchJson, find } from "./dom.js";

const pane = find("#source");
const files = find("#files");
let shown;
let current;
let lit = [];
let latestWindow = 0;

const covers = (place, line) => place?.file === shown.file && place.line <= line && line <= (place.last_line ?? place.line);

// A line that applied once stays green, however often it missed in other passes.
function inkOf(line) {
  const steps = lit.filter((step) => covers(step, line));
  return (steps.find((step) => step.kind === "applied") ?? steps.at(-1))?.ink ?? "";
}

function paint() {
  for (const row of pane.querySelectorAll(".line")) {
    const line = Number(row.dataset.number);
    row.className = `line ${inkOf(line)} ${covers(current, line) ? "current" : ""}`;
  }
}

function option(file) {
  return Object.assign(element("option", "", file), { value: file });
}

function draw() {
  const { file, total, first, lines } = shown;
  const rows = lines.map((text, at) => {
    const row = element("div", "line", text);
    row.dataset.number = first + at;
    return row;
  });
  const block = element("div", "lines", ...rows);
  block.style.setProperty("--digits", `${String(total).length}ch`);
  pane.replaceChildren(block);
  if (![...files.options].some(({ value }) => value === file)) files.append(option(file));
  files.value = file;
  find("#paging").hidden = lines.length >= total;
  find("#earlier").disabled = first === 1;
  find("#later").disabled = first + lines.length > total;
  find("#line").placeholder = counted(total, "line");
}

async function open(file, line, isFresh = false) {
  const number = ++latestWindow;
  const isShown = shown?.file === file && shown.first <= line && line < shown.first + shown.lines.length;
  if (isFresh || !isShown) {
    const answer = await fetchJson("page/source", { file, line }).catch((error) => error);
    if (number !== latestWindow) return;
    if (answer instanceof Error) {
      shown = undefined;
      pane.replaceChildren(element("p", "hint", answer.message));
      return;
    }
    shown = answer;
    draw();
  }
  paint();
  const row = pane.querySelector(`[data-number="${Math.min(line, shown.total)}"]`);
  if (row) pane.scrollTop = row.offsetTop - pane.clientHeight / 2;
}

export function reveal(place) {
  current = place;
  return open(place.file, place.line);
}

// Each step has a place and an `ink`.
export function light(steps) {
  lit = steps;
  current = undefined;
  paint();
}

export async function reloadSources() {
  const names = await fetchJson("page/files");
  const file = names.includes(shown?.file) ? shown.file : names[0];
  files.replaceChildren(...names.map(option));
  if (file) await open(file, 1, true);
  else pane.replaceChildren(element("p", "hint", "No rule files are loaded."));
}

files.addEventListener("change", () => open(files.value, lit.find(({ file }) => file === files.value)?.line ?? 1));
find("#earlier").addEventListener("click", () => open(shown.file, shown.first - 1));
find("#later").addEventListener("click", () => open(shown.file, shown.first + shown.lines.length));
find("#line").addEventListener("change", ({ target }) => {
  if (target.valueAsNumber >= 1) reveal({ file: files.value, line: Math.floor(target.valueAsNumber) });
});
