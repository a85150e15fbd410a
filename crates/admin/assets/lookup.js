// The dashboard's look-up.

/** @typedef {{ id: string, endpoint: string, key_hash: string | null, blocked: boolean, waiting: number }} Channel */
/** @typedef {{ device: DeviceFacts | null, channels: Channel[], message_state: string | null }} Found */

/** @param {Found} found */
function showFound({ device, channels, message_state }) {
  const facts = Object.entries({
    Message: message_state === "unknown" ? "no longer waiting, and has no receipt" : message_state,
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
  byId("found").replaceChildren(make("dl", "facts", ...terms), ...list);
}

async function lookUp() {
  let failure = "";
  await api("lookup", inputById("target").value).then(showFound, (error) => (failure = reasonOf(error)));
  byId("lookup-error").textContent = failure;
  byId("found").hidden = Boolean(failure);
}
