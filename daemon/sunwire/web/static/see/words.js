// Numbers, directions and times, as people say them.

const UNKNOWN = "–";
// For each flow: its name, and the words for a positive value, a negative one and 0.
export const FLOWS = {
  pv_power: { name: "Sun", words: ["producing", "", "no production"] },
  load_power: { name: "House", words: ["using", "", "using"] },
  battery_power: { name: "Battery", words: ["discharging", "charging", "resting"] },
  grid_power: { name: "Grid", words: ["importing", "exporting", "no flow"] },
};
const LEAST_LOAD = -50; // W
const PREFIXES = [
  [1e6, "M"],
  [1e3, "k"],
];

export function isKnown(value) {
  return value !== null && value !== undefined;
}

export function exact(value, unit) {
  if (!isKnown(value)) return UNKNOWN;
  if (Array.isArray(value)) return value.join(", ") || "none";
  if (typeof value === "boolean") return value ? "on" : "off";
  const text = typeof value === "object" ? `${value.min} to ${value.max}` : String(value);
  return unit ? `${text}\u00a0${unit}` : text;
}

export function rounded(value, unit) {
  if (typeof value !== "number" || !["W", "Wh", "%"].includes(unit)) return exact(value, unit);
  const [size, prefix] = PREFIXES.find(([least]) => Math.abs(value) >= least * 0.9995) ?? [1, ""];
  const scaled = value / size;
  const digits = prefix ? [9.995, 99.95].filter((limit) => Math.abs(scaled) < limit).length : 0;
  return exact((Number(scaled.toFixed(digits)) + 0).toFixed(digits), prefix + unit);
}

/** A house gives no power. Slightly less than nothing is only the error of the readings. */
export function isImpossible(key, watts) {
  return key === "load_power" && watts < LEAST_LOAD;
}

/** The amount loses its sign where the word tells the direction. */
export function flow(key, watts) {
  if (!isKnown(watts) || isImpossible(key, watts)) return { amount: UNKNOWN, word: "not known" };
  const whole = Math.round(watts);
  const [positive, negative, still] = FLOWS[key].words;
  const word = whole > 0 ? positive : whole < 0 ? negative : still;
  return { amount: rounded(word ? Math.abs(whole) : whole, "W"), word };
}

let shift = 0; // ms by which the daemon's clock is ahead of the browser's

/** All times are then the daemon's, as those of the curve and the schedule have to be. It returns the shift. */
export function keepTimeWith({ utc_offset: offset }) {
  shift = 1000 * (offset + 60 * new Date().getTimezoneOffset());
  return shift;
}

/** With the day, unless that is today. */
export function moment(date, more = {}) {
  const [then, now] = [date.getTime(), Date.now()].map((each) => new Date(each + shift));
  const time = then.toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...more });
  if (then.toDateString() === now.toDateString()) return time;
  return `${then.toLocaleDateString([], { weekday: "short", day: "numeric", month: "short" })}, ${time}`;
}

export function unixMoment(seconds, more) {
  return moment(new Date(seconds * 1000), more);
}

export function dayName(day, format) {
  return new Date(`${day}T12:00`).toLocaleDateString("en", format);
}

/** The daemon's messages begin in lower case, and have no full stop. */
export function sentence(text) {
  const beginsWithWord = /^[a-z]+ /.test(text) && !text.startsWith("sunwire");
  const begun = beginsWithWord ? text[0].toUpperCase() + text.slice(1) : text;
  return /[.?!:]$/.test(begun) ? begun : `${begun}.`;
}

export function counted(number, noun) {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}
