// One device: in brief for a list, and its own screen.

import { chart } from "./chart.js";
import { claimList } from "./claims.js";
import { use } from "./data.js";
import { belowTheLine, flowRow } from "./days.js";
import { h } from "./dom.js";
import { card, heading, message, notice, quiet, table } from "./parts.js";
import { FLOWS, counted, exact, flow, isKnown, rounded, unixMoment } from "./words.js";

const DETAILS_EVERY = 2000; // ms
const SPANS = [120, 600, 1800, 3600]; // s; the chart widens as its samples grow older
const LEAST_GAP = 30; // s; a longer step between two samples is a gap, unless all steps are long
const STATUSES = { waiting: "connecting", late: "not answering" };

export function levelOf(device) {
  const levels = (device.troubles ?? []).map((trouble) => trouble.level);
  return ["fault", "warning"].find((level) => levels.includes(level));
}

export function badge(device) {
  const level = levelOf(device);
  const isWorking = ["running", "throttled"].includes(device.status);
  let text = STATUSES[device.status] ?? device.status;
  if (isWorking && level) text = "alarm";
  else if (device.export_limit_status) text = `export limit: ${device.export_limit_status}`;
  return h("span", { class: `badge live ${level ?? (isWorking ? "good" : "")}` }, text);
}

export function troubleText(device, trouble) {
  const isSilent = ["offline", "late"].includes(device.status) && trouble === device.troubles[0];
  const since = device.read_at ? `No values since ${unixMoment(device.read_at)}. ` : "No values. ";
  return [isSilent && since, message(trouble.text)];
}

/** A value of a device as a label and a text, with its direction in words. */
export function valueRow(device, { key, value, label, unit }) {
  if (key === "ac_power" && device.grid_sign) return flowRow("grid_power", value && value * device.grid_sign);
  if (key === "ac_power" && device.kind === "meter")
    return { ...flowRow("grid_power", value), label: "Power" };
  if (key === "ac_power") {
    const isTaking = Math.round(value ?? 0) < 0;
    return { label: isTaking ? "Taking in" : "Output", text: rounded(isTaking ? -value : value, "W") };
  }
  if (key === "battery_soc") return { label: "Battery level", text: rounded(value, "%") };
  return key in FLOWS ? flowRow(key, value) : { label, text: rounded(value, unit) };
}

export function briefValues(device, values = device.values ?? []) {
  const figure = ({ label, text }) => h("div", {}, h("dt", {}, label), h("dd", {}, text));
  const rows = values.map((each) => valueRow(device, each));
  return (
    rows.length > 0 && h("dl", { class: `brief live ${device.is_stale ? "stale" : ""}` }, rows.map(figure))
  );
}

export function deviceScreen(live, isLost, id) {
  const device = live.devices.find((each) => each.id === id);
  if (!device) return [heading("No such device", "#/"), quiet("It has been removed, or has another id now.")];
  const details = use(`page/devices/${id}`, DETAILS_EVERY).data;
  const claims = claimList([device], live);
  const isOwn = ["site", "schedule"].includes(device.kind);
  return [
    heading(device.name, "#/"),
    isLost && notice("fault", `sunwire is not answering. These values are from ${unixMoment(live.time)}.`),
    (device.troubles ?? []).map((trouble) => notice(trouble.level, troubleText(device, trouble))),
    h(
      "div",
      { class: "columns-2" },
      h(
        "div",
        {},
        h(
          "section",
          { class: "card", "aria-label": "Now" },
          h("div", { class: "bar" }, h("h2", {}, "Now"), badge(device)),
          briefValues(device),
          details && lastHour(device, details.last_hour, live),
        ),
        claims && card("Commands", claims),
        details && !isOwn && card("About", about(device, details), live.has_setup && settingsLink(id)),
      ),
      details &&
        card("All values", h("div", { class: `live ${device.is_stale ? "stale" : ""}` }, allValues(details))),
    ),
  ];
}

function settingsLink(id) {
  return h(
    "div",
    { class: "buttons" },
    h("a", { class: "button", href: `#/setup/device/${id}` }, "Settings"),
  );
}

function lastHour(device, { ages, series }, live) {
  if (!Object.values(series).flat().some(isKnown)) return null;
  const span = SPANS.find((each) => each >= ages[0]) ?? SPANS.at(-1);
  const times = ages.map((age) => span - age);
  const steps = times.slice(1).map((time, index) => time - times[index]);
  const usualStep = steps.sort((one, other) => one - other)[Math.floor(steps.length / 2)] ?? 0;
  return [
    chart("The last hour", {
      times,
      span,
      ticks: [0, span / 2, span].map((time) => [time, time < span ? `${(span - time) / 60} min` : "now"]),
      series,
      longestStep: Math.max(LEAST_GAP, 2.5 * usualStep),
      valuesAt: (index) =>
        Object.entries(series).map(([key, values]) => ({
          key,
          ...valueRow(device, { key, value: values[index] }),
        })),
      timeAt: (time) => `At ${unixMoment(live.time - span + time)}`,
    }),
    belowTheLine(device.kind === "meter" && device.grid_sign !== -1 ? { grid_power: [] } : series),
  ];
}

function about(device, { serial_number: serial, firmware, bus }) {
  const lastError = bus?.last_error && [`${unixMoment(bus.last_error_at)}: `, message(bus.last_error)];
  return table([
    device.model && ["Model", device.model],
    serial && ["Serial number", serial],
    firmware && ["Firmware", firmware],
    ["Id", device.id],
    bus && ["Connection", bus.name],
    isKnown(bus?.response_time) && ["Time to answer", exact((bus.response_time * 1000).toFixed(1), "ms")],
    bus && ["Unanswered", `${bus.errors} of ${counted(bus.requests, "request")}`],
    lastError && ["Last error", lastError],
  ]);
}

function allValues({ values }) {
  const text = ({ key, value, unit }) => {
    const hasDirection = FLOWS[key]?.words[1] && Math.round(value ?? 0);
    return hasDirection ? `${exact(Math.abs(value), unit)} ${flow(key, value).word}` : exact(value, unit);
  };
  return table(values.map((each) => [each.label, text(each)]));
}
