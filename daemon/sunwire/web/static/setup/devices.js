// The Set up screen, and a device's own settings.

import { badge, briefValues } from "../see/device.js";
import { h } from "../see/dom.js";
import { icon } from "../see/icons.js";
import { card, heading, quiet } from "../see/parts.js";
import { Refusal, keepToken, post, save, useRunning } from "./api.js";
import { brokerState } from "./broker.js";
import { Form } from "./form.js";

const FRAMINGS = [
  ["", "The usual one"],
  ["tcp", "Modbus TCP"],
  ["rtu", "A transparent RS-485 gateway"],
  ["solarman", "A Solarman Wi-Fi stick"],
  ["goodwe_udp", "A GoodWe Wi-Fi dongle"],
];

function linkRow(href, title, note, end) {
  const words = h("div", {}, h("b", {}, title), note && h("p", {}, note));
  return h("li", { key: href }, h("a", { href }, words, end, icon("right")));
}

export function addressOf({ serial, host, port, unit }) {
  return `${serial ?? [host, port].filter(Boolean).join(":")}${unit === undefined ? "" : `, unit ${unit}`}`;
}

export function setupScreen({ live, settings }) {
  const running = useRunning();
  const row = (device) => {
    const shown = live.devices.find((each) => each.id === device.id);
    return linkRow(
      `#/setup/device/${device.id}`,
      device.name ?? device.id,
      addressOf(device),
      shown && badge(shown),
    );
  };
  const { host = "localhost" } = settings.broker;
  const form = new Form("logout");
  const logOut = () => post("logout").then(() => keepToken(""));
  return [
    heading("Set up"),
    card(
      "Devices",
      settings.devices.length
        ? h("ul", { class: "rows" }, settings.devices.map(row))
        : quiet("There is none yet."),
      h(
        "div",
        { class: "buttons" },
        h("a", { class: "button primary", href: "#/setup/add" }, "Add a device"),
      ),
    ),
    settings.devices.length > 0 && card("Grid meter", gridForm(live, settings)),
    card(
      "Home Assistant",
      h(
        "ul",
        { class: "rows" },
        linkRow("#/setup/broker", "MQTT broker", host, running && brokerState(running)),
      ),
    ),
    form.show([], form.button("Log out", logOut)),
  ];
}

function gridForm(live, settings) {
  const { meter, topic, turned } = settings.grid;
  const form = new Form("grid", { grid_meter: meter ?? "" }, { table: "site", known: settings.problems });
  const chosen = form.values.grid_meter;
  const sign = `turned ${chosen}`; // Each meter has its own.
  form.values[sign] ??= turned.includes(chosen);
  const liveOf = (id) => live.devices.find((each) => each.id === id);
  // One that has never answered may be a meter.
  const meters = settings.devices.filter(
    ({ id }) => id === meter || (liveOf(id)?.kind ?? "meter") === "meter",
  );
  const choices = [
    ["", topic ? `The topic ${topic}` : "None"],
    ...meters.map(({ id, name }) => [id, name ? `${name} (${id})` : id]),
  ];
  const reading = chosen === (meter ?? "") && "grid_power" in live.flows;
  const send = () => save(settings, "SetGrid", { meter: chosen || null, is_turned: form.values[sign] });
  return form.show(
    [
      form.select("grid_meter", "The meter at the grid connection", choices, {
        hint: "With it, sunwire knows what the house uses, and what is imported and exported.",
      }),
      reading && briefValues({}, [{ key: "grid_power", value: live.flows.grid_power }]),
      (chosen || topic) &&
        form.check(sign, "Swap import and export", {
          hint: "Do that if it says importing while your utility meter counts export.",
        }),
    ],
    form.button("Save", send, { kind: "primary" }),
  );
}

export function addressFields(form, isSerial) {
  const address = isSerial
    ? [
        form.text("serial", "Serial port", { placeholder: "/dev/ttyUSB0" }),
        form.amount("baudrate", "Baud rate", { placeholder: "The make's usual one" }),
      ]
    : [
        form.text("host", "Address", { placeholder: "192.168.1.20" }),
        form.amount("port", "Port", { placeholder: "502, or 8899 for a Wi-Fi stick" }),
        form.select("framing", "Kind of connection", FRAMINGS),
      ];
  return [address, form.amount("unit", "Unit id", { placeholder: "The make's usual one" })];
}

export function checkAddress(form, isSerial) {
  const key = isSerial ? "serial" : "host";
  if (!String(form.values[key] ?? "").trim()) throw Refusal.at(form.placeOf(key), "fill this in");
}

export function deviceScreen({ live, settings, id }) {
  const device = settings.devices.find((each) => each.id === id);
  if (!device)
    return [heading("No such device", "#/setup"), quiet("It has been removed, or has another id now.")];
  const shown = live.devices.find((each) => each.id === id);
  const form = new Form(
    "device",
    { access: "read", ...device },
    { table: `devices.${id}`, known: settings.problems },
  );
  const levels = [
    ["read", "Only read it"],
    ["control", "Allow control"],
    ...(device.access === "installer" ? [["installer", "Installer, as set in the file"]] : []),
  ];
  const keys = form.changed(
    ["name", "access", "host", "serial", "framing"],
    ["port", "unit", "baudrate", "interval"],
  );
  const send = () => {
    checkAddress(form, "serial" in device);
    return save(settings, "ChangeDevice", { id, keys });
  };
  const remove = () => save(settings, "RemoveDevice", { id }).then(() => void (location.hash = "#/setup"));
  const losses = [
    "It will also leave Home Assistant.",
    id === settings.grid.meter && "The house, the import and the export will no longer be known.",
    shown?.claims && "What it has been commanded cannot be put back then.",
  ];
  return [
    heading(device.name ?? id, "#/setup"),
    h(
      "section",
      { class: "card" },
      form.show(
        [
          form.text("name", "Name", { placeholder: id, hint: `Its id stays ${id}, and so do its entities.` }),
          form.select("access", "What sunwire may do", levels),
          form.amount("interval", "Seconds between two readings", { placeholder: "5" }),
          addressFields(form, "serial" in device),
        ],
        form.button("Save", send, { kind: "primary" }),
        form.dangerButton("Remove", losses.filter(Boolean).join(" "), remove),
      ),
    ),
  ];
}
