// Who has commanded what, and until when.

import { h } from "./dom.js";
import { exact, isKnown, moment, rounded } from "./words.js";

const HOLDERS = { owner: "you", export_limit: "the export limit", verify: "the check of the plant" };
// By the control and its value.
const IN_WORDS = {
  "battery_mode auto": "Leave the battery to the inverter",
  "battery_mode hold": "Hold the battery",
  "battery_mode charge_only": "Only let the battery charge",
  "battery_mode discharge_only": "Only let the battery discharge",
  "enabled true": "Switch the inverter on",
  "enabled false": "Switch the inverter off",
  "grid_charging true": "Allow charging from the grid",
  "grid_charging false": "Forbid charging from the grid",
};

export function settingText({ control, label, unit, value, until_soc: level }) {
  if (!isKnown(value)) return `${label} as it was`;
  if (`${control} ${value}` in IN_WORDS) return IN_WORDS[`${control} ${value}`];
  if (typeof value === "string") return `${label} ${value}`;
  if (control !== "battery_power_setpoint" || !value) return `${label} ${exact(value, unit)}`;
  const goal = isKnown(level) ? ` to ${exact(level, "%")}` : "";
  return `${value < 0 ? "Charge" : "Discharge"} the battery${goal} with ${rounded(Math.abs(value), "W")}`;
}

export function hasEnded(claim, live) {
  return Boolean(claim.until) && new Date(claim.until) < live.time * 1000;
}

function holderText(claim, live) {
  const holder =
    HOLDERS[claim.holder] ??
    claim.holder
      .replace(/^modbus_unit_(\d+).*/, "a Modbus client of unit $1")
      .replace(/^schedule_(.*)/, "the schedule “$1”");
  if (!claim.until) return `Set by ${holder}.`;
  const end = moment(new Date(claim.until));
  if (hasEnded(claim, live)) return `Set by ${holder}. It ended at ${end}, and has yet to be put back.`;
  return `Set by ${holder}, until ${end}.`;
}

/** `action` may give a button for each claim. */
export function claimList(devices, live, action = () => null) {
  const item = (device, claim) =>
    h(
      "li",
      { key: `${device.id} ${claim.control}` },
      h(
        "div",
        {},
        h("b", {}, `${device.name}: ${settingText(claim)}`),
        h("p", {}, holderText(claim, live), claim.then && ` Then: ${settingText(claim.then)}.`),
        claim.outranked.map((other) => {
          const setting = isKnown(other.value) ? settingText(other) : other.label;
          return h("p", {}, `Outranked: ${setting}. ${holderText(other, live)}`);
        }),
      ),
      action(device, claim),
    );
  const items = devices.flatMap((device) => (device.claims ?? []).map((claim) => item(device, claim)));
  return items.length > 0 && h("ul", { class: "rows claims live" }, items);
}
