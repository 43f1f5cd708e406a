// Things as text, and setting it. Text from a vehicle or a viewer is only ever set as text.
import { formats, length } from "./coordinates.js";
import { nameOf, state } from "./state.js";

export const byId = id => document.getElementById(id);
export const pressed = id => byId(id).ariaPressed === "true";
export const press = (id, on) => { byId(id).ariaPressed = String(on); };

// Writing the same text again would clear a selection that someone is making.
export function write(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined && element.className !== className) element.className = className;
}

export function fill(parent, items) {
  items.forEach(([tag, text, className], i) => write(parent.children[i] ?? parent.appendChild(document.createElement(tag)), text, className ?? ""));
  while (parent.children.length > items.length) parent.lastChild.remove();
}

export const ago = seconds => seconds < 90 ? `${Math.max(0, Math.round(seconds))} s` : seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
export const placeOf = (thing, format = byId("format").value) => formats[format](thing.lat_deg, thing.lon_deg);
export const geoOf = thing => `geo:${thing.lat_deg.toFixed(6)},${thing.lon_deg.toFixed(6)}${thing.ce90_m ? `;u=${thing.ce90_m.toFixed(1)}` : ""}`;
export const area = m2 => m2 >= 1e6 ? `${(m2 / 1e6).toFixed(2)} km²` : `${(m2 / 1e4).toFixed(1)} ha`;

export function utc(time) {
  const date = new Date(1000 * time);
  return isNaN(date) ? "" : `${date.toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

export function lastSeen(find) {
  const vehicle = state.vehicles.get(find.platform);
  return vehicle.clocked ? `${ago(vehicle.now - find.time)} ago` : utc(find.time).slice(5);
}

// One line that can be read out on a radio or pasted into a message.
function summaryOf(thing) {
  if (!thing.ce90_m) return placeOf(thing);
  const whose = state.vehicles.size > 1 ? ` (${thing.platform})` : "", error = `±${length(thing.ce90_m)} (90 %)`;
  if (thing.type === "track") return `${placeOf(thing)} ${error}, ${nameOf(thing)}${whose}, ${utc(thing.time)}`;
  return `Find ${nameOf(thing)}${whose}: ${placeOf(thing)} ${error}, ${thing.moving ? "moving, " : ""}last seen ${utc(thing.time)}`;
}

export async function copy(thing, button) {
  const text = summaryOf(thing);
  try {
    await navigator.clipboard.writeText(text);
  } catch {  // a tablet that reaches the page over plain HTTP has no clipboard API
    const field = Object.assign(document.createElement("textarea"), { value: text });
    document.body.append(field);
    field.select();
    document.execCommand("copy");
    field.remove();
  }
  write(button, "Copied");
  setTimeout(() => write(button, "Copy"), 1200);
}
