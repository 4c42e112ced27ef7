// The schedule's list, and the screen of one entry.

import { settingText } from "../see/claims.js";
import { h } from "../see/dom.js";
import { card, heading, quiet } from "../see/parts.js";
import { isKnown } from "../see/words.js";
import { SETPOINT, actionFields, actionsOf, asFormValues, commandable } from "./actions.js";
import { Refusal, save, useRunning } from "./api.js";
import { Form } from "./form.js";

const DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const NEW_ENTRY = { id: "night", from: "02:00", to: "06:00", days: [...DAYS.keys()], set: {} };

function settingsText(entry, running, settings = Object.entries(entry.set)) {
  return settings.map(([control, value]) => {
    const { label = control, unit } = running.controls[entry.device]?.[control] ?? {};
    return settingText({ control, label, unit, value, until_soc: entry.until_soc });
  });
}

/** `order` sends a command, which is how an entry is turned off and on. */
export function scheduleCard(live, settings, running, order) {
  const form = new Form("switches");
  const row = (entry) => {
    const control = `${entry.id}_enabled`;
    const isOn = running.controls.schedule?.[control]?.value;
    const turn = () => order({ device: "schedule", control, value: !isOn }).then(() => null);
    const days =
      entry.days.length === DAYS.length ? "every day" : entry.days.map((day) => DAYS[day]).join(", ");
    const device = live.devices.find((each) => each.id === entry.device)?.name ?? entry.device;
    return h(
      "li",
      { key: entry.id },
      h(
        "div",
        {},
        h(
          "b",
          {},
          h("a", { href: `#/control/entry/${entry.id}` }, entry.id),
          isOn === false && " is turned off",
        ),
        h("p", {}, `${entry.from || "?"} to ${entry.to || "?"}, ${days || "?"}`),
        h("p", {}, `${device || "?"}: ${settingsText(entry, running).join("; ")}`),
      ),
      isOn !== undefined && form.button(isOn ? "Turn off" : "Turn on", turn),
    );
  };
  return card(
    "Schedule",
    form.show(
      settings.schedule.length
        ? h("ul", { class: "rows" }, settings.schedule.map(row))
        : h("p", {}, "An entry gives a command at the same time each day, such as to charge at night."),
      h("a", { class: "button", href: "#/control/entry" }, "Add an entry"),
    ),
  );
}

export function entryScreen({ live, settings, id }) {
  const running = useRunning();
  if (!running) return null;
  const entry = id ? settings.schedule.find((each) => each.id === id) : NEW_ENTRY;
  const choices = commandable(live, running);
  if (entry?.device && !choices.some(([each]) => each === entry.device))
    choices.push([entry.device, entry.device]);
  if (!entry) return [heading("No such entry", "#/control"), quiet("It has been removed.")];
  if (!choices.length)
    return [heading("A new entry", "#/control"), quiet("Allow control for a device first.")];

  // The form edits one setting, and any others stay. That is the setpoint, since it has the level.
  const [first, ...others] = Object.entries(entry.set).sort(
    ([one], [other]) => (other === SETPOINT) - (one === SETPOINT),
  );
  const shown = first && asFormValues(actionsOf(running.controls[entry.device]), ...first);
  const defaults = { ...entry, ...(shown ?? (first && { action: "as it is" })) };
  const form = new Form("entry", defaults, {
    table: (values) => `schedule.${values.id.trim()}`,
    known: settings.problems,
  });
  const device = form.chosen("device", choices);
  const { days } = form.values;
  const [firstText, ...otherTexts] = settingsText(entry, running, first ? [first, ...others] : []);
  const actions = actionsOf(running.controls[device]).filter(
    (action) => !others.some(([control]) => control === action.control),
  );
  if (first && !shown && [device, ""].includes(entry.device)) {
    actions.unshift({
      id: "as it is",
      label: firstText,
      control: first[0],
      value: first[1],
    });
  }
  // A level that does not go with the entry's setting needs its field too, in which it can be cleared.
  const withLevel = isKnown(entry.until_soc) ? defaults.action : null;
  const what = actionFields(form, actions, (control) => form.placeOf(`set.${control}`), withLevel);

  const send = async () => {
    if (!days.length) throw Refusal.at(`${form.table}.days`, "tick at least one day");
    const keys = {
      device,
      ...(id ? form.changed(["from", "to"]) : { from: form.values.from, to: form.values.to }),
    };
    if (!first || what.isEdited) {
      const { control, value, until_soc: level } = what.setting();
      Object.assign(keys, { set: { [control]: value, ...Object.fromEntries(others) }, until_soc: level });
    }
    if ("days" in form.state.edited) {
      keys.days = days.length === DAYS.length ? null : [...days].sort().map((day) => DAYS[day].toLowerCase());
    }
    await save(settings, "SetEntry", { id: form.values.id.trim(), is_new: !id, keys });
    location.hash = "#/control";
  };
  const remove = () => save(settings, "RemoveEntry", { id }).then(() => void (location.hash = "#/control"));
  return [
    heading(id ? `The entry “${id}”` : "A new entry", "#/control"),
    h(
      "section",
      { class: "card" },
      form.show(
        [
          !id &&
            form.text("id", "Name", { hint: "One word, which also names its switch in Home Assistant." }),
          form.select("device", "Device", choices),
          what.fields,
          others.length > 0 && quiet(`It also sets: ${otherTexts.join("; ")}.`),
          h(
            "div",
            { class: "pair" },
            form.text("from", "From", { type: "time" }),
            form.text("to", "To", { type: "time" }),
          ),
          quiet(`These go by sunwire's clock, which says ${running.clock}.`),
          form.checks("days", "Days on which it begins", [...DAYS.entries()]),
        ],
        form.button("Save", send, { kind: "primary" }),
        id && form.dangerButton("Remove", "If it is running, it ends now.", remove),
      ),
    ),
  ];
}
