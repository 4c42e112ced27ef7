// Finding devices, looking at one's values, and adding it.

import { fetchAgain, put, use } from "../see/data.js";
import { valueRow } from "../see/device.js";
import { h } from "../see/dom.js";
import { card, heading, message, notice, quiet, table } from "../see/parts.js";
import { remember } from "../see/screen.js";
import { post, save, useApi } from "./api.js";
import { addressFields, addressOf, checkAddress } from "./devices.js";
import { Form } from "./form.js";

const SCAN_EVERY = 700; // ms
const PREVIEW_EVERY = 5000; // ms
const CHECKS = {
  network: [
    "Modbus TCP is turned on in the device, or it has a Wi-Fi stick.",
    "The inverter is awake. Many are silent at night.",
    "No other program holds its only connection.",
  ],
  serial: [
    "The wires A and B are the right way round. Try them exchanged.",
    "The inverter is awake. Many are silent at night.",
    "Its unit id is a usual one. Otherwise, name it above.",
  ],
};

export function progressBar(label, progress) {
  const known = progress?.total ? { max: progress.total, value: progress.done } : { key: "unknown" };
  return h("progress", { ...known, "aria-label": label });
}

export function addScreen({ settings }) {
  const targets = useApi("choices").data?.targets ?? [];
  const scan = useApi("scan", SCAN_EVERY).data;
  const form = new Form("scan", { target: scan?.target ?? "", units: "" });
  const start = async (target) => {
    form.set("target", target);
    put("api/scan", await post("scan", { target, units: form.values.units }));
    scrollTo(0, 0);
  };
  const suggestion = (target) => form.button(target, () => start(target), { keeps: true });
  return [
    heading("Add a device", "#/setup"),
    scan && scanCard(scan, settings),
    card(
      scan ? "Scan again" : "Where to look",
      form.show(
        [
          form.text("target", "Address, network or serial port", {
            placeholder: "192.168.1.20",
            hint: "Scan by day, since many inverters sleep at night. A scan changes nothing on a device.",
            where: "",
          }),
          targets.length > 0 && [
            quiet("Or scan a network or a serial port of this machine:"),
            h("div", { class: "buttons" }, targets.map(suggestion)),
          ],
          h(
            "details",
            {},
            h("summary", {}, "It has an unusual unit id"),
            form.text("units", "Unit ids", { placeholder: "1-5,240" }),
          ),
        ],
        form.button("Scan", () => start(form.values.target), { kind: "primary", keeps: true }),
        h("a", { class: "button", href: "#/setup/by-hand" }, "Add without a scan"),
      ),
    ),
  ];
}

function scanCard(scan, settings) {
  const form = new Form("finds");
  const fresh = scan.finds.filter((find) => !find.is_added);
  const stop = () => post("scan/stop").then(() => fetchAgain("api/scan"));
  const addAll = () => add(settings, fresh, "#/");
  const canAdd = !scan.holds_its_finds;
  const row = (find) =>
    h(
      "li",
      { key: find.place },
      h("div", {}, h("b", {}, find.model), h("p", {}, addressOf(find.keys))),
      find.is_added
        ? h("span", { class: "badge good" }, "added")
        : canAdd && h("a", { class: "button", href: `#/setup/find/${find.place}` }, "Values"),
    );
  return card(
    `${scan.is_running ? "Scanning" : scan.finds.length ? "Found at" : "Nothing found at"} ${scan.target}`,
    scan.is_running && [progressBar("Scan", scan.progress), quiet(scan.progress?.doing || scan.notes.at(-1))],
    scan.finds.length > 0 && h("ul", { class: "rows" }, scan.finds.map(row)),
    scan.error && nothingFound(scan),
    !scan.is_running &&
      scan.finds.length > 0 &&
      !scan.finds.some((find) => find.kind.endsWith("inverter")) &&
      quiet("No inverter was found here. It may be asleep: scan again by day, or add it without a scan."),
    !scan.is_running &&
      !scan.error &&
      !scan.finds.length &&
      quiet("It was stopped before it had found anything."),
    scan.has_strangers &&
      !scan.is_running &&
      quiet(
        "Something there answers, but is not recognised. A ",
        h("a", { href: "#/tools" }, "bug report"),
        " has what it told.",
      ),
    scan.notes.length > 0 &&
      h(
        "details",
        {},
        h("summary", {}, "What the scan has noticed"),
        scan.notes.map((note) => quiet(note)),
      ),
    form.show(
      [],
      canAdd &&
        fresh.length > 0 &&
        form.button(fresh.length > 1 ? "Add all" : "Add it", addAll, { kind: "primary" }),
      scan.is_running && form.button("Stop", stop),
    ),
  );
}

function nothingFound(scan) {
  const checks = CHECKS[scan.found_nothing_on];
  return notice(
    "warning",
    scan.error.split("\n").map((line) => h("p", {}, message(line))),
    checks && [
      h("p", {}, "Check that:"),
      h(
        "ul",
        {},
        checks.map((check) => h("li", {}, check)),
      ),
    ],
  );
}

async function add(settings, devices, nextScreen) {
  await save(settings, "AddDevices", { devices: devices.map(({ id, keys, kind }) => ({ id, keys, kind })) });
  location.hash = nextScreen;
}

function nameFields(form) {
  return [
    form.text("name", "Name"),
    form.text("id", "Id", { hint: "It goes into the names of its entities and topics, and stays for good." }),
  ];
}

function tableOf({ id }) {
  return `devices.${id.trim()}`;
}

export function findScreen({ settings, id: place }) {
  const scan = useApi("scan").data;
  if (scan === undefined) return null;
  const find = scan?.finds.find((each) => each.place === place);
  if (find?.is_added) return [heading(find.model, "#/setup/add"), quiet("It has been added.")];
  if (!find) return [heading("Add a device", "#/setup/add"), quiet("This find is gone. Scan again.")];
  const form = new Form("find", { id: find.id, name: find.keys.name }, { table: tableOf });
  const read = () => post("preview", { id: find.id, keys: find.keys });
  const { data, error } = use(`values of ${place}`, PREVIEW_EVERY, read);
  const device = { ...find, id: form.values.id.trim(), keys: { ...find.keys, name: form.values.name } };
  const isLast = scan.finds.every((each) => each === find || each.is_added);
  const send = () => add(settings, [device], isLast ? "#/" : "#/setup/add");
  return [
    heading(find.model, "#/setup/add"),
    card("Its values now", previewOf(error ? { error: error.message } : data)),
    card("Add it", form.show(nameFields(form), form.button("Add", send, { kind: "primary" }))),
  ];
}

function previewOf(reading) {
  if (!reading) return progressBar("Reading");
  if (reading.error) return notice("warning", message(reading.error));
  const rows = reading.values.map((each) => valueRow(reading, each)).map(({ label, text }) => [label, text]);
  return table([reading.serial_number && ["Serial number", reading.serial_number], ...rows]);
}

export function byHandScreen({ settings }) {
  const makes = useApi("choices").data?.makes;
  if (!makes) return null;
  const ids = ["inverter", ...settings.devices.map((_, index) => `inverter_${index + 2}`)];
  const id = ids.find((each) => !settings.devices.some((device) => device.id === each));
  const defaults = { id, make: "0", way: "network", framing: "" };
  const form = new Form("by hand", defaults, { table: tableOf });
  const isSerial = form.values.way === "serial";
  const { label, kind, ...ofMake } = makes[form.values.make];
  const [address, ...numbers] = isSerial ? ["serial", "baudrate", "unit"] : ["host", "port", "unit"];
  const keys = { ...ofMake, ...form.changed(["name", address, ...(isSerial ? [] : ["framing"])], numbers) };
  // Only the device itself tells whether one with SunSpec is a meter.
  const kindsRead = remember("kinds read");
  const place = JSON.stringify({ ...keys, name: undefined });
  const device = () => {
    checkAddress(form, isSerial);
    return { id: form.values.id.trim(), keys, kind: kindsRead[place] ?? kind };
  };
  const test = async () => {
    const reading = await post("preview", device());
    kindsRead[place] = reading.kind;
    return h("div", { class: "preview" }, reading.model && h("b", {}, reading.model), previewOf(reading));
  };
  const ways = [
    ["network", "The network"],
    ["serial", "A serial port"],
  ];
  return [
    heading("Add without a scan", "#/setup/add"),
    h(
      "section",
      { class: "card" },
      h("p", {}, "This also works for an inverter that is asleep now."),
      form.show(
        [
          form.select(
            "make",
            "Make",
            makes.map((make, index) => [index, make.label]),
            {
              hint: "Fronius, SolarEdge, Kostal, KACO and FIMER have SunSpec.",
            },
          ),
          form.select("way", "Connected through", ways),
          addressFields(form, isSerial),
          nameFields(form),
        ],
        form.button("Show values", test, { kind: "primary", keeps: true, doing: "Reading" }),
        form.button("Add", async () => add(settings, [device()], "#/")),
      ),
    ),
  ];
}
