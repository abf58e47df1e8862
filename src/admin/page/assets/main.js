import { counted, element, fetchJson, find, leaveOffNames, postJson, say } from "./dom.js";
import { edits, showProblems } from "./edits.js";
import { refreshHits, showFallbacks } from "./hits.js";
import { addSample, INTERVAL } from "./plots.js";
import { light, reloadSources, reveal } from "./source.js";
import { showExplanation, showNoExplanation } from "./trace.js";

const HITS_INTERVAL = 5000;

const form = find("#question");
let load;
let hasProxy = false;
let shownErrors = "";
let hasAsked = false;
let isAsking = false;
let isStale = false;
// Whether the source may move to the deciding rule. It must not while somebody types in it.
let mayReveal = false;
// Somebody has chosen a file since the last question, and a reload must not take it away.
let isBrowsing = false;

async function tryEdits(question) {
  const { loads, problems, edited, unedited } = await postJson("page/try", { question, edits: Object.fromEntries(edits()) });
  if (isStale) return;
  showProblems(problems, reveal);
  if (edited) return showExplanation(edited, { unedited, mayReveal });
  if (loads) return showNoExplanation("good", "the edited rules load", "Type a URL to see what they make of it.");
  showNoExplanation("bad", "the edited rules do not load", "The errors are listed above.");
  light(problems.filter(({ level }) => level === "error").map((problem) => ({ ...problem, ink: "bad" })));
}

async function askOnce() {
  const question = Object.fromEntries(new FormData(form));
  if (edits().length > 0) return tryEdits(question);
  showProblems([]);
  if (!hasAsked || !question.url) return showNoExplanation("", "", "Type a URL to see what the rules make of it.");
  const explanation = await fetchJson("page/explain", question);
  if (!isStale) showExplanation(explanation, { mayReveal });
}

// One question is under way at a time, however fast the edits come, and the last one is always asked.
async function ask({ reveals }) {
  mayReveal = reveals;
  isStale = true;
  if (isAsking) return;
  isAsking = true;
  while (isStale) {
    isStale = false;
    await askOnce().catch((error) => showNoExplanation("bad", "this request cannot be explained", error.message));
  }
  isAsking = false;
}

function showLoadErrors({ text, stopped_the_load: hasStopped }) {
  find("#load-errors").hidden = !text;
  const title = hasStopped ? "The last reload failed, so the older rules are still in use" : "Some folders are closed by errors";
  find("#load-errors h2").textContent = title;
  // Drawing it again would drop a selection.
  if (text === shownErrors) return;
  shownErrors = text;
  find("#load-errors .scroll").replaceChildren(...text.trimEnd().split("\n").map((line) => element("div", "", line)));
}

async function refreshState() {
  const state = await fetchJson("page/live");
  const { proxy } = state;
  hasProxy = Boolean(proxy);
  document.body.classList.toggle("has-proxy", hasProxy);
  leaveOffNames(state.tree);
  showLoadErrors(state.errors);
  const facts = proxy ? [counted(proxy.workers, "worker"), counted(proxy.connections, "connection")] : ["no proxy is running"];
  say(find("#state"), "", [`version ${state.version}`, ...facts].join(" · "));
  if (proxy) {
    addSample(proxy);
    showFallbacks(proxy.fallbacks);
  }
  if (load === state.load) return;
  // Lines may have moved, so nothing that points into the old files may stay.
  await reloadSources();
  if (hasAsked) ask({ reveals: !find("#editor") && !isBrowsing });
  load = state.load;
}

async function poll(refresh, interval) {
  try {
    if (!document.hidden) await refresh();
  } catch {
    say(find("#state"), "bad", "rerail does not answer");
  }
  setTimeout(poll, interval, refresh, interval);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  hasAsked = true;
  isBrowsing = false;
  ask({ reveals: !find("#editor") });
});
form.addEventListener("change", (event) => {
  if (event.target.type === "checkbox" && hasAsked) ask({ reveals: !find("#editor") });
});
find("#file").addEventListener("choose", () => {
  isBrowsing = true;
  mayReveal = false;
});
document.addEventListener("edit", () => ask({ reveals: false }));
document.addEventListener("keydown", (event) => {
  const isTyping = event.target.matches("input, textarea");
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
    form.requestSubmit();
  } else if (event.key === "/" && !isTyping) {
    event.preventDefault();
    form.elements.url.focus();
    form.elements.url.select();
  }
});

const linkedUrl = new URLSearchParams(location.hash.slice(1)).get("url");
if (linkedUrl) {
  form.elements.url.value = linkedUrl;
  hasAsked = true;
}
await poll(refreshState, INTERVAL);
poll(() => hasProxy && refreshHits(), HITS_INTERVAL);
