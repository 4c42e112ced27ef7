// What the screens ask the daemon for. It is fetched for as long as a screen uses it and can be seen.

import { redraw, whenDrawn } from "./screen.js";

const PATIENCE = 10000; // ms
const RETRY = 2000; // ms
const resources = new Map();

async function fetchJson(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** Its `data` is undefined at first. While it `isLost`, that is the last which has come. */
export function use(path, every = Infinity, load = fetchJson) {
  if (!resources.has(path)) resources.set(path, { path, load, askedAt: -Infinity, edition: 0 });
  return Object.assign(resources.get(path), { every, isUsed: true });
}

/** Takes what the answer to a change has brought. An older answer that is on its way is dropped. */
export function put(path, data) {
  const resource = resources.get(path);
  if (resource) Object.assign(resource, { data, edition: resource.edition + 1 });
}

export function fetchAgain(...paths) {
  for (const path of paths.filter((each) => resources.has(each))) resources.get(path).askedAt = -Infinity;
  fetchWhatIsDue();
}

async function refresh(resource) {
  const { edition } = resource;
  Object.assign(resource, { isLoading: true, askedAt: Date.now() });
  try {
    const data = await resource.load(resource.path);
    if (edition === resource.edition) resource.data = data;
    Object.assign(resource, { isLost: false, error: null });
  } catch (error) {
    Object.assign(resource, { isLost: true, error });
  }
  resource.isLoading = false;
  redraw();
}

function fetchWhatIsDue() {
  for (const resource of resources.values()) {
    const wait = resource.isLost ? Math.min(RETRY, resource.every) : resource.every;
    const isDue = resource.askedAt === -Infinity || Math.abs(Date.now() - resource.askedAt) >= wait;
    if (isDue && !resource.isLoading && !document.hidden) refresh(resource);
  }
}

whenDrawn(() => {
  for (const resource of resources.values()) {
    if (!resource.isUsed) resources.delete(resource.path);
    resource.isUsed = false;
  }
  fetchWhatIsDue();
});

setInterval(fetchWhatIsDue, 250);

// A phone comes back to the page after hours, and must not show the values of then as live.
document.addEventListener("visibilitychange", () => {
  for (const resource of resources.values()) {
    const isOld = Date.now() - resource.askedAt > resource.every + PATIENCE;
    if (isOld) resource.isLost = true;
  }
  redraw();
});
