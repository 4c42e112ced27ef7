// The Control screen: commands, the schedule, the export limit, and who may be controlled.

import { claimList, hasEnded } from "../see/claims.js";
import { fetchAgain } from "../see/data.js";
import { h } from "../see/dom.js";
import { card, heading, message, notice, quiet } from "../see/parts.js";
import { exact, isKnown } from "../see/words.js";
import { actionFields, actionsOf, commandable } from "./actions.js";
import { Refusal, post, save, useRunning } from "./api.js";
import { Form } from "./form.js";
import { scheduleCard } from "./schedule.js";

const LIFETIMES = [
  [300, "5 minutes"],
  [900, "15 minutes"],
  [1800, "30 minutes"],
  [3600, "1 hour"],
  ...[2, 3, 4, 6, 8, 12, 24].map((hours) => [hours * 3600, `${hours} hours`]),
];

export function controlScreen({ live, settings }) {
  if (!settings.is_readable) return [heading("Control"), runningCommands(live)];
  const running = useRunning();
  if (!running) return null;
  const choices = commandable(live, running);
  const hasControl = choices.length > 0;
  return [
    heading("Control"),
    runningCommands(live),
    hasControl && card("Give a command", commandForm(choices, running)),
    (hasControl || settings.schedule.length > 0) && scheduleCard(live, settings, running, order),
    (hasControl || "devices" in settings.export_limit) &&
      card("Export limit", exportLimitForm(live, settings, running)),
    card("Allow control", accessForm(settings, running)),
  ];
}

/** Sends a command. It returns what to say of it, unless it was turned down. */
async function order(content, path = "commands") {
  const { status, error, note, value } = await post(path, content);
  fetchAgain("page/live", "api/running");
  if (status === "superseded") throw Refusal.at("", "a newer command has come before this one was sent");
  if (status === "rejected" || status === "failed") throw Refusal.at("", error);
  if (status === "unverified")
    return notice("warning", `The device has taken it, but shows ${exact(value)}.`);
  return note ? notice("warning", "Done. ", message(note)) : "Done.";
}

function runningCommands(live) {
  const form = new Form("ending");
  const button = (device, claim) => {
    const own = [claim, ...claim.outranked].find((each) => each.holder === "owner");
    const end = () => order({ device: device.id, control: own.control }, "commands/end");
    // Without an end of its own, an outranked value is just the setting that will come back.
    const canEnd = own && !hasEnded(own, live) && (own === claim || own.until);
    return canEnd && form.button(own === claim ? "End" : "End yours", end);
  };
  const list = claimList(live.devices, live, button);
  return (list || form.state.refusal) && card("Running now", form.show(list));
}

function commandForm(choices, running) {
  const form = new Form("command", { seconds: 3600 });
  const device = form.chosen("device", choices);
  const { action, fields, setting } = actionFields(form, actionsOf(running.controls[device]), () => "value");
  const isForGood = action?.id === "battery_mode auto";
  const send = async () =>
    order({ device, ...setting(), seconds: isForGood ? null : form.number("seconds") });
  return form.show(
    [
      form.select("device", "Device", choices),
      fields,
      !isForGood &&
        form.select("seconds", "For", LIFETIMES, { hint: "Then sunwire puts back what was there." }),
    ],
    form.button("Send", send, { kind: "primary", keeps: true, doing: "Sending" }),
  );
}

function exportLimitForm(live, settings, running) {
  const saved = settings.export_limit;
  const isSet = Object.keys(saved).length > 0;
  const canLimit = ({ id }) => running.controls[id]?.power_limit || saved.devices?.includes(id);
  const inverters = settings.devices.filter(canLimit).map(({ id, name }) => [id, name ?? id]);
  if (!inverters.length) return quiet("This needs an inverter with a power limit, whose control is allowed.");
  if (!isSet && !("grid_power" in live.flows))
    return quiet("This needs ", h("a", { href: "#/setup" }, "a grid meter"), ".");
  const devices = Array.isArray(saved.devices) ? saved.devices : inverters.map(([id]) => id);
  const form = new Form(
    "limit",
    { limit: isSet ? 0 : "", ...saved, devices },
    { table: "site.export_limit", known: settings.problems },
  );
  const keys = {
    devices: form.values.devices,
    ...form.changed([], ["limit", "fallback", "min_write_interval"]),
  };
  const { export_limit: limit, export_limit_enabled: enabled } = running.controls.site ?? {};
  const status = live.devices.find((each) => each.kind === "site")?.export_limit_status;
  const turn = () =>
    order({ device: "site", control: "export_limit_enabled", value: !enabled.value }).then(() => null);
  // A limit that a command has set gives way only to another value in the file, or to another command.
  const savedLimit = running.overridden_export_limit;
  const isOverridden = isKnown(savedLimit);
  const goBack = () => order({ device: "site", control: "export_limit", value: savedLimit }).then(() => null);
  const send = async () => {
    // An empty field would mean 0 W, which nobody should get by one stray touch.
    if (keys.limit === null || !(isSet || "limit" in keys))
      throw Refusal.at(`${form.table}.limit`, "fill this in");
    const outcome = await save(settings, "SetExportLimit", { keys });
    if (isOverridden && keys.limit === savedLimit) await goBack();
    return outcome;
  };
  const mayWear =
    "min_write_interval" in saved || form.unplaced.some(({ text }) => text.includes("min_write_interval"));
  return form.show(
    [
      h("p", {}, "sunwire turns the inverters down, so that no more than this goes into the grid."),
      limit &&
        quiet(
          enabled.value
            ? `In force: ${exact(limit.value, "W")}. Its status: ${status}.`
            : "It is turned off.",
        ),
      isOverridden &&
        notice(
          "warning",
          h("p", {}, `A command, as from Home Assistant, has set the limit to ${exact(limit.value, "W")}.`),
          form.button(`Go back to ${exact(savedLimit, "W")}`, goBack, { keeps: true }),
        ),
      form.amount("limit", "Export at most, in W", { hint: "With 0, nothing is exported." }),
      form.checks("devices", "Inverters to turn down", inverters),
      form.amount("fallback", "Their power without a grid reading, in %", { placeholder: "0" }),
      (mayWear || "min_write_interval" in form.state.edited) &&
        form.amount("min_write_interval", "Least seconds between two writes", { placeholder: "300" }),
      quiet("It is no certified grid protection."),
    ],
    form.button(isSet ? "Save" : "Start limiting", send, { kind: "primary" }),
    enabled && form.button(enabled.value ? "Turn off" : "Turn on", turn, { keeps: true }),
    isSet &&
      form.dangerButton("Remove", "The inverters will then export all that they can.", () =>
        save(settings, "SetExportLimit", { keys: null }),
      ),
  );
}

function accessForm(settings, running) {
  const form = new Form("access");
  const isAllowed = ({ access = "read" }) => access !== "read";
  const devices = settings.devices.filter(
    (device) => isAllowed(device) || running.controllable.includes(device.id),
  );
  if (!devices.length) return quiet("None of your devices takes commands.");
  const row = (device) => {
    const keys = { access: isAllowed(device) ? "read" : "control" };
    const toggle = () => save(settings, "ChangeDevice", { id: device.id, keys }).then(() => null);
    const loss = `${device.name ?? device.id} loses its installer access, which only the file can give back.`;
    const offer = device.id in running.controls ? "It takes commands." : "It has offered no control so far.";
    const state = isAllowed(device) ? offer : "It is only read.";
    return h(
      "li",
      { key: device.id },
      h("div", {}, h("b", {}, device.name ?? device.id), h("p", {}, state)),
      device.access === "installer"
        ? form.dangerButton("Only read", loss, toggle)
        : form.button(isAllowed(device) ? "Only read" : "Allow", toggle),
    );
  };
  return form.show([
    h("p", {}, "sunwire writes to a device only if you allow it. Home Assistant then gets its controls too."),
    h("ul", { class: "rows" }, devices.map(row)),
  ]);
}
