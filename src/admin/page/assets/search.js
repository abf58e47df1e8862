// The box that names the open file, and finds another by any words of its path.

import { element, fetchJson, find, shortName } from "./dom.js";

const box = find("#file");
const list = find("#matches");
let names = [];
let active = 0;
let openName = "";
let latestSearch = 0;
let searching = Promise.resolve();

export function showFileName(name) {
  openName = name;
  box.title = name;
  if (list.hidden) box.value = shortName(name);
}

function close() {
  latestSearch++;
  list.hidden = true;
  box.ariaExpanded = "false";
  box.removeAttribute("aria-activedescendant");
  showFileName(openName);
}

function activate(place) {
  active = Math.max(0, Math.min(place, names.length - 1));
  list.querySelectorAll("[role=option]").forEach((option, at) => (option.ariaSelected = `${at === active}`));
  box.setAttribute("aria-activedescendant", `match-${active}`);
  find(`#match-${active}`)?.scrollIntoView({ block: "nearest" });
}

function choose(name) {
  close();
  box.dispatchEvent(new CustomEvent("choose", { detail: name }));
}

async function search(words) {
  const number = ++latestSearch;
  list.hidden = false;
  box.ariaExpanded = "true";
  const found = await fetchJson("page/files", { name: words }).catch((error) => ({ total: 0, names: [], error }));
  if (number !== latestSearch) return;
  names = found.names;
  const options = names.map((name, at) => {
    const option = Object.assign(element("li", "", shortName(name)), { id: `match-${at}`, role: "option" });
    option.addEventListener("click", () => choose(name));
    return option;
  });
  const more = found.total - names.length;
  const note = more > 0 ? `and ${more.toLocaleString("en")} more; type a part of the path` : (found.error?.message ?? "no file has this in its path");
  list.replaceChildren(...options, ...(more > 0 || names.length === 0 ? [element("li", "note", note)] : []));
  activate(0);
}

box.addEventListener("focus", () => box.select());
box.addEventListener("click", () => list.hidden && (searching = search("")));
box.addEventListener("input", () => (searching = search(box.value)));
box.addEventListener("blur", close);
// The box keeps the focus, so that the list is still there for the click.
list.addEventListener("mousedown", (event) => event.preventDefault());
box.addEventListener("keydown", async (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step) {
    event.preventDefault();
    if (list.hidden) searching = search("");
    else activate(active + step);
  } else if (event.key === "Escape") {
    close();
  } else if (event.key === "Enter" && !list.hidden) {
    await searching;
    if (names[active]) choose(names[active]);
  }
});
