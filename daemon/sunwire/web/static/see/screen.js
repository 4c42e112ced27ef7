// Drawing the page, and moving from screen to screen.

import { update } from "./dom.js";

let draw = () => {};
let memory = new Map();
const afterDrawing = [];

export function start(root, page) {
  draw = () => {
    const focused = document.activeElement;
    update(root, page());
    if (focused && !focused.isConnected) focusScreen(root);
    afterDrawing.forEach((call) => call());
  };
  addEventListener("hashchange", () => {
    memory = new Map();
    draw();
    scrollTo(0, 0);
    focusScreen(root);
  });
  draw();
}

/** Otherwise a keyboard would go on from something that is no longer there. */
function focusScreen(root) {
  const main = root.querySelector("main");
  main.tabIndex = -1;
  main.focus({ preventScroll: true });
}

export function redraw() {
  draw();
}

export function whenDrawn(call) {
  afterDrawing.push(call);
}

/** The words of the address after `#/`. They are ids, so nothing in them is encoded. */
export function route() {
  return location.hash.replace(/^#\/?/, "").split("/");
}

/** An object that lasts for as long as this screen is shown. */
export function remember(name, initial = {}) {
  if (!memory.has(name)) memory.set(name, initial);
  return memory.get(name);
}

/** A handler that changes what is remembered, and shows the result. */
export function changing(change) {
  return (event) => {
    change(event);
    draw();
  };
}
