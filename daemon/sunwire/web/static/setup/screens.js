// The screens that need a login.

import { fetchAgain } from "../see/data.js";
import { h } from "../see/dom.js";
import { card, heading, message, notice, quiet } from "../see/parts.js";
import { route } from "../see/screen.js";
import { addScreen, byHandScreen, findScreen } from "./add.js";
import { keepToken, post, useApi } from "./api.js";
import { brokerScreen } from "./broker.js";
import { controlScreen } from "./control.js";
import { deviceScreen, setupScreen } from "./devices.js";
import { Form, problemText } from "./form.js";
import { entryScreen } from "./schedule.js";
import { logScreen, toolsScreen } from "./tools.js";

const PASSWORD_EVERY = 3000; // ms
const SCREENS = {
  control: controlScreen,
  "control/entry": entryScreen,
  setup: setupScreen,
  "setup/add": addScreen,
  "setup/find": findScreen,
  "setup/by-hand": byHandScreen,
  "setup/device": deviceScreen,
  "setup/broker": brokerScreen,
  tools: toolsScreen,
  "tools/log": logScreen,
};
const WITHOUT_THE_FILE = [controlScreen, toolsScreen, logScreen];

// The settings are fetched for each new screen. Doing so while one is open would let its form save over a
// newer edit.
addEventListener("hashchange", () => fetchAgain("api/settings"));

export function screen(live, isLost) {
  return h(
    "div",
    { class: "narrow" },
    isLost && notice("fault", "sunwire is not answering."),
    content(live, isLost),
  );
}

function content(live, isLost) {
  const session = useApi("session", PASSWORD_EVERY);
  if (session.error?.status) return notice("fault", message(session.error.message));
  if (!session.data) return null;
  if (!session.data.is_logged_in) return logIn(session.data.has_password);
  const { data: settings, error } = useApi("settings");
  if (!settings) return error && !isLost && notice("fault", message(error.message));
  const [tab, part, id] = route();
  const shown = SCREENS[`${tab}/${part}`] ?? SCREENS[tab];
  const canBeShown = settings.is_readable || WITHOUT_THE_FILE.includes(shown);
  return [fileNotice(settings, live), canBeShown && shown({ live, settings, id })];
}

function logIn(hasPassword) {
  const reset = ["on sunwire's machine, run ", h("code", {}, "sudo sunwire password"), "."];
  if (!hasPassword)
    return [heading("Log in"), card("No password is set yet", h("p", {}, "To set one ", reset))];
  const form = new Form("login", { password: "" });
  const send = async () => keepToken((await post("login", form.values)).token);
  const password = { type: "password", autocomplete: "current-password", where: "" };
  return [
    heading("Log in"),
    h(
      "section",
      { class: "card" },
      form.show(
        form.text("password", "Password", password),
        form.button("Log in", send, { kind: "primary" }),
      ),
      quiet("It is the one that you chose when you installed sunwire. To set a new one ", reset),
    ),
  ];
}

function fileNotice(settings, live) {
  const form = new Form("file");
  const reload = async () => {
    await post("reload").finally(() => fetchAgain("api/settings", "page/live"));
  };
  if (settings.problems.length) {
    form.unplaced = []; // The list has them.
    const where = h("code", {}, settings.file);
    const cure = settings.is_readable
      ? ["Mend it in its form if it has one, or else in ", where]
      : ["Mend it in ", where];
    return notice(
      "fault",
      h("b", {}, "The configuration has a mistake."),
      live.is_running
        ? " sunwire goes on with the one before."
        : " sunwire reads no device until it is mended.",
      h(
        "ul",
        {},
        settings.problems.map((problem) => h("li", {}, problemText(problem))),
      ),
      h("p", {}, cure, ", or ", h("a", { href: "#/tools" }, "restore a backup"), "."),
      form.show([], form.button("Read the file again", reload)),
    );
  }
  return (
    !settings.is_applied &&
    notice(
      "warning",
      "The configuration file has changes that sunwire does not run with yet. Saving anything applies them too.",
      form.show([], form.button("Apply them", reload)),
    )
  );
}
