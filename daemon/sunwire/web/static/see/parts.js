// What several screens have.

import { h } from "./dom.js";
import { icon } from "./icons.js";
import { sentence } from "./words.js";

export function card(title, ...content) {
  return h("section", { class: "card", "aria-label": title }, h("h2", {}, title), content);
}

export function heading(title, back) {
  const link = back && h("a", { class: "round", href: back, "aria-label": "Back" }, icon("left"));
  return h("div", { class: "heading" }, link, h("h1", {}, title));
}

/** `level` is good, warning or fault. */
export function notice(level, ...content) {
  return h("div", { class: `notice ${level}`, role: level === "good" ? "status" : "alert" }, content);
}

/** The daemon's messages put keys and commands in backticks. */
export function message(text) {
  const pieces = sentence(text).split("`");
  return pieces.map((piece, index) => (index % 2 ? h("code", {}, piece) : piece));
}

export function quiet(...content) {
  return h("p", { class: "quiet" }, content);
}

/** Each row is a label and a value. */
export function table(rows) {
  const row = ([label, value]) => h("div", {}, h("dt", {}, label), h("dd", {}, value));
  return h("dl", { class: "table" }, rows.filter(Boolean).map(row));
}
