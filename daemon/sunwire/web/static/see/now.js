// The first screen: whether all is well, where the power flows, the days, and the devices.

import { claimList } from "./claims.js";
import { dayCards } from "./days.js";
import { badge, briefValues, levelOf, troubleText } from "./device.js";
import { h } from "./dom.js";
import { flowPicture } from "./flow.js";
import { icon } from "./icons.js";
import { card, message, quiet } from "./parts.js";
import { counted, isImpossible, unixMoment } from "./words.js";

const MOST_TROUBLES = 4; // The list of devices has the others at its top.
const WORST_FIRST = ["fault", "warning", undefined];
const OWN_KINDS = ["site", "schedule"];
// For each of sunwire's own troubles: the screen on which it is mended, and the cure without set-up.
const CURES = {
  file: ["#/setup", "See the mistake", "`sunwire check` names it."],
  broker: ["#/setup/broker", "Set the broker", "Check [mqtt] in the configuration."],
  disk: ["#/tools/log", "See the log", "Check `state_dir` and its disk."],
};

export function nowScreen(live, isLost) {
  const hardware = live.devices.filter((device) => !OWN_KINDS.includes(device.kind));
  const isNew = live.is_running && live.is_whole && hardware.length === 0;
  if (isNew && !isLost) return welcome();
  const devices = [...live.devices].sort((one, other) => rank(one) - rank(other));
  const claims = claimList(live.devices, live);
  const hasFlows = Object.keys(live.flows).length > 0;
  return [
    verdict(live, isLost, devices, hardware),
    hasFlows &&
      h(
        "div",
        { class: "dashboard" },
        h(
          "section",
          { class: "card now", "aria-label": "Now" },
          h("h2", {}, "Now"),
          flowPicture(live.flows),
          isImpossible("load_power", live.flows.load_power) &&
            quiet(
              "More is exported than the inverters give. If that stays so, one is missing or the meter counts the wrong way round.",
            ),
          !("grid_power" in live.flows) && withoutMeter(live),
        ),
        dayCards(live),
      ),
    claims && card("Commands", claims),
    devices.length > 0 && [
      h("h2", { class: "between" }, "Devices"),
      h("ul", { class: "devices" }, devices.map(tile)),
    ],
  ];
}

function rank(device) {
  return WORST_FIRST.indexOf(levelOf(device));
}

function welcome() {
  return h(
    "section",
    { class: "card welcome" },
    icon("sun"),
    h("h1", {}, "Welcome to sunwire"),
    h("p", {}, "It finds your inverter and meter by itself. It only reads them, until you allow more."),
    h("a", { class: "button primary", href: "#/setup/add" }, "Find my devices"),
    h("a", { href: "#/tools" }, "Or restore a backup"),
  );
}

function withoutMeter(live) {
  const cure = live.has_setup ? h("a", { href: "#/setup" }, "a grid meter") : "a grid meter in [site]";
  return quiet("The house and the grid are shown once there is ", cure, ".");
}

function verdict(live, isLost, devices, hardware) {
  if (isLost) {
    const text = `The values below are from ${unixMoment(live.time)}. Check that its machine is on.`;
    return banner("fault", "alert", "sunwire is not answering", h("p", {}, text));
  }
  const troubles = [
    ...devices.flatMap((device) => (device.troubles ?? []).map((trouble) => ofDevice(device, trouble))),
    ...live.troubles.map((trouble) => ofSunwire(trouble, live)),
  ].sort((one, other) => WORST_FIRST.indexOf(one.level) - WORST_FIRST.indexOf(other.level));
  if (troubles.length) {
    const title =
      troubles.length === 1 ? "1 thing needs attention" : `${troubles.length} things need attention`;
    // sunwire's own troubles are on no other list.
    const shown = troubles.filter((trouble, index) => index < MOST_TROUBLES || trouble.about);
    const rest = troubles.length - shown.length;
    const items = [...shown.map((trouble) => trouble.text), rest > 0 && `And ${rest} more, under Devices.`];
    const list = h(
      "ul",
      {},
      items.map((item) => item && h("li", {}, item)),
    );
    return banner(troubles[0].level, "alert", title, list);
  }
  if (!live.is_whole || hardware.some((device) => device.status === "waiting")) {
    return banner("", "wait", "Connecting", h("p", {}, "Not every device has answered yet."));
  }
  if (!live.has_broker)
    return banner("", "wait", "Connecting", h("p", {}, "The broker has not answered yet."));
  const asleep = hardware.filter((device) => device.status === "sleeping").length;
  const text = `${counted(hardware.length, "device")}${asleep ? `, ${asleep} asleep` : ""}, and no alarm.`;
  return banner("good", "check", "All is well", h("p", {}, text));
}

function ofDevice(device, trouble) {
  const link = h("a", { href: `#/device/${device.id}` }, device.name);
  return { level: trouble.level, text: [link, ": ", troubleText(device, trouble)] };
}

function ofSunwire(trouble, live) {
  const [href, label, byHand] = CURES[trouble.about];
  return {
    ...trouble,
    text: [trouble.text, " ", live.has_setup ? h("a", { href }, label) : message(byHand)],
  };
}

function banner(level, picture, title, content) {
  const words = h("div", {}, h("h1", { "aria-live": "polite" }, title), content);
  return h("section", { class: `verdict ${level}` }, icon(picture), words);
}

function tile(device) {
  return h(
    "li",
    { key: device.id, class: "card" },
    h(
      "div",
      { class: "bar" },
      h("h3", {}, h("a", { href: `#/device/${device.id}` }, device.name)),
      badge(device),
    ),
    device.model && quiet(device.model),
    (device.troubles ?? []).map((trouble) =>
      h("p", { class: `trouble ${trouble.level}` }, troubleText(device, trouble)),
    ),
    briefValues(device),
  );
}
