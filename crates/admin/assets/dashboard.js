// The dashboard. It shows what the JSON API gives; openapi.yaml describes that.

/** @typedef {{ stored: number, acked: number, refused: number }} Rates */
/** @typedef {{ devices: number, channels: number, messages: number, bytes: number }} Backlog */
/** @typedef {{ bytes: number, max_bytes: number | null, nearly_full: boolean }} Space */
/** @typedef {{ version: string, public_url: string, uptime_seconds: number, connections: number, totals: Rates,
 *              per_second: Rates, backlog: Backlog | null, store: Space }} Status */
/** @typedef {{ at: string, connections: number, per_second: Rates }} Sample */
/** @typedef {{ at: string, protocol: string, reason: string, status: number | null, detail: string | null,
 *              count: number }} Refusal */
/** @typedef {{ name: string, is_this: boolean, connections: number, stored: number, acked: number }} ServerNode */
/** @typedef {{ name: string, app_id: string, created_at: string }} App */
/** @typedef {{ key_hash: string, blocked_at: string }} BlockedKey */
/** @typedef {Node | string | number} Cell */

const REFRESH = 2000;
const TIMEOUT = 10_000;
const SHORTEST_SPAN = 60_000;

let token = remembered.get("token") ?? "";
let nextRefresh = 0;

class Unauthorized extends Error {}

/**
 * @param {string} route
 * @param {string} [target]
 */
async function api(route, target) {
  const giveUp = new AbortController();
  setTimeout(() => giveUp.abort(), TIMEOUT);
  const response = await fetch(here(`api/${route}`), {
    headers: { Authorization: `Bearer ${token}` },
    signal: giveUp.signal,
    ...(target !== undefined && { method: "POST", body: JSON.stringify({ target }) }),
  });
  if (response.status === 401) throw new Unauthorized();
  const answer = await response.json();
  // An endpoint that is gone gets 410, and still has a history.
  if (!response.ok && !("history" in answer)) throw new Error(answer.message);
  return answer;
}

/** @param {number} number */
const count = (number) => number.toLocaleString("en", { maximumFractionDigits: number < 10 ? 1 : 0 });

/** @param {number} number */
function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, number)) / 3));
  return `${count(number / 1000 ** power)} ${["bytes", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** @param {string} time */
const ago = (time) => `${duration((Date.now() - Date.parse(time)) / 1000)} ago`;

/** @param {string} hash */
const shortHash = (hash) => Object.assign(make("code", "", `${hash.slice(0, 16)}…`), { title: hash });

/**
 * @param {string} label
 * @param {() => unknown} act
 */
const smallButton = (label, act) => Object.assign(make("button", "small", label), { onclick: act });

/**
 * @param {string[]} headings
 * @param {Cell[][]} rows
 * @param {string} otherwise
 */
function table(headings, rows, otherwise) {
  if (!rows.length) return make("p", "empty", otherwise);
  const kind = (/** @type {number} */ column) => (typeof rows[0][column] === "number" ? "number" : "");
  const cell = (/** @type {Cell} */ value, /** @type {number} */ column) => {
    const made = make("td", kind(column), typeof value === "number" ? count(value) : value);
    made.dataset.label = headings[column];
    return made;
  };
  const head = make("tr", "", ...headings.map((heading, column) => make("th", kind(column), heading)));
  return make("table", "", make("thead", "", head), make("tbody", "", ...rows.map((row) => make("tr", "", ...row.map(cell)))));
}

/**
 * Leaves what is there if nothing has changed, or if it is being selected.
 * @param {string} id
 * @param {Node} content
 */
function fill(id, content) {
  const [box, selection] = [byId(id), getSelection()];
  const isSelected = selection?.isCollapsed === false && box.contains(selection.anchorNode);
  if (!isSelected && !content.isEqualNode(box.firstChild)) box.replaceChildren(content);
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  return made;
}

/**
 * @param {string} id
 * @param {Sample[]} samples
 * @param {Record<string, (sample: Sample) => number>} series By the class that colours each.
 */
function chart(id, samples, series) {
  const times = samples.map((sample) => Date.parse(sample.at));
  const end = times[times.length - 1] ?? 0;
  const span = Math.max(SHORTEST_SPAN, end - (times[0] ?? 0));
  const highest = Math.max(1, ...Object.values(series).flatMap((read) => samples.map(read)));
  const step = 10 ** Math.floor(Math.log10(highest));
  const ceiling = Math.ceil(highest / step) * step;

  const label = `The last ${duration(span / 1000)}, peaking at ${count(highest)}`;
  const svg = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label });
  svg.append(shape("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }));
  for (const [colour, read] of samples.length ? Object.entries(series) : []) {
    const x = (/** @type {number} */ index) => 100 - ((end - times[index]) / span) * 100;
    const line = samples.map((sample, index) => `${x(index)} ${100 - (read(sample) / ceiling) * 100}`).join("L");
    svg.append(
      shape("path", { class: `area ${colour}`, d: `M${x(0)} 100L${line}V100z` }),
      shape("path", { class: `line ${colour}`, d: `M${line}` }),
    );
  }
  const axis = make("div", "row faint", make("span", "", `${duration(span / 1000)} ago`), make("span", "", "now"));
  byId(id).replaceChildren(make("div", "faint", count(ceiling)), svg, axis);
}

/** @param {Space} store */
function describeBound({ max_bytes, nearly_full }) {
  if (max_bytes === null) return "no bound is set";
  return `of ${bytes(max_bytes)}${nearly_full ? ", nearly full" : ""}`;
}

/** @param {Status} now */
function showStatus({ version, public_url, uptime_seconds, connections, totals, per_second, backlog, store }) {
  byId("about").textContent = `${public_url} · ${version} · up ${duration(uptime_seconds)}`;
  const tiles = {
    connections: [count(connections), backlog && `of ${count(backlog.devices)} registered`],
    stored: [count(per_second.stored), `${count(totals.stored)} since the start`],
    acked: [count(per_second.acked), `${count(totals.acked)} since the start`],
    backlog: backlog ? [count(backlog.messages), bytes(backlog.bytes)] : ["–", "counting"],
    store: [bytes(store.bytes), describeBound(store)],
  };
  byId("store").classList.toggle("bad", store.nearly_full);
  for (const [id, [figure, note]] of Object.entries(tiles)) {
    byId(id).textContent = figure;
    byId(`${id}-note`).textContent = note;
  }
}

/** @param {Sample[]} samples */
function showHistory(samples) {
  chart("connections-chart", samples, { accent: (sample) => sample.connections });
  chart("rates-chart", samples, {
    bad: (sample) => sample.per_second.refused,
    good: (sample) => sample.per_second.acked,
    accent: (sample) => sample.per_second.stored,
  });
}

/** @param {{ by_reason: Refusal[] }} refusals */
function showRefusals({ by_reason }) {
  const rows = by_reason.map(({ reason, protocol, status, detail, count, at }) => [
    make("span", "badge bad", reason),
    `${protocol}\u00a0${status ?? ""}`,
    make("span", "faint", detail ?? ""),
    count,
    ago(at).replaceAll(" ", "\u00a0"),
  ]);
  fill("refusals", table(["Reason", "Answer", "Last explanation", "Count", "Last"], rows, "Nothing has been refused."));
}

/** @param {ServerNode[]} nodes */
function showNodes(nodes) {
  const named = (/** @type {ServerNode} */ node) => make("span", "", node.name, make("span", "faint", node.is_this ? " · this one" : ""));
  const rows = nodes.map((node) => [named(node), node.connections, node.stored, node.acked]);
  fill("nodes", table(["Name", "Devices", "Stored", "Acked"], rows, ""));
}

/** @param {App[]} apps */
function showApps(apps) {
  const rows = apps.map((app) => [app.name, make("code", "", app.app_id)]);
  fill("apps", table(["Name", "ID"], rows, "None. Only APNs and Parse senders need an app."));
}

/** @param {BlockedKey[]} keys */
function showBlockedKeys(keys) {
  const rows = keys.map((key) => [shortHash(key.key_hash), new Date(key.blocked_at).toLocaleString(), blockButton("unblock", key.key_hash)]);
  fill("blocked-keys", table(["Hash", "Since", ""], rows, "No key is blocked."));
}

/**
 * @param {"block" | "unblock"} action
 * @param {string} target
 * @param {string} what
 */
function blockButton(action, target, what = "") {
  return smallButton(`${action === "block" ? "Block" : "Unblock"} ${what}`.trim(), () => setBlocked(action, target));
}

/**
 * @param {"block" | "unblock"} action
 * @param {string} target
 */
async function setBlocked(action, target) {
  const question = "Block it? Its pushes get 403, and many senders then delete the subscription for good.";
  if (action === "block" && !confirm(question)) return;
  try {
    await api(action, target);
    say("block-outcome", action === "block" ? "Blocked: its pushes get 403." : "Unblocked.", "good");
    if (!byId("found").hidden) await lookUp();
  } catch (error) {
    say("block-outcome", reasonOf(error), "bad");
  }
  await refresh();
}

/** @param {boolean} isSignedIn */
function showScreen(isSignedIn) {
  if (isSignedIn && byId("dashboard").hidden) listDevices(1);
  byId("login").hidden = isSignedIn;
  byId("dashboard").hidden = !isSignedIn;
  byId("health").hidden = !isSignedIn;
}

/** The first three routes take no query, so they go on updating while the database is down. */
async function refresh() {
  let trouble = "No answer from the server";
  try {
    await Promise.all([api("status").then(showStatus), api("history").then(showHistory), api("refusals").then(showRefusals)]);
    showScreen(true);
    trouble = "The database is unavailable";
    await Promise.all([api("nodes").then(showNodes), api("apps").then(showApps), api("blocked-keys").then(showBlockedKeys)]);
    say("health", "Live", "good");
  } catch (error) {
    if (error instanceof Unauthorized) {
      byId("login-error").textContent = "That is not this server's token.";
      showScreen(false);
      return;
    }
    say("health", trouble, "bad");
  }
  clearTimeout(nextRefresh);
  nextRefresh = setTimeout(refresh, REFRESH);
}

onSubmit("login", () => {
  // A header cannot hold whatever else was pasted.
  token = inputById("token").value.replace(/[^!-~]/g, "");
  remembered.set("token", token);
  refresh();
});
onSubmit("lookup", lookUp);
onSubmit("device-filter", () => {
  byId("devices-outcome").textContent = "";
  return listDevices(1);
});
onSubmit("block", () => setBlocked("block", inputById("culprit").value));
if (token) refresh();
else showScreen(false);
