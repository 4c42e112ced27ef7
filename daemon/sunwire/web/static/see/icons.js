import { h } from "./dom.js";

const RING = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18";
const PATHS = {
  sun: "M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8M12 2v2M12 20v2M2 12h2M20 12h2M5 5l1.4 1.4M17.6 17.6 19 19M5 19l1.4-1.4M17.6 6.4 19 5",
  house: "M3 11.5 12 4l9 7.5M5.5 10v10h13V10M10 20v-5h4v5",
  battery: "M7 5h10v16H7zM10 2.5h4",
  grid: "M7 22 11 2h2l4 20M5 7h14M3 12h18M9 12l7.5 7M15 12l-7.5 7",
  sliders: "M4 7h16M4 17h16M9 4v6M15 14v6",
  plug: "M9 3v5M15 3v5M6 8h12v4a6 6 0 0 1-12 0zM12 18v4",
  check: `${RING}M8 12.5l3 3 5-6`,
  alert: "M12 3.5 2.5 20h19zM12 10v4.5M12 17.3v.2",
  wait: `${RING}M12 7v5l3 2`,
  left: "M15 5l-7 7 7 7",
  right: "M9 5l7 7-7 7",
};

/** It is 24 units wide and high. */
export function symbol(name) {
  return h("path", { d: PATHS[name] });
}

export function icon(name) {
  return h("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, symbol(name));
}
