// The Tools screen: checking the plant, the log, a bug report, and backups.

import { fetchAgain } from "../see/data.js";
import { h } from "../see/dom.js";
import { card, heading, message, notice, quiet } from "../see/parts.js";
import { changing } from "../see/screen.js";
import { unixMoment } from "../see/words.js";
import { Refusal, download, post, useApi } from "./api.js";
import { Form } from "./form.js";
import { verification } from "./verify.js";

const LOG_EVERY = 3000; // ms
const LARGEST_BACKUP = 16 * 2 ** 20; // bytes

export function toolsScreen({ live, settings }) {
  return [
    heading("Tools"),
    live.devices.length > 0 && card("Check the plant", verification(live)),
    card("Backup", backupForm(live), restoreForm(settings)),
    card("When something is wrong", reportForm(live)),
  ];
}

function backupForm(live) {
  const form = new Form("backup");
  return form.show(
    h("p", {}, "It has your settings, your counters and the last days' curves. It has no passwords."),
    form.button("Download a backup", () => download("backup", `sunwire-backup-${live.day}.json`)),
  );
}

function restoreForm(settings) {
  const form = new Form("restore");
  const { file } = form.values;
  const onchange = changing((event) => form.set("file", event.target.files[0]));
  const restore = async () => {
    if (file.size > LARGEST_BACKUP)
      throw Refusal.at("", "this is too large for a backup; choose a sunwire-backup file");
    const { notes } = await post(`restore?revision=${settings.revision}`, file);
    fetchAgain("api/settings", "page/live");
    return notice(
      "good",
      "It is restored. ",
      notes.map((note) => [message(note), " "]),
    );
  };
  const input = (own) =>
    h("input", { ...own, key: settings.revision, type: "file", accept: ".json", onchange });
  return form.show(
    form.field("file", "Restore a backup", file && "This replaces your present settings.", "", input),
    file && form.button("Restore", restore, { kind: "danger", doing: "Restoring" }),
  );
}

function reportForm(live) {
  const form = new Form("report");
  const save = () => download("report", `sunwire-report-${live.day}.json`);
  return form.show(
    [
      h("p", {}, "A bug report has the log, your settings and what your devices tell."),
      quiet("Serial numbers and addresses are masked, but look through it before you publish it."),
    ],
    h("a", { class: "button", href: "#/tools/log" }, "Show the log"),
    form.button("Download a bug report", save, { doing: "Reading the devices" }),
  );
}

export function logScreen() {
  const lines = useApi("log", LOG_EVERY).data ?? [];
  const item = ([time, level, text], index) =>
    h(
      "li",
      { key: `${time} ${lines[index - 1]?.[0] === time ? index : ""}`, class: level },
      h("time", {}, unixMoment(time, { second: "2-digit" }), level !== "info" && h("b", {}, ` ${level}`)),
      text,
    );
  return [
    heading("Log", "#/tools"),
    h(
      "section",
      { class: "card" },
      quiet("The latest lines since sunwire has started, the newest first."),
      h("ol", { class: "log" }, lines.map(item).reverse()),
    ),
  ];
}
