// Where the power flows now: the sun, the house, the battery and the grid, wired to one point.

import { h } from "./dom.js";
import { symbol } from "./icons.js";
import { FLOWS, flow, isImpossible, isKnown, rounded } from "./words.js";

const WIDTH = 300;
const ROW = 72; // from one row of discs to the next
const RADIUS = 25;
const PICTURES = { pv_power: "sun", load_power: "house", battery_power: "battery", grid_power: "grid" };

export function flowPicture(flows) {
  const keys = Object.keys(PICTURES).filter((key) => key in flows);
  const [above, below] = [keys.slice(0, 2), keys.slice(2)];
  const height = 2 * RADIUS + 12 + (below.length ? ROW : 0);
  const middle = [WIDTH / 2, height / 2];
  const centreOf = (index) => [
    keys.length === 1 ? WIDTH / 2 : WIDTH * (index % 2 ? 0.75 : 0.25),
    RADIUS + 6 + (index < 2 ? 0 : ROW),
  ];
  return h(
    "div",
    { class: `flow live ${keys.length === 1 ? "single" : ""}` },
    above.map((key) => place(key, flows)),
    h(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${height}`, "aria-hidden": "true" },
      keys.length > 1 && keys.map((key, index) => wire(key, flows[key], centreOf(index), middle)),
      keys.length > 1 && h("circle", { class: "middle", cx: middle[0], cy: middle[1], r: 4 }),
      keys.map((key, index) => disc(key, flows, centreOf(index))),
    ),
    below.map((key) => place(key, flows)),
  );
}

function place(key, flows) {
  const { amount, word } = flow(key, flows[key]);
  const hasLevel = key === "battery_power" && isKnown(flows.battery_soc);
  return h(
    "div",
    { class: `place ${key}` },
    h("span", { class: "name" }, FLOWS[key].name, hasLevel && ` ${rounded(flows.battery_soc, "%")}`),
    h("b", {}, amount),
    h("span", { class: "word" }, word),
  );
}

function disc(key, flows, [x, y]) {
  const filled = key === "battery_power" ? 12 * ((flows.battery_soc ?? 0) / 100) : 0;
  return h(
    "g",
    { class: key, transform: `translate(${x} ${y})` },
    h("circle", { class: "disc", r: RADIUS }),
    h(
      "g",
      { class: "icon", transform: "scale(1.25) translate(-12 -12)" },
      symbol(PICTURES[key]),
      h("rect", { x: 9, width: 6, y: 19 - filled, height: filled }),
    ),
  );
}

function wire(key, watts, [x, y], [middleX, middleY]) {
  const inwards =
    Math.sign(Math.round(isImpossible(key, watts) ? 0 : (watts ?? 0))) * (key === "load_power" ? -1 : 1);
  const d = `M${x} ${y}L${middleX} ${middleY}`;
  if (!inwards) return h("path", { class: "wire", d });
  const angle = (Math.atan2(middleY - y, middleX - x) * 180) / Math.PI + (inwards > 0 ? 0 : 180);
  const at = [x + 0.64 * (middleX - x), y + 0.64 * (middleY - y)];
  return h(
    "g",
    { class: key },
    h("path", { class: `wire moving ${inwards > 0 ? "" : "outwards"}`, d }),
    h("path", {
      class: "arrow",
      d: "M8 0-6 7V-7Z",
      transform: `translate(${at.join(" ")}) rotate(${angle})`,
    }),
  );
}
