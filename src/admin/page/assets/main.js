import { counted, fetchJson, find, say } from "./dom.js";
import { refreshHits } from "./hits.js";
import { addSample, INTERVAL } from "./plots.js";
import { reloadSources } from "./source.js";
import { showExplanation, showProblem } from "./trace.js";

const HITS_INTERVAL = 5000;

const form = find("#question");
let latestQuestion = 0;
let reloads;

async function explain() {
  const number = ++latestQuestion;
  try {
    const explanation = await fetchJson("page/explain", new FormData(form));
    if (number === latestQuestion) showExplanation(explanation);
  } catch (error) {
    if (number === latestQuestion) showProblem(error.message);
  }
}

async function refreshTotals() {
  const totals = await fetchJson("page/live");
  addSample(totals);
  const facts = [`version ${totals.version}`, counted(totals.workers, "worker"), counted(totals.connections, "connection")];
  if (totals.last_reload_failed) facts.unshift("the last reload failed, so older rules are serving");
  say(find("#state"), totals.last_reload_failed ? "bad" : "", facts.join(" · "));
  if (reloads === totals.reloads) return;
  // Lines may have moved, so nothing that points into the old files may stay.
  await reloadSources();
  if (latestQuestion > 0) await explain();
  reloads = totals.reloads;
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
  explain();
});
form.addEventListener("change", (event) => {
  if (event.target.type === "checkbox" && latestQuestion > 0) explain();
});
document.addEventListener("keydown", (event) => {
  const isTyping = event.target.matches("input, textarea, select");
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
    form.requestSubmit();
  } else if (event.key === "/" && !isTyping) {
    event.preventDefault();
    form.elements.url.focus();
    form.elements.url.select();
  }
});

poll(refreshTotals, INTERVAL);
poll(refreshHits, HITS_INTERVAL);
