// The scratch copies of rule files. They live in this page alone, and go to rerail with each question.

import { counted, element, find, listButton, ruleLabel, walkWithArrows } from "./dom.js";

// Each has `text`, and the `original` that it was made from.
export const drafts = new Map();

const banner = find("#scratch");
const problemList = find("#problems");
walkWithArrows(problemList);

export function edits() {
  const changed = [...drafts].filter(([, { text, original }]) => text !== original);
  return changed.map(([file, { text }]) => [file, text]);
}

export function announceEdit() {
  const count = edits().length;
  banner.hidden = drafts.size === 0;
  const state = count === 0 ? "Type in the source to try an edit." : `${counted(count, "file")} edited.`;
  find("#scratch p").textContent = `${state} This is a scratch copy: nothing is saved, and nothing is served from it.`;
  document.dispatchEvent(new Event("edit"));
}

// `onChoose` is given the problem that was clicked.
export function showProblems(problems, onChoose) {
  const row = (problem) => {
    const ink = problem.level === "error" ? "bad" : "warn";
    const help = problem.help ? ` (${problem.help})` : "";
    const message = element("span", "event", element("b", `ink ${ink}`, `${problem.level}: `), problem.message + help);
    if (!problem.file) return element("div", "step", message);
    return listButton("step", () => onChoose(problem), ruleLabel(problem), message);
  };
  problemList.replaceChildren(...problems.map(row));
  problemList.hidden = problems.length === 0;
}

window.addEventListener("beforeunload", (event) => {
  if (edits().length > 0) event.preventDefault();
});
