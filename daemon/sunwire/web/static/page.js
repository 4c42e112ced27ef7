// The page's frame, and which screen it shows. Every address is relative, so any path prefix works.
//
// A screen is a function that describes what is to be seen now. It asks for its data with `use`,
// and is called again whenever any of that arrives, or the owner does something.

import { use } from "./see/data.js";
import { deviceScreen } from "./see/device.js";
import { h } from "./see/dom.js";
import { icon } from "./see/icons.js";
import { nowScreen } from "./see/now.js";
import { redraw, route, start } from "./see/screen.js";
import { keepTimeWith } from "./see/words.js";

const LIVE_EVERY = 2000; // ms
const TABS = [
  ["", "Now", "sun"],
  ["control", "Control", "sliders"],
  ["setup", "Set up", "plug"],
  ["tools", "Tools", "check"],
];

let setup = null; // Its screens are loaded only if the daemon has set-up turned on.
let isLoadingSetup = false;

function loadSetup() {
  if (setup || isLoadingSetup) return;
  isLoadingSetup = true;
  import("./setup/screens.js").then(
    (module) => {
      setup = module;
      redraw();
    },
    // A browser does not try a module again once it has failed.
    () => setTimeout(() => location.reload(), 5 * LIVE_EVERY),
  );
}

function navigation(current) {
  const tab = ([path, label, picture]) =>
    h("a", { href: `#/${path}`, "aria-current": path === current && "page" }, icon(picture), label);
  return h("nav", { "aria-label": "Screens" }, TABS.map(tab));
}

function screen(live, isLost, tab) {
  const [first, id] = route();
  if (!live) return h("p", { class: "quiet" }, isLost ? "sunwire is not answering." : "Connecting…");
  if (tab) return setup?.screen(live, isLost);
  return first === "device" ? deviceScreen(live, isLost, id) : nowScreen(live, isLost);
}

function page() {
  const { data: live, isLost } = use("page/live", LIVE_EVERY);
  if (live?.has_setup) loadSetup();
  const hasOtherTime = Boolean(live && keepTimeWith(live));
  const [first] = route();
  const tab = live?.has_setup && TABS.some(([path]) => path === first) ? first : "";
  return [
    h("header", {}, h("a", { class: "brand", href: "#/" }, "sunwire"), live?.has_setup && navigation(tab)),
    h("main", { key: location.hash, class: isLost && "lost" }, screen(live, isLost, tab)),
    h(
      "footer",
      {},
      live && `sunwire ${live.version}`,
      hasOtherTime && ". All times are in its time zone, which is not yours.",
    ),
  ];
}

start(document.querySelector("#page"), page);
