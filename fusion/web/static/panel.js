// The lists beside the map. Text from a vehicle is only ever set as text.
import { bearing, formats, gap, length } from "./coordinates.js";
import { conditionOf, isCurrent, nameOf, state } from "./state.js";

export const byId = id => document.getElementById(id);
const rows = new Map();

// Writing the same text again would clear a selection that someone is making.
export function write(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined && element.className !== className) element.className = className;
}

function fill(parent, items) {
  items.forEach(([tag, text, className], i) => write(parent.children[i] ?? parent.appendChild(document.createElement(tag)), text, className ?? ""));
  while (parent.children.length > items.length) parent.lastChild.remove();
}

const ago = seconds => seconds < 90 ? `${Math.max(0, Math.round(seconds))} s` : `${Math.round(seconds / 60)} min`;
const placeOf = (track, format = byId("format").value) => formats[format](track.lat_deg, track.lon_deg);

function motionOf(track) {
  const [north, east] = track.velocity_ned_mps, speed = Math.hypot(north, east);
  return speed < 0.2 ? "still" : `${speed.toFixed(1)} m/s towards ${bearing(north, east).toFixed(0)}°`;
}

function conditionWords(track) {
  const condition = conditionOf(track);
  return condition === "stale" ? `stale, ${ago(state.vehicles.get(track.platform).now - track.time)} old` : condition;
}

async function copy(text, button) {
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

function newRow(key, choose) {
  const row = byId("track-row").content.firstElementChild.cloneNode(true), [pick, button] = row.children;
  pick.onclick = () => choose(key);
  button.onclick = () => copy(placeOf(state.tracks.get(key)), button);
  rows.set(key, byId("tracks").appendChild(row));
  return row;
}

export function showTracks(choose) {
  for (const [key, row] of rows) if (!state.tracks.has(key) && rows.delete(key)) row.remove();
  for (const [key, track] of state.tracks) {
    const row = rows.get(key) ?? newRow(key, choose), [, name, condition, place, facts] = row.firstElementChild.children;
    const className = conditionOf(track) + (state.chosen.includes(key) ? " chosen" : "");
    if (row.className !== className) row.className = className;
    write(name, nameOf(track));
    write(condition, conditionWords(track) + (state.vehicles.size > 1 ? ` · ${track.platform}` : ""));
    write(place, placeOf(track));
    write(facts, `±${length(track.ce90_m)} · ${track.msl_m.toFixed(0)} m MSL · ${track.hae_m.toFixed(0)} m HAE`);
  }
  write(byId("count"), String(state.tracks.size));
  byId("no-tracks").hidden = state.tracks.size > 0;
}

export function showChosen(measuring) {
  const tracks = state.chosen.map(key => state.tracks.get(key)), track = tracks.at(-1);
  byId("selected").hidden = !track || measuring;
  byId("distance").hidden = !measuring;
  if (tracks.length === 2) {
    const { horizontal, rise, bearing: towards } = gap(...tracks), height = `${length(Math.abs(rise))} ${rise < 0 ? "lower" : "higher"}`;
    write(byId("distance"), `${tracks.map(nameOf).join(" → ")}: ${length(horizontal)} at ${towards.toFixed(0)}°, ${height}`);
  } else {
    write(byId("distance"), track ? "Choose the second track" : "Choose two tracks");
  }
  if (!track) return;
  write(byId("selected-name"), nameOf(track));
  const facts = {
    State: `${conditionWords(track)}, ${motionOf(track)}`,
    Degrees: placeOf(track, "degrees"),
    Minutes: placeOf(track, "minutes"),
    MGRS: placeOf(track, "mgrs"),
    Height: `${track.msl_m.toFixed(1)} m MSL, ${track.hae_m.toFixed(1)} m HAE`,
    "90 % within": `${length(track.ce90_m)} horiz., ${length(track.le90_m)} vert.`,
    Track: `${track.track_id} from ${track.platform}`,
  };
  fill(byId("details"), Object.entries(facts).flatMap(([term, text]) => [["dt", term], ["dd", text]]));
}

function sensorLine([name, source]) {
  if (source.state === "disconnected") return ["li", `${name}: not connected (${source.last_error})`, "sensor bad"];
  if (source.state === "silent") return ["li", `${name}: ${source.age_s === null ? "nothing usable yet" : `silent for ${ago(source.age_s)}`}`, "sensor bad"];
  return ["li", `${name}: ${source.rate_hz.toFixed(0)} messages a second${source.errors ? `, ${source.errors} errors` : ""}`, "sensor"];
}

function vehicleLines([name, vehicle]) {
  const { platform, health, now } = vehicle, fresh = state.reachable && health && now - health.time < 5 && vehicle.state === "online";
  const heading = platform?.yaw_deg == null ? "" : `, heading ${platform.yaw_deg.toFixed(0)}°`;
  const words = { offline: "stopped", lost: "contact lost" }[vehicle.state]
    ?? (isCurrent(vehicle) ? `online${heading}` : platform ? `no position for ${ago(now - platform.time)}` : "no position yet");
  return [
    ["li", `${name}: ${words}`, isCurrent(vehicle) ? "name" : "name bad"],
    ...(fresh ? [...Object.entries(health.sources).map(sensorLine), ...health.faults.map(fault => ["li", fault, "bad"])] : []),
    ...vehicle.rejections.flatMap(({ words, detail, count }) => [["li", `${count} rejected: ${words}`, "bad"], ["li", detail, "facts"]]),
  ];
}

export function showVehicles() {
  const lines = [...state.vehicles].flatMap(vehicleLines);
  fill(byId("vehicles"), lines.length ? lines : [["li", "None has been heard yet.", "muted"]]);
}
