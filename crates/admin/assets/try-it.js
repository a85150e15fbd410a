// The try-it page: a user agent that lives in one tab.

/** @typedef {{ uaid?: string, channel: string, keys?: Keys }} Device */
/** @typedef {{ channelID: string, version: string, data?: string, headers?: { encoding: string } }} Arrival */

const SHOWN_MESSAGES = 50;
const LONGEST_PAUSE = 30_000;
const SUPERSEDED = 4409;
const ACCESS_REFUSED = [4401, 4403];
const ACK = { delivered: 100, undecryptable: 101 };

const hasLocalCa = document.body.dataset.localCa === "true";
/** The page's own URL may hold an access token, which only the socket needs. */
const serverUrl = here("").href.replace(/\/t\/[^/]+\/$/, "/");
const accessToken = location.pathname.match(/\/t\/([^/]+)\/?$/)?.[1] ?? new URLSearchParams(location.search).get("token");
const socketUrl = withToken(accessToken).replace(/^http/, "ws");
/** The versions of the messages on show, since a message may come twice. */
const shown = new Set();
let endpoint = "";

/** @param {string | null} token */
function withToken(token) {
  return token ? `${serverUrl}t/${encodeURIComponent(token)}/` : serverUrl;
}

/** @returns {Promise<Device>} */
async function loadDevice() {
  const saved = remembered.get("device");
  if (saved) return JSON.parse(saved);
  // `crypto.randomUUID` needs a secure context, as `crypto.subtle` does.
  const hex = Array.from(randomBytes(16), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const channel = hex.replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  return { channel, keys: crypto.subtle ? await generateKeys() : undefined };
}

/**
 * @param {Device} device
 * @param {number} pause How long to wait if this attempt fails.
 */
function connect(device, pause) {
  const socket = new WebSocket(socketUrl, "push-notification");
  const send = (/** @type {object} */ frame) => socket.send(JSON.stringify(frame));
  // Decrypting takes a moment, and messages have to stay in order.
  let queue = Promise.resolve();

  socket.onopen = () => send({ messageType: "hello", uaid: device.uaid, use_webpush: true });
  socket.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    if (frame.messageType === "hello") {
      device.uaid = frame.uaid;
      remembered.set("device", JSON.stringify(device));
      send({ messageType: "register", channelID: device.channel });
    } else if (frame.messageType === "register" && frame.status === 200) {
      pause = 500;
      showSubscription(device, frame.pushEndpoint);
    } else if (frame.messageType === "register") {
      say("outcome", `This tab could not subscribe: ${frame.error}`, "bad");
      socket.close();
    } else if (frame.messageType === "notification") {
      queue = queue.then(async () => {
        const code = await receive(device, frame);
        send({ messageType: "ack", updates: [{ channelID: frame.channelID, version: frame.version, code }] });
      });
    }
  };
  socket.onclose = ({ code, reason }) => {
    if (ACCESS_REFUSED.includes(code)) {
      say("connection", "Needs an access token", "bad");
      byId("access-reason").textContent = `The server says: ${reason}.`;
      byId("access").hidden = false;
      byId("subscribed").hidden = true;
      return;
    }
    if (code === SUPERSEDED) {
      say("connection", "Open in another tab", "wary");
      return;
    }
    say("connection", endpoint ? "Reconnecting" : "Cannot open a WebSocket; retrying", "bad");
    setTimeout(() => connect(device, Math.min(pause * 2, LONGEST_PAUSE)), pause * (0.5 + Math.random()));
  };
}

/**
 * @param {Device} device
 * @param {string} url
 */
function showSubscription({ keys }, url) {
  endpoint = url;
  const subscription = { endpoint, keys: keys && { p256dh: keys.p256dh, auth: keys.auth } };
  const quoted = (/** @type {string} */ word) => `'${word.replaceAll("'", "'\\''")}'`;
  const send = `pushbell send - ${keys ? "'Hello from a terminal' " : ""}--wait${hasLocalCa ? " --ca ca.pem" : ""}`;
  byId("with-curl").textContent = `curl ${hasLocalCa ? "--cacert ca.pem " : ""}-d '' -H 'TTL: 60' ${quoted(endpoint)}`;
  byId("with-pushbell").textContent = `echo ${quoted(JSON.stringify(subscription))} | ${send}`;
  byId("subscription").textContent = JSON.stringify(subscription, null, 2);
  byId("send").toggleAttribute("disabled", false);
  say("connection", "Subscribed", "good");
}

/**
 * Returns the code for its ack.
 * @param {Device} device
 * @param {Arrival} arrival
 */
async function receive({ keys }, { version, data, headers }) {
  if (!data) {
    showMessage(version, make("p", "faint", "An empty message"), "no payload");
    return ACK.delivered;
  }
  const body = fromBase64url(data);
  const size = `${body.length} bytes, ${headers?.encoding}`;
  const text = keys && (await decrypt(keys, body).catch(() => undefined));
  if (text === undefined) {
    const advice = "This message cannot be decrypted. Encrypt it as aes128gcm, with the keys of this tab's subscription.";
    showMessage(version, make("p", "bad", advice), size);
    return ACK.undecryptable;
  }
  showMessage(version, make("p", "", text), size);
  return ACK.delivered;
}

/**
 * @param {string} version
 * @param {HTMLElement} content
 * @param {string} note
 */
function showMessage(version, content, note) {
  if (shown.has(version)) return;
  shown.add(version);
  byId("nothing").hidden = true;
  byId("inbox").prepend(make("li", "", content, make("span", "faint", `${new Date().toLocaleTimeString()} · ${note}`)));
  if (shown.size > SHOWN_MESSAGES) {
    shown.delete(shown.values().next().value);
    byId("inbox").lastElementChild?.remove();
  }
}

/**
 * Asks the server that served this page, whose public URL may be another.
 * @param {string} path
 * @param {RequestInit} request
 */
async function call(path, request) {
  const response = await fetch(serverUrl + path, request);
  if (!response.ok) throw new Error(await response.json().then((error) => error.message, () => response.statusText));
  return response;
}

/** @param {Device} device */
async function sendText({ keys }) {
  const text = inputById("text").value;
  const body = keys && text ? await encrypt(keys, text) : undefined;
  const headers = { TTL: "60", Prefer: "respond-async", ...(body && { "Content-Encoding": "aes128gcm" }) };
  const accepted = await call(`push/${endpoint.split("/").pop()}`, { method: "POST", headers, body });
  say("outcome", "Stored. Waiting for its receipt…", "faint");
  const id = accepted.headers.get("Location")?.split("/").pop();
  const receipt = await (await call(`m/${id}/receipt`, { headers: { Prefer: "wait=10" } })).json();
  if (receipt.state === "delivered") {
    const took = Date.parse(receipt.ended_at) - Date.parse(receipt.stored_at);
    say("outcome", `Its receipt says: delivered, ${took} ms after it was stored.`, "good");
  } else {
    say("outcome", `Its receipt says: ${receipt.state}.`, "wary");
  }
}

/** @param {HTMLElement} button */
async function copy(button) {
  const source = byId(button.dataset.copies ?? "");
  try {
    await navigator.clipboard.writeText(source.textContent ?? "");
    button.textContent = "Copied";
  } catch {
    getSelection()?.selectAllChildren(source);
    button.textContent = "Selected";
  }
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

loadDevice().then((device) => {
  byId("socket-url").textContent = socketUrl;
  byId("plain-step").hidden = location.protocol === "https:";
  byId("trust-step").hidden = !hasLocalCa || location.protocol !== "https:";
  byId("trust-note").hidden = !hasLocalCa;
  byId("insecure").hidden = Boolean(device.keys);
  document.querySelectorAll("button").forEach((button) => {
    if (button.dataset.copies) button.onclick = () => copy(button);
  });
  onSubmit("compose", () => sendText(device).catch((error) => say("outcome", `Not sent: ${reasonOf(error)}`, "bad")));
  // A whole server URL may be pasted too.
  onSubmit("access", () => location.assign(withToken(inputById("token").value.match(/pbt_\w+/)?.[0] ?? "unknown")));
  connect(device, 500);
});
