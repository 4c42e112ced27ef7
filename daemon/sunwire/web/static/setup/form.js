// A form: what has been typed into it, whether it is being sent, and each problem at its field.

import { fetchAgain } from "../see/data.js";
import { h } from "../see/dom.js";
import { message, notice, quiet } from "../see/parts.js";
import { changing, redraw, remember } from "../see/screen.js";
import { Refusal } from "./api.js";

const OUTDATED = 409;
const DOUBLE_TAP = { ms: 700, px: 30 };
// In much of Europe, 4.600 is what is 4,600 elsewhere. It must never be taken for 4.6.
const MAY_BE_THOUSANDS = /^[-+]?[1-9]\d{0,2}[.,]\d{3}$/;

// By the second tap of a double one, a button may mean the opposite, or another may have its place.
let lastTap = null;
addEventListener("input", () => (lastTap = null));
addEventListener(
  "click",
  (event) => {
    if (!event.detail) return; // It has come from a key.
    const isNear = lastTap && Math.hypot(event.x - lastTap.x, event.y - lastTap.y) < DOUBLE_TAP.px;
    const isSecond = isNear && event.timeStamp - lastTap.timeStamp < DOUBLE_TAP.ms;
    lastTap = event;
    if (isSecond && event.target.closest("form button")) {
      event.preventDefault();
      event.stopPropagation();
    }
  },
  { capture: true },
);

export class Form {
  /**
   * `defaults` are the values until they are edited. `table` is the part of the configuration that
   * it is about, or gives that for its values. `known` are the problems that the file has as it is.
   */
  constructor(name, defaults = {}, { table = "", known = [] } = {}) {
    this.name = name;
    this.state = remember(`form ${name}`, { edited: {}, refusal: null, outcome: null, busy: null });
    this.values = { ...defaults, ...this.state.edited };
    this.doubts = []; // Nothing is sent while a field has one.
    this.table = typeof table === "function" ? table(this.values) : table;
    const own = known.filter(({ where }) => this.table && `${where}.`.startsWith(`${this.table}.`));
    this.unplaced = [...(this.state.refusal?.problems ?? own)];
  }

  /** Of these keys, those that were edited. The others stay as the file has them. */
  changed(keys, numbers = []) {
    const edited = [...keys, ...numbers].filter((key) => key in this.state.edited);
    return Object.fromEntries(
      edited.map((key) => [key, numbers.includes(key) ? this.number(key) : this.values[key]]),
    );
  }

  /** What is no plain number goes on as it was typed, and the daemon says what it takes. */
  number(key) {
    const text = String(this.values[key] ?? "")
      .trim()
      .replace(",", ".");
    return /^-?\d{1,12}(\.\d+)?$/.test(text) ? Number(text) : text || null;
  }

  set(key, value) {
    this.state.edited[key] = value;
    this.state.outcome = null;
  }

  /** What is chosen, or else what was first when the form appeared. It never changes by itself. */
  chosen(key, choices) {
    this.values[key] ??= remember(`first ${this.name} ${key}`, { value: choices[0]?.[0] }).value;
    return this.values[key];
  }

  text(key, label, { hint, where, ...props } = {}) {
    const oninput = changing((event) => this.set(key, event.target.value));
    const plain = { autocapitalize: "off", autocomplete: "off", spellcheck: "false" };
    return this.field(key, label, hint, where, (own) =>
      h("input", { ...plain, ...own, ...props, value: this.values[key], oninput }),
    );
  }

  amount(key, label, options = {}) {
    if (MAY_BE_THOUSANDS.test(this.state.edited[key]?.trim())) {
      this.doubt(key, options.where, "type it without a separator for thousands, such as 4600");
    }
    return this.text(key, label, { inputmode: "decimal", ...options });
  }

  /** Each of `choices` is a value and its label. */
  select(key, label, choices, { hint, where } = {}) {
    const oninput = changing((event) => this.set(key, event.target.value));
    const value = String(this.values[key] ?? "");
    const isGone = !choices.some(([each]) => String(each) === value);
    if (isGone) this.doubt(key, where, "choose one");
    const offered = isGone ? [[value, "Choose…"], ...choices] : choices;
    const options = offered.map(([each, text]) => h("option", { key: each, value: each }, text));
    return this.field(key, label, hint, where, (own) => h("select", { ...own, value, oninput }, options));
  }

  check(key, label, { hint, where } = {}) {
    const oninput = changing((event) => this.set(key, event.target.checked));
    const box = (own) =>
      h("input", { ...own, type: "checkbox", checked: Boolean(this.values[key]), oninput });
    return this.field(key, label, hint, where, box, "check");
  }

  /** Its value is the list of those that are ticked. */
  checks(key, label, choices, { hint, where } = {}) {
    const ticked = this.values[key];
    const box = ([value, text]) => {
      const others = ticked.filter((each) => each !== value);
      const oninput = changing((event) => this.set(key, event.target.checked ? [...others, value] : others));
      return h("label", {}, h("input", { type: "checkbox", checked: ticked.includes(value), oninput }), text);
    };
    const problems = this.problemsAt(key, where);
    return h(
      "fieldset",
      { class: "field", tabindex: -1, "aria-invalid": problems.length > 0 },
      h("legend", {}, label),
      h("div", { class: "choices" }, choices.map(box)),
      notes(hint, problems),
    );
  }

  field(key, label, hint, where, control, kind = "") {
    const id = `${this.name} ${key}`.replaceAll(" ", "-");
    const problems = this.problemsAt(key, where);
    return h(
      "div",
      { key, class: `field ${kind}` },
      h("label", { for: id }, label),
      control({ id, "aria-invalid": problems.length > 0, "aria-describedby": `${id}-notes` }),
      h("div", { id: `${id}-notes` }, notes(hint, problems)),
    );
  }

  placeOf(key) {
    return [this.table, key].filter(Boolean).join(".");
  }

  doubt(key, where, text) {
    this.doubts.push({ where: where ?? this.placeOf(key), text });
  }

  problemsAt(key, where = this.placeOf(key)) {
    const isHere = (problem) => `${problem.where}.`.startsWith(`${where}.`);
    const here = this.unplaced.filter(isHere);
    this.unplaced = this.unplaced.filter((problem) => !isHere(problem));
    return here;
  }

  /** `work` may return what to say of its success. Unless it `keeps` them, the edits are then done with. */
  button(label, work, { kind = "", keeps = false, doing = label } = {}) {
    const onclick = (event) => {
      event.preventDefault();
      const checked = () => {
        if (this.doubts.length && kind !== "danger") throw new Refusal(this.doubts);
        return work();
      };
      if (!this.state.busy) this.run(label, checked, keeps, event.currentTarget.form);
    };
    const isBusy = this.state.busy === label;
    // The Enter key presses the first button of the type submit.
    const type = kind === "primary" ? "submit" : "button";
    const props = {
      type,
      class: kind,
      "aria-disabled": Boolean(this.state.busy),
      "aria-busy": isBusy,
      onclick,
    };
    return h("button", props, isBusy ? `${doing}…` : label);
  }

  /** It asks once more before it does the work. */
  dangerButton(label, question, work) {
    const ask = (isAsking) => changing(() => (this.state.question = isAsking ? question : null));
    const isAsking = this.state.question === question;
    return [
      h("button", { type: "button", onclick: ask(!isAsking) }, isAsking ? "No, keep it" : label),
      isAsking && this.button(`Yes, ${label.toLowerCase()}`, work, { kind: "danger" }),
    ];
  }

  async run(label, work, keeps, element) {
    Object.assign(this.state, { busy: label, refusal: null, outcome: null });
    redraw();
    try {
      this.state.outcome = await work();
      if (!keeps) this.state.edited = {};
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      this.state.refusal = error;
    } finally {
      Object.assign(this.state, { busy: null, question: null });
      redraw();
    }
    if (this.state.refusal) element?.querySelector("[aria-invalid]")?.focus();
  }

  /** The fields have to be made before this, since they take their problems. */
  show(fields, ...buttons) {
    const { outcome, question, refusal } = this.state;
    const loadAgain = changing(() => {
      this.state.refusal = null;
      fetchAgain("api/settings");
    });
    return h(
      "form",
      { novalidate: true, onsubmit: (event) => event.preventDefault() },
      fields,
      this.unplaced.map((problem) => notice("fault", problemText(problem, this.table))),
      this.table && Object.keys(this.state.edited).length > 0 && quiet("This is not saved yet."),
      question && notice("warning", question),
      h(
        "div",
        { class: "buttons" },
        buttons,
        refusal?.status === OUTDATED && h("button", { type: "button", onclick: loadAgain }, "Load it again"),
      ),
      outcome && (typeof outcome === "string" ? notice("good", outcome) : outcome),
    );
  }
}

export function problemText({ where, text }, table) {
  return where && where !== table ? [h("code", {}, where), ": ", message(text)] : message(text);
}

function notes(hint, problems) {
  return [
    problems.map(({ text }) => h("p", { class: "problem", role: "alert" }, message(text))),
    hint && h("p", { class: "quiet" }, hint),
  ];
}
