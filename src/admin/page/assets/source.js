// The rule files, a window of lines at a time, with the lines of the trace lit.
//
// A file that is being edited is drawn whole, under a transparent text area. The lines give it their numbers, their
// colours and its size.

import { counted, element, fetchJson, find } from "./dom.js";
import { announceEdit, drafts } from "./edits.js";
import { showFileName } from "./search.js";

const pane = find("#source");
const editButton = find("#edit");
let shown;
let current;
let lit = [];
let latestWindow = 0;
// The file and line that are being fetched.
let awaited;

function covers(place, line) {
  if (place?.file !== shown.file || place.is_whole_file) return false;
  return place.line <= line && line <= (place.last_line ?? place.line);
}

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

function drawLines() {
  const { total, first, lines } = shown;
  const rows = lines.map((text, at) => {
    const row = element("div", "line", text);
    row.dataset.number = first + at;
    return row;
  });
  pane.querySelector(".rows").replaceChildren(...rows);
  pane.style.setProperty("--digits", `${String(total).length}ch`);
}

function draftWindow(file) {
  const lines = drafts.get(file).text.split("\n");
  return { file, total: lines.length, first: 1, lines, isDraft: true };
}

function editor(file) {
  const area = Object.assign(element("textarea", ""), { id: "editor", spellcheck: false, wrap: "off" });
  area.ariaLabel = "Scratch copy";
  area.value = drafts.get(file).text;
  area.addEventListener("input", () => {
    drafts.get(file).text = area.value;
    shown = draftWindow(file);
    drawLines();
    paint();
    // It has just grown to fit, and may have scrolled before that.
    pane.scrollBy(area.scrollLeft, area.scrollTop);
    area.scrollTo(0, 0);
    announceEdit();
  });
  return area;
}

function draw() {
  const { file, total, first, lines, isDraft, locked } = shown;
  const rows = element("div", "rows");
  pane.replaceChildren(isDraft ? element("div", "lines draft", rows, editor(file)) : element("div", "lines", rows));
  drawLines();
  showFileName(file);
  editButton.disabled = Boolean(isDraft || locked);
  editButton.title = locked ?? "Try an edit on a scratch copy";
  find("#paging").hidden = lines.length >= total;
  find("#earlier").disabled = first === 1;
  find("#later").disabled = first + lines.length > total;
  find("#line").placeholder = counted(total, "line");
}

function showHint(text) {
  shown = undefined;
  editButton.disabled = true;
  pane.replaceChildren(element("p", "hint", text));
}

async function open(file, line, isFresh = false) {
  const number = ++latestWindow;
  awaited = undefined;
  const isShown = shown?.file === file && shown.first <= line && line < shown.first + shown.lines.length;
  if (isFresh || !isShown) {
    awaited = { file, line };
    const answer = drafts.has(file) ? draftWindow(file) : await fetchJson("page/source", { file, line }).catch((error) => error);
    if (number !== latestWindow) return;
    awaited = undefined;
    if (answer instanceof Error) return showHint(answer.message);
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
  if (shown?.isDraft) return;
  if (awaited) await open(awaited.file, awaited.line, true);
  else if (shown) await open(shown.file, shown.first, true);
  if (shown || awaited) return;
  const { names } = await fetchJson("page/files");
  if (names.length > 0) await open(names[0], 1);
  else showHint("No rule files are loaded.");
}

async function startEditing() {
  const { file, first } = shown;
  const line = current?.file === file ? current.line : first;
  // A text area has only one kind of line end.
  const text = (await fetchJson("page/text", { file })).replace(/\r\n?/g, "\n");
  drafts.set(file, { text, original: text });
  await open(file, line, true);
  const area = find("#editor");
  const offset = text.split("\n", line).join("\n").length;
  area?.setSelectionRange(offset, offset);
  area?.focus({ preventScroll: true });
  announceEdit();
}

editButton.addEventListener("click", () => startEditing().catch((error) => showHint(error.message)));
find("#discard").addEventListener("click", async () => {
  drafts.clear();
  if (shown) await open(shown.file, 1, true);
  announceEdit();
});
find("#file").addEventListener("choose", ({ detail: name }) => open(name, lit.find(({ file }) => file === name)?.line ?? 1));
find("#earlier").addEventListener("click", () => open(shown.file, shown.first - 1));
find("#later").addEventListener("click", () => open(shown.file, shown.first + shown.lines.length));
find("#line").addEventListener("change", ({ target }) => {
  if (target.valueAsNumber >= 1) reveal({ file: shown.file, line: Math.floor(target.valueAsNumber) });
});
