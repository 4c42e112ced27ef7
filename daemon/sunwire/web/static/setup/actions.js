// What a device can be told, in the owner's words. A command and an entry of the schedule share this.

import { settingText } from "../see/claims.js";
import { exact, isKnown } from "../see/words.js";
import { Refusal } from "./api.js";

export const SETPOINT = "battery_power_setpoint";
const FIRST = [SETPOINT, "battery_mode"];
const WITH_THEIR_OWN_FORM = ["export_limit", "export_limit_enabled"];

/** Each has either a `value`, or a `sign` and a range for the amount that is typed. */
export function actionsOf(controls = {}) {
  const names = Object.keys(controls).filter((name) => !WITH_THEIR_OWN_FORM.includes(name));
  const inOrder = new Set([...FIRST.filter((name) => names.includes(name)), ...names]);
  return [...inOrder].flatMap((control) => actionsFor(control, controls[control]));
}

function actionsFor(control, { label, form, unit, min, max, options }) {
  if (control === SETPOINT) {
    const common = { control, unit, least: 1, amountLabel: "Power" };
    return [
      { ...common, id: "charge", label: "Charge the battery", sign: -1, most: -min },
      { ...common, id: "discharge", label: "Discharge the battery", sign: 1, most: max },
    ].filter((action) => action.most > 0);
  }
  if (form === "number") {
    const action = `Set the ${label.replace(/^[A-Z][a-z]/, (start) => start.toLowerCase())}`;
    return [
      { control, unit, id: control, label: action, amountLabel: label, sign: 1, least: min, most: max },
    ];
  }
  return (form === "switch" ? [true, false] : options).map((value) => ({
    control,
    value,
    id: `${control} ${value}`,
    label: settingText({ control, label, value }),
  }));
}

/** The values with which a form shows a setting. They are null if no action makes it. */
export function asFormValues(actions, control, value) {
  const fits = (action) =>
    "value" in action ? action.value === value : control !== SETPOINT || action.sign * value > 0;
  const action = actions.find((each) => each.control === control && fits(each));
  return action ? { action: action.id, [`amount ${action.id}`]: action.sign === -1 ? -value : value } : null;
}

/**
 * Returns the fields. Once an action is chosen, also that, and a function that gives its setting.
 * `withLevel` is the id of an action that has a level to stop at, as charging and discharging do.
 */
export function actionFields(form, actions, whereOf, withLevel) {
  const choices = actions.map((each) => [each.id, each.label]);
  const action = actions.find((each) => each.id === form.chosen("action", choices));
  if (!action) return { fields: form.select("action", "What", choices) };
  // Each action has an amount of its own, so that watts are never taken for percent.
  const amount = `amount ${action.id}`;
  const where = whereOf(action.control);
  const range = `from ${action.least} to ${exact(action.most, action.unit)}`;
  const hasLevel = action.id === withLevel || (action.control === SETPOINT && Boolean(action.sign));
  const fields = [
    form.select("action", "What", choices, action.sign ? {} : { where }),
    action.sign &&
      form.amount(amount, `${action.amountLabel}${action.unit ? ` in ${action.unit}` : ""}`, {
        placeholder: range,
        where,
      }),
    hasLevel && form.amount("until_soc", "Stop at this level, in %", { placeholder: "Optional" }),
  ];
  const typedValue = () => {
    const number = form.number(amount);
    const isInRange =
      typeof number === "number" && number >= action.least && number <= (action.most ?? Infinity);
    if (!isInRange) throw Refusal.at(where, `type a number ${range}, without a unit`);
    return action.sign * number;
  };
  const setting = () => {
    const value = action.sign ? typedValue() : action.value;
    const level = hasLevel ? form.number("until_soc") : null;
    if (isKnown(level) && !(typeof level === "number" && level >= 0 && level <= 100)) {
      throw Refusal.at(form.placeOf("until_soc"), "type a level from 0 to 100, without the %");
    }
    return { control: action.control, value, until_soc: level };
  };
  const isEdited = ["action", amount, "until_soc"].some((key) => key in form.state.edited);
  return { action, fields, setting, isEdited };
}

/** The devices that take commands, as choices. The site is one if it stands for several batteries. */
export function commandable(live, running) {
  const able = live.devices.filter(
    ({ id, kind }) => kind !== "schedule" && actionsOf(running.controls[id]).length,
  );
  const batteries = able.filter(
    ({ id, kind }) => kind !== "site" && FIRST.some((name) => name in running.controls[id]),
  );
  return able
    .filter(({ kind }) => kind !== "site" || batteries.length > 1)
    .map(({ id, kind, name }) => [id, kind === "site" ? "All batteries" : name]);
}
