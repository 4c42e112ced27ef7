// Requests to set-up, and the login that they need.

import { fetchAgain, put, use } from "../see/data.js";
import { notice } from "../see/parts.js";

// Several daemons may share one address, each under a path of its own.
const TOKEN = `sunwire session ${location.pathname}`;
const TIME_TO_READ = 20000; // ms
const RUNNING_EVERY = 2000; // ms

/** Each of its `problems` has a `text`, and in `where` the key of the configuration that it is about. */
export class Refusal extends Error {
  constructor(problems, status) {
    super(problems[0].text);
    Object.assign(this, { problems, status });
  }

  static at(where, text) {
    return new Refusal([{ where, text }]);
  }
}

// A frame may be denied the storage. The login then lasts until the page is closed.
let token = withStorage((storage) => storage.getItem(TOKEN)) ?? "";

function withStorage(work) {
  try {
    return work(localStorage);
  } catch {
    return null;
  }
}

export function keepToken(given) {
  token = given;
  withStorage((storage) => storage.setItem(TOKEN, given));
  put("api/session", undefined);
  fetchAgain("api/session");
}

async function send(path, options) {
  let response;
  try {
    response = await fetch(path, { ...options, headers: { "X-Sunwire-Session": token } });
  } catch {
    const doubt = options.method ? ", so it is not known whether this was done" : "";
    throw Refusal.at("", `sunwire has not answered${doubt}.`);
  }
  if (response.status === 401) fetchAgain("api/session");
  if (response.ok) return response;
  const { problems } = await response.json().catch(() => ({}));
  const unexplained = [
    { where: "", text: `This has failed with the status ${response.status}. See the log.` },
  ];
  throw new Refusal(problems ?? unexplained, response.status);
}

async function get(path) {
  return (await send(path, { signal: AbortSignal.timeout(TIME_TO_READ) })).json();
}

export async function post(path, content = {}) {
  const body = content instanceof Blob ? content : JSON.stringify(content);
  return (await send(`api/${path}`, { method: "POST", body })).json();
}

export function useApi(path, every) {
  return use(`api/${path}`, every, get);
}

export function useRunning() {
  return useApi("running", RUNNING_EVERY).data;
}

/** It returns what to say of it. It is refused if the file is no longer the one of `settings`. */
export async function save(settings, edit, content) {
  const saved = await post("settings", { revision: settings.revision, change: { edit, ...content } });
  put("api/settings", saved);
  fetchAgain("page/live", "api/running", "api/scan");
  return saved.is_applied ? "Saved." : notice("warning", "It is saved, but waits for the mistake above.");
}

export async function download(path, name) {
  const response = await send(`api/${path}`, { method: "POST" });
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), TIME_TO_READ);
}
