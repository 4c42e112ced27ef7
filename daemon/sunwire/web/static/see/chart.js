// Powers over time. A touch, the pointer or the arrow keys pick a time, whose values stand below.

import { h } from "./dom.js";
import { changing, remember } from "./screen.js";
import { exact, isKnown } from "./words.js";

const WIDTH = 1000;
const HEIGHT = 100;
const LEAST_SPAN = 100; // W
const HEADROOM = 1.08;
const MOST_GRID_LINES = 7;

/**
 * `times` and each of `series` are equally long. The axis goes from 0 to `span`, and has `ticks`,
 * each a time and a label. Two samples more than `longestStep` apart have a gap between them.
 * `valuesAt` gives the rows below for an index, and `timeAt` their heading.
 */
export function chart(name, { times, span, ticks, series, longestStep, valuesAt, timeAt }) {
  const picked = remember(`chart ${name}`, { time: null });
  const index = picked.time === null ? times.length - 1 : nearest(times, picked.time);
  const isBeyond = picked.time !== null && Math.abs(times[index] - picked.time) > longestStep;
  const shownTime = isBeyond ? picked.time : times[index];
  const rows = valuesAt(isBeyond ? -1 : index);
  const values = Object.values(series).flat().filter(isKnown);
  const [low, high] = [Math.min(0, ...values), Math.max(LEAST_SPAN, ...values)].map((end) => end * HEADROOM);
  const levels = gridLevels(low, high);
  const x = (time) => (WIDTH * time) / span;
  const y = (watts) => (HEIGHT * (high - watts)) / (high - low);

  const pick = changing((event) => {
    const box = event.currentTarget.getBoundingClientRect();
    picked.time = Math.min(Math.max((span * (event.clientX - box.left)) / box.width, 0), span * 0.9999);
  });
  const step = changing((event) => {
    const far = Math.ceil(times.length / 24);
    const moves = {
      ArrowLeft: -1,
      ArrowRight: 1,
      PageDown: -far,
      PageUp: far,
      Home: -Infinity,
      End: Infinity,
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    picked.time = times[Math.min(Math.max(index + moves[event.key], 0), times.length - 1)];
  });
  const plot = {
    class: "plot",
    tabindex: 0,
    role: "slider",
    "aria-label": name,
    "aria-valuemin": 0,
    "aria-valuemax": times.length - 1,
    "aria-valuenow": index,
    "aria-valuetext": [timeAt(shownTime), ...rows.map((row) => `${row.label} ${row.text}`)].join(", "),
    onpointerdown: pick,
    onpointermove: pick,
    onpointerleave: changing((event) => event.pointerType === "mouse" && (picked.time = null)),
    onkeydown: step,
  };
  return h(
    "figure",
    { class: "chart" },
    h(
      "div",
      plot,
      h(
        "svg",
        { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
        levels.map((watts) => h("path", { class: watts ? "rule" : "zero", d: `M0 ${y(watts)}H${WIDTH}` })),
        Object.entries(series).map(([key, powers]) => curve(key, runs(times, powers, longestStep), x, y)),
        h("path", { class: "cursor", d: `M${x(shownTime)} 0V${HEIGHT}` }),
      ),
      levels.map((watts) => h("span", { class: "level", style: `top: ${y(watts)}%` }, levelText(watts))),
      ticks.map(([time, label]) =>
        h("span", { class: "tick", style: `left: ${(100 * time) / span}%` }, label),
      ),
    ),
    legend(timeAt(shownTime), rows),
  );
}

/** Each row has a `label` and a `text`, and the `key` of its colour if it is drawn. */
export function legend(title, rows) {
  const row = ({ key, label, text }) =>
    h("div", {}, h("dt", { class: key && `dot ${key}` }, label), h("dd", {}, text));
  return h("figcaption", {}, h("b", {}, title), h("dl", { class: "legend" }, rows.map(row)));
}

function nearest(times, time) {
  const distances = times.map((each) => Math.abs(each - time));
  return distances.indexOf(Math.min(...distances));
}

/** Round numbers between these two. */
function gridLevels(low, high) {
  const least = (high - low) / MOST_GRID_LINES;
  const magnitude = 10 ** Math.floor(Math.log10(least));
  const step = magnitude * [1, 2, 5, 10].find((factor) => factor * magnitude >= least);
  const [first, last] = [Math.ceil(low / step), Math.floor(high / step)];
  return Array.from({ length: last - first + 1 }, (_, number) => (first + number) * step + 0);
}

function levelText(watts) {
  const size = Math.abs(watts);
  return size >= 1000 ? exact(size / 1000, "kW") : exact(size, size ? "W" : "");
}

/** The stretches without a gap, each as pairs of a time and a value. */
function runs(times, values, longestStep) {
  const found = [];
  values.forEach((value, index) => {
    if (!isKnown(value)) return;
    const goesOn = isKnown(values[index - 1]) && times[index] - times[index - 1] <= longestStep;
    if (!goesOn) found.push([]);
    found.at(-1).push([times[index], value]);
  });
  return found;
}

function curve(key, stretches, x, y) {
  const point = ([time, value]) => `${x(time).toFixed(1)} ${y(value).toFixed(1)}`;
  // The step of no length makes a single sample a dot.
  const line = (run) => `M${run.map(point).join("L")}h0`;
  const area = (run) => `${line(run)}V${y(0)}H${x(run[0][0]).toFixed(1)}Z`;
  return h(
    "g",
    { class: key },
    h("path", { class: "area", d: stretches.map(area).join("") }),
    h("path", { class: "line", d: stretches.map(line).join("") }),
  );
}
