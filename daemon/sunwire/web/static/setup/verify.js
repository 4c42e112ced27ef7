// `sunwire verify`, on the page.

import { fetchAgain, put } from "../see/data.js";
import { h } from "../see/dom.js";
import { message, notice, quiet } from "../see/parts.js";
import { progressBar } from "./add.js";
import { post, useApi } from "./api.js";
import { Form } from "./form.js";

const EVERY = 1000; // ms
const WATCHES = [
  [30, "30 seconds"],
  [120, "2 minutes"],
  [600, "10 minutes"],
  [1800, "30 minutes"],
  [3600, "1 hour"],
  [14400, "4 hours"],
];
const VERDICTS = [
  ["wrong", "Wrong", "fault"],
  ["undecided", "Could not tell", ""],
  ["right", "Right", "good"],
];

// The checks name the command line's flags and the file's keys. These are the page's ways to the same.
const ON_THE_PAGE = [
  [/`?--seconds (\d+)`?/g, (_, seconds) => `a watch of ${Math.ceil(seconds / 60)} minutes`],
  [/run this with `--report FILE`/g, "download a bug report"],
  [
    /(add|remove) `(grid_)?invert = true` (to|from) \[[^\]]*\]/g,
    "$&, as “Swap import and export” under Set up does for the grid meter",
  ],
  [/add `access = "control"` to \[[^\]]*\]/g, "allow that under Control"],
];

function forThePage(text) {
  return ON_THE_PAGE.reduce((changed, [pattern, words]) => changed.replace(pattern, words), text);
}

export function verification(live) {
  const run = useApi("verify", EVERY).data;
  const form = new Form("verify", { seconds: 120, with_commands: false });
  const tell = (path, content) => () => post(`verify/${path}`, content).then(() => fetchAgain("api/verify"));
  if (run?.plan) {
    const [warning, ...trials] = run.plan;
    return form.show(
      notice(
        "warning",
        h("p", {}, warning),
        h(
          "ul",
          {},
          trials.map((trial) => h("li", {}, trial)),
        ),
      ),
      form.button("Go ahead", tell("answer", { agrees: true }), { kind: "danger", keeps: true }),
      form.button("Only watch", tell("answer", { agrees: false }), { keeps: true }),
    );
  }
  const notes = run?.notes.map((note) => quiet(message(forThePage(note.trim()))));
  if (run?.is_running) return form.show([howFar(run), notes], form.button("Stop", tell("stop")));
  const request = { devices: [], seconds: form.number("seconds"), with_commands: form.values.with_commands };
  const start = async () => put("api/verify", await post("verify", request));
  return [
    run?.error && notice("fault", message(run.error)),
    run?.checks && [outcome(run, live), notes],
    form.show(
      [
        h("p", {}, "sunwire watches whether your values agree with each other. Do this by day."),
        form.select("seconds", "Watch for", WATCHES),
        form.check("with_commands", "Also try the commands", { hint: "It shows its plan and asks first." }),
      ],
      form.button("Start", start, { kind: "primary", keeps: true }),
    ),
  ];
}

// Nobody can tell how long the trials will take, or putting back on a slow device.
function howFar({ progress, tries_commands, is_stopping }) {
  const { done = 0, total = 0, answering = 0, devices = 0 } = progress ?? {};
  const shown = (text, known) => [progressBar("Check", known), quiet(`${text} You may leave this page.`)];
  if (is_stopping) return shown("It is stopping, and first puts back whatever it has changed.");
  if (tries_commands && done >= total) return shown("It is trying the commands, one after another.");
  return shown(`${Math.round(done)} of ${total} s. ${answering} of ${devices} devices answer.`, progress);
}

function outcome({ checks, seconds }, live) {
  const of = (verdict) => checks.filter((check) => check.verdict === verdict);
  const nameOf = (check) => live.devices.find((each) => each.id === check.device)?.name ?? check.device;
  const silent = checks.filter((check) => check.error).map(nameOf);
  const item = (check) => {
    return h(
      "li",
      {},
      h("b", {}, `${nameOf(check)}: `),
      message(forThePage(check.text)),
      check.error && [" ", message(check.error)],
    );
  };
  const group = ([verdict, title, level]) =>
    of(verdict).length > 0 &&
    h(
      "details",
      { open: verdict === "wrong" },
      h("summary", {}, h("span", { class: `badge ${level}` }, `${title}: ${of(verdict).length}`)),
      h("ul", { class: "checks" }, of(verdict).map(item)),
    );
  const after = `After ${Math.round(seconds)} s: `;
  let summary = notice("good", after, "all that can be checked is right.");
  if (of("wrong").length) summary = notice("fault", after, "something is wrong. Mend it, and check again.");
  else if (silent.length)
    summary = notice("warning", after, `too few values came from ${silent.join(", ")}.`);
  else if (!of("right").length) summary = notice("warning", after, "nothing is proved yet.");
  else if (of("undecided").length)
    summary = notice("good", after, "nothing is wrong so far, but not all is proved.");
  return [summary, VERDICTS.map(group)];
}
