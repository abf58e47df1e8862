// Traffic and latency. Each point is the difference between two of the workers' running totals.

import { element, find } from "./dom.js";

export const INTERVAL = 1000;
const SHOWN = 60_000;

const figures = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" }).format;

function duration(microseconds) {
  if (microseconds < 1e3) return `${figures(microseconds)} µs`;
  return microseconds < 1e6 ? `${figures(microseconds / 1e3)} ms` : `${figures(microseconds / 1e6)} s`;
}

const sum = (pairs) => pairs.reduce((total, [, count]) => total + count, 0);

const rate = (low, high) => (sample) =>
  sum(sample.statuses.filter(([status]) => low <= status && status <= high)) / sample.seconds;

// Undefined for an interval with no requests.
const quantile = (share) => (sample) => {
  let left = sum(sample.microseconds) * share;
  return sample.microseconds.find(([, count]) => count > 0 && (left -= count) <= 0)?.[0];
};

const PLOTS = [
  {
    card: find("#traffic"),
    format: figures,
    series: [["2xx", "good", rate(0, 299)], ["3xx", "blue", rate(300, 399)], ["4xx", "warn", rate(400, 499)], ["5xx", "bad", rate(500, 999)]],
  },
  { card: find("#latency"), format: duration, series: [["p50", "good", quantile(0.5)], ["p90", "blue", quantile(0.9)], ["p99", "warn", quantile(0.99)]] },
];

let samples = [];
let previous;

function since(before, now) {
  const counts = new Map(before);
  return now.map(([key, count]) => [key, count - (counts.get(key) ?? 0)]);
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 2, 3, 5, 10].find((step) => step * unit >= value);
}

function curve(ink, values, top, now) {
  const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
  const moves = values.map((value, at) => {
    if (value === undefined) return "";
    const point = `${100 - (100 * (now - samples[at].time)) / SHOWN} ${100 - (100 * value) / top}`;
    return values[at - 1] === undefined ? `M${point}h0` : `L${point}`;
  });
  path.setAttribute("class", ink);
  path.setAttribute("d", moves.join(""));
  return path;
}

function draw({ card, format, series }, now) {
  const lines = series.map(([name, ink, measure]) => ({ name, ink, values: samples.map(measure) }));
  const top = roundUp(Math.max(1, ...lines.flatMap(({ values }) => values.map((value) => value ?? 0))));
  const label = ({ name, ink, values }) =>
    element("span", ink, `${name} ${values.at(-1) === undefined ? "–" : format(values.at(-1))}`);
  const drawn = lines.filter(({ values }) => values.some((value) => value > 0));
  card.querySelector("svg").replaceChildren(...drawn.map(({ ink, values }) => curve(ink, values, top, now)));
  card.querySelector(".legend").replaceChildren(...lines.map(label));
  card.querySelector(".top").textContent = drawn.length ? format(top) : "no requests";
}

export function addSample(totals) {
  const time = performance.now();
  // After a restart, or when a worker missed its turn, the totals do not follow on.
  if (previous?.workers === totals.workers && sum(totals.statuses) >= sum(previous.statuses)) {
    samples.push({
      time,
      seconds: (time - previous.time) / 1000,
      statuses: since(previous.statuses, totals.statuses),
      microseconds: since(previous.microseconds, totals.microseconds),
    });
  }
  previous = { ...totals, time };
  samples = samples.filter((sample) => time - sample.time <= SHOWN);
  for (const plot of PLOTS) draw(plot, time);
}
