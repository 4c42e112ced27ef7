// Numbers, directions and times, as people say them.

export const UNKNOWN = "–";
// For each flow: its name, and the words for a positive value, a negative one and 0.
export const FLOWS = {
  pv_power: { name: "Sun", words: ["producing", "", "no production"] },
  load_power: { name: "House", words: ["using", "", "using"] },
  battery_power: { name: "Battery", words: ["discharging", "charging", "resting"] },
  grid_power: { name: "Grid", words: ["importing", "exporting", "no flow"] },
};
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

/** The amount loses its sign where the word tells the direction. */
export function flow(key, watts) {
  if (!isKnown(watts)) return { amount: UNKNOWN, word: "not known" };
  const whole = Math.round(watts);
  const [positive, negative, still] = FLOWS[key].words;
  const word = whole > 0 ? positive : whole < 0 ? negative : still;
  return { amount: rounded(word ? Math.abs(whole) : whole, "W"), word };
}

/** With the day, unless that is today. */
export function moment(date) {
  const time = date.toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString([], { weekday: "short", day: "numeric", month: "short" })}, ${time}`;
}

export function unixMoment(seconds) {
  return moment(new Date(seconds * 1000));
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
