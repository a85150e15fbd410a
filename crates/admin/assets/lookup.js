// The dashboard's look-up.

/** @typedef {{ id: string, endpoint: string, key_hash: string | null, blocked: boolean, waiting: number }} Channel */
/** @typedef {{ at: string, updated_at: string, state: string, advice: string, count?: number }} HistoryEntry */
/** @typedef {{ kind: string, device: DeviceFacts | null, channels: Channel[], message_state: string | null,
 *              history: HistoryEntry[] | null, advice: string }} Found */

/** @type {Record<string, string>} The colour of each state that is no failure. */
const TONES = { delivered: "good", stored: "wary", sent: "wary", replaced: "wary", withdrawn: "wary" };

/**
 * Each explanation is given once, at the newest entry that it fits.
 * @param {HistoryEntry[]} history
 */
function timeline(history) {
  const items = history.map(({ at, updated_at, state, advice, count: times = 1 }, index) => {
    const delay = (Date.parse(updated_at) - Date.parse(at)) / 1000;
    const note = times > 1 ? ` · ${count(times)} times` : delay >= 1 ? ` · after ${duration(delay)}` : "";
    const head = make("div", "", make("span", "badge", state), " ", make("span", "faint", new Date(at).toLocaleString() + note));
    const isFirst = history.findIndex((entry) => entry.advice === advice) === index;
    return make("li", TONES[state] ?? "bad", head, ...(isFirst ? [make("p", "", advice)] : []));
  });
  return make("ol", "timeline", ...items);
}

/** @param {Found} found */
function showFound({ kind, device, channels, message_state, history, advice }) {
  const facts = Object.entries({
    Message: message_state === "unknown" ? "no longer waiting, and has no receipt" : message_state,
    Endpoint: kind === "endpoint" && !channels.length && make("span", "badge bad", "gone"),
    Device: device ? presence(device) : "gone",
    Handle: device && make("span", "", make("code", "", device.handle), " ", removeButton(device)),
    "Access token": device?.token,
    Protocol: device?.protocol,
    Channels: device && count(device.channels),
    Waiting: device && bytes(device.waiting_bytes),
    "Seen since": device && new Date(device.seen_at).toLocaleString(),
  });
  const terms = facts.flatMap(([term, fact]) => (fact ? [make("div", "", make("dt", "", term), make("dd", "", fact))] : []));
  const rows = channels.map(({ id, endpoint, key_hash, blocked, waiting }) => [
    make("code", "", id),
    make("span", `badge ${blocked ? "bad" : "good"}`, blocked ? "blocked" : "open"),
    key_hash ? make("span", "", shortHash(key_hash), " ", blockButton("block", key_hash, "key")) : "any sender",
    waiting,
    blockButton(blocked ? "unblock" : "block", endpoint, "endpoint"),
  ]);
  const list = rows.length ? [make("div", "table", table(["Channel", "State", "VAPID key", "Waiting", ""], rows, ""))] : [];
  const story = history?.length ? timeline(history) : make("p", "empty", advice);
  byId("found").replaceChildren(make("dl", "facts", ...terms), ...list, make("h3", "", "History, newest first"), story);
}

async function lookUp() {
  let failure = "";
  await api("lookup", inputById("target").value).then(showFound, (error) => (failure = reasonOf(error)));
  byId("lookup-error").textContent = failure;
  byId("found").hidden = Boolean(failure);
}
