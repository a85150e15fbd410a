// The dashboard's list of devices. Listing reads every device, so it happens only on request.

/** @typedef {{ handle: string, protocol: string, token: string | null, connected: boolean, asleep: boolean,
 *              parked: string | null, seen_at: string, channels: number, waiting: number, waiting_bytes: number }} DeviceFacts */

const DEVICES_PER_PAGE = 10;

let devicePage = 1;

/** @param {DeviceFacts} device */
function presence({ connected, asleep, parked }) {
  if (parked) return make("span", "badge bad", `parked: ${parked}`);
  return make("span", `badge ${connected ? "good" : "wary"}`, connected ? "connected" : asleep ? "asleep" : "away");
}

/** @param {DeviceFacts} device */
function removeButton({ handle, channels, waiting }) {
  return smallButton("Remove", async () => {
    const question = `Remove the device ${handle}? Its subscriptions (${channels}) end, and its waiting messages (${waiting}) are deleted.`;
    if (!confirm(question)) return;
    try {
      await api("remove-device", handle);
      say("devices-outcome", `Removed ${handle}.`, "good");
      if (!byId("found").hidden) await lookUp();
    } catch (error) {
      say("devices-outcome", reasonOf(error), "bad");
    }
    await listDevices(devicePage);
  });
}

/** @param {DeviceFacts} device */
function deviceRow(device) {
  const inspect = smallButton("Inspect", () => {
    inputById("target").value = device.handle;
    byId("lookup").scrollIntoView();
    return lookUp();
  });
  return [
    make("code", "", device.handle),
    presence(device),
    device.protocol,
    device.token ?? make("span", "faint", "no token"),
    new Date(device.seen_at).toLocaleString(),
    device.channels,
    device.waiting,
    make("span", "", inspect, " ", removeButton(device)),
  ];
}

/** @param {number} page */
async function listDevices(page) {
  const [token, sort] = [inputById("device-token").value, inputById("device-order").value];
  const query = new URLSearchParams({ token, sort, page: `${page}`, limit: `${DEVICES_PER_PAGE}` });
  try {
    const { devices, next_page } = await api(`devices?${query}`);
    const headings = ["Handle", "State", "Protocol", "Access token", "Seen since", "Channels", "Waiting", ""];
    byId("devices").replaceChildren(table(headings, devices.map(deviceRow), "There are no such devices."));
    devicePage = page;
    const previous = page > 1 ? [smallButton("Previous", () => listDevices(page - 1))] : [];
    const next = next_page ? [smallButton("Next", () => listDevices(next_page))] : [];
    byId("device-pages").replaceChildren(...previous, " ", ...next);
    showTokenChoices(await api("access-tokens"), token);
  } catch (error) {
    say("devices-outcome", reasonOf(error), "bad");
    // The chosen token may have been revoked.
    inputById("device-token").value = "";
  }
}

/**
 * @param {{ name: string, devices: number }[]} tokens
 * @param {string} chosen
 */
function showTokenChoices(tokens, chosen) {
  const choices = tokens.map(({ name, devices }) => new Option(`${name} (${count(devices)})`, name, false, name === chosen));
  byId("device-token").replaceChildren(new Option("Any access token", ""), ...choices);
  byId("device-token").hidden = !tokens.length;
}
