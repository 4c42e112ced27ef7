// A day's curve with its totals, and the last seven days.

import { chart, legend } from "./chart.js";
import { use } from "./data.js";
import { h } from "./dom.js";
import { icon } from "./icons.js";
import { card, quiet } from "./parts.js";
import { changing, remember } from "./screen.js";
import { FLOWS, dayName, flow, isKnown, rounded } from "./words.js";

const CURVE_EVERY = 30000; // ms
const WEEK_EVERY = 300000; // ms
const MINUTES_A_DAY = 1440;
const TOTALS = {
  pv_energy_today: ["Produced", "pv_power"],
  load_energy_today: ["Used", "load_power"],
  energy_import_today: ["Imported"],
  energy_export_today: ["Exported"],
};
const BARS = ["pv_energy_today", "load_energy_today"];
const LONG_DAY = { weekday: "long", day: "numeric", month: "long" };

export function dayCards(live) {
  // The date in the address has the week fetched anew at midnight.
  const week = use(`page/days?until=${live.day}`, WEEK_EVERY).data?.days ?? [];
  const isCounted = Object.keys(TOTALS).some((key) => key in live.flows);
  const days = week.map((each) =>
    each.day === live.day && isCounted ? { ...live.flows, day: each.day } : each,
  );
  return days.length > 0 && [dayCard(days), weekCard(days)];
}

function dayCard(days) {
  const shown = remember("day", { back: 0 });
  const day = days.at(-1 - shown.back);
  const title = ["Today", "Yesterday"][shown.back] ?? dayName(day.day, LONG_DAY);
  const turn = (label, picture, back) => {
    const isThere = back >= 0 && back < days.length;
    const onclick = changing(() => isThere && (shown.back = back));
    return h(
      "button",
      { class: "round", "aria-label": label, "aria-disabled": !isThere, onclick },
      icon(picture),
    );
  };
  return h(
    "section",
    { class: "card day", "aria-label": "The day" },
    h(
      "div",
      { class: "bar" },
      h("h2", {}, title),
      turn("The day before", "left", shown.back + 1),
      turn("The day after", "right", shown.back - 1),
    ),
    h(
      "dl",
      { class: "totals live" },
      totalsOf(day).map(({ label, text }) => h("div", {}, h("dt", {}, label), h("dd", {}, text))),
    ),
    caveat(day),
    curve(use(`page/days/${day.day}`, CURVE_EVERY).data, shown.back === 0),
  );
}

function totalsOf(day) {
  return Object.entries(TOTALS)
    .filter(([key]) => key in day)
    .map(([key, [label, colour]]) => ({ key: colour, label, text: rounded(day[key], "Wh") }));
}

function caveat(day) {
  if (day.is_from_curve) return quiet("This is added up from the curve, and lacks its gaps.");
  return day.until && quiet(`These are up to ${day.until}, when the day's record ends.`);
}

function curve(data, isToday) {
  if (!data) return h("div", { class: "no-chart" });
  const { battery_soc: levels, ...series } = data.series;
  const [first] = Object.values(series);
  if (!first) {
    return h("div", { class: "no-chart" }, isToday ? "There is no curve yet." : "Nothing is on record.");
  }
  const valuesAt = (index) => [
    ...Object.entries(series).map(([key, values]) => ({ key, ...flowRow(key, values[index]) })),
    ...(levels ? [{ label: "Battery level", text: rounded(levels[index], "%") }] : []),
  ];
  return [
    chart("The day's curve", {
      times: first.map((_, minute) => minute),
      span: MINUTES_A_DAY,
      ticks: [0, 6, 12, 18, 24].map((hour) => [hour * 60, clock(hour * 60)]),
      series,
      longestStep: 1,
      valuesAt,
      timeAt: (minute) => `At ${clock(Math.floor(minute))}`,
    }),
    belowTheLine(series),
  ];
}

export function flowRow(key, watts) {
  const { amount, word } = flow(key, watts);
  const tellsDirection = FLOWS[key].words[1] && Math.round(watts ?? 0);
  return { label: FLOWS[key].name, text: tellsDirection ? `${amount} ${word}` : amount };
}

export function belowTheLine(series) {
  const words = Object.keys(series).map((key) => FLOWS[key]?.words[1]);
  return words.some(Boolean) && quiet(`Below the line: ${words.filter(Boolean).join(" and ")}.`);
}

function clock(minute) {
  return [Math.floor(minute / 60), minute % 60].map((part) => String(part).padStart(2, "0")).join(":");
}

function weekCard(days) {
  const shown = remember("week", { day: null });
  const picked = days.find((each) => each.day === shown.day) ?? days.at(-1);
  const keys = BARS.filter((key) => days.some((each) => isKnown(each[key])));
  const most = Math.max(1, ...days.flatMap((each) => keys.map((key) => each[key] ?? 0)));
  const column = (day) => {
    const label = [dayName(day.day, LONG_DAY), ...totalsOf(day).map((row) => `${row.label} ${row.text}`)];
    const bar = (key) =>
      isKnown(day[key]) && h("i", { class: TOTALS[key][1], style: `height: ${(100 * day[key]) / most}%` });
    const onclick = changing(() => (shown.day = day.day));
    return h(
      "button",
      { "aria-label": label.join(", "), "aria-pressed": String(day === picked), onclick },
      h("span", { class: "bars" }, keys.map(bar)),
      day === days.at(-1) ? "Today" : dayName(day.day, { weekday: "short" }),
    );
  };
  return card(
    "The last seven days",
    h(
      "figure",
      { class: "week" },
      h("div", { class: "columns" }, days.map(column)),
      legend(picked === days.at(-1) ? "Today" : dayName(picked.day, LONG_DAY), totalsOf(picked)),
    ),
    totalsOf(picked).length ? caveat(picked) : quiet("Nothing is on record."),
  );
}
