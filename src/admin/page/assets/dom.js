// Text from requests and rules enters the page only here, and only as text nodes.

export const find = (selector) => document.querySelector(selector);

// Control characters, and those that reorder the text around them.
const UNPRINTABLE = /[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g;

const printable = (text) => text.replace(UNPRINTABLE, (letter) => `\\u{${letter.charCodeAt(0).toString(16)}}`);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
  return made;
}

export function say(target, ink, text) {
  target.className = ink;
  target.textContent = printable(text);
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

let commonFolder = "";

// Names are shown without the folder that they all start with.
export function leaveOffNames(folder) {
  commonFolder = folder;
}

export const shortName = (file) => (file.startsWith(commonFolder) ? file.slice(commonFolder.length) : file);

export const placeName = ({ file, line, is_whole_file: isWhole }) => shortName(file) + (isWhole ? "" : `:${line}`);

export function ruleLabel(place) {
  const label = element("span", "rule", element("span", "place", placeName(place)), element("span", "text", place.source));
  label.title = place.file;
  return label;
}

async function jsonOf(response) {
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

export const fetchJson = (path, parameters = {}) => fetch(`${path}?${new URLSearchParams(parameters)}`).then(jsonOf);

export const postJson = (path, value) =>
  fetch(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(value) }).then(jsonOf);

// A long list of buttons is one stop for Tab, and is walked with the arrow keys.
export function walkWithArrows(list) {
  list.tabIndex = 0;
  list.addEventListener("keydown", (event) => {
    const buttons = [...list.querySelectorAll("button")];
    const at = buttons.indexOf(document.activeElement);
    const next = buttons[{ ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: buttons.length - 1 }[event.key]];
    if (!next) return;
    event.preventDefault();
    next.focus();
    next.click();
  });
}

export function listButton(className, onClick, ...children) {
  const button = element("button", className, ...children);
  button.tabIndex = -1;
  button.addEventListener("click", onClick);
  return button;
}
