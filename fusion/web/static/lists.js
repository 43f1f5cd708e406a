// The lists of finds, tracks and vehicles.
import { length } from "./coordinates.js";
import { aliases, colourOf, conditionOf, isCurrent, isFleet, isInView, isShown, nameOf, seenBy, shownOf, state, thingAt } from "./state.js";
import { ago, byId, copy, fill, lastSeen, placeOf, write } from "./words.js";

const PAGE = 100, NEW_MS = 20000;
const KINDS = {
  open: find => find.verdict !== "dismissed",
  unchecked: find => !find.verdict,
  confirmed: find => find.verdict === "confirmed",
  in_view: find => find.verdict !== "dismissed" && isInView(find),
  moving: find => find.verdict !== "dismissed" && find.moving,
  dismissed: find => find.verdict === "dismissed",
};
const rows = { finds: new Map(), tracks: new Map() }, fresh = new Set();
let most = PAGE, matching = [], matchedFor;

export const showMore = () => { most += PAGE; };

export function highlight(key) {
  fresh.add(key);
  setTimeout(() => fresh.delete(key), NEW_MS);
}

// The keys of the finds that pass the filters, the newest first.
export function matchingFinds() {
  const [text, kind] = ["text", "kind"].map(name => byId(`filter-${name}`).value);
  const asked = [state.findsVersion, text, kind, state.whose].join("\n"), wanted = text.trim().toLowerCase();
  if (asked === matchedFor) return matching;
  const others = wanted ? aliases() : null, isCalled = callsign => /^\d+$/.test(wanted) ? callsign.match(/(\d+)\D*$/)?.[1] === wanted : callsign.toLowerCase() === wanted;
  const called = (key, find) => [find.callsign, ...others.get(key)].some(isCalled);
  const named = find => !/^\d+$/.test(wanted) && `${nameOf(find)} ${find.label ?? ""} ${find.note}`.toLowerCase().includes(wanted);
  const found = [...state.finds].filter(([key, find]) => isShown(find) && ((wanted && called(key, find)) || (KINDS[kind](find) && (!wanted || named(find)))));
  matching = found.sort(([, a], [, b]) => a.platform === b.platform ? b.number - a.number : b.first_time - a.first_time).map(([key]) => key);
  matchedFor = asked;
  return matching;
}

// Rows that are in place are left alone, so that a finger on one is not disturbed.
function showRows(id, keys, choose, describe) {
  const list = byId(id), known = rows[id], wanted = new Set(keys);
  for (const [key, row] of known) if (!wanted.has(key) && known.delete(key)) row.remove();
  let next = list.firstElementChild;
  for (const key of keys) {
    const row = known.get(key) ?? known.set(key, newRow(key, choose)).get(key), thing = thingAt(key);
    if (row === next) next = next.nextElementSibling;
    else list.insertBefore(row, next);
    const [className, condition, facts] = describe(thing, key), cells = row.firstElementChild.children;
    const classes = className + (state.chosen.includes(key) ? " chosen" : "");
    if (row.className !== classes) row.className = classes;
    write(cells[1], nameOf(thing));
    write(cells[2], condition + (state.vehicles.size > 1 ? ` · ${seenBy(thing)}` : ""));
    write(cells[3], placeOf(thing));
    write(cells[4], `±${length(thing.ce90_m)} · ${facts}`);
    if ((state.pictures || state.link.review) && thing.type === "find") showCrop(row.lastElementChild, thing);
  }
}

// A live crop is made a moment after its find, so a missing one is asked for again.
function showCrop(image, find) {
  const missing = !image.naturalWidth && image.dataset.tries < 5, version = `${find.updated}-${find.sightings}`;
  if (!image.complete || (image.dataset.version === version && !missing)) return;
  image.dataset.tries = image.dataset.version === version ? Number(image.dataset.tries) + 1 : 0;
  image.dataset.version = version;
  image.onload = () => { image.hidden = false; };
  image.src = `crop/${encodeURIComponent(find.platform)}/${find.find_id}?${version}-${image.dataset.tries}`;
}

function newRow(key, choose) {
  const row = byId("row").content.firstElementChild.cloneNode(true), [pick, button] = row.children;
  pick.onclick = () => choose(key);
  button.onclick = () => copy(thingAt(key), button);
  return row;
}

export const findWords = find => [find.verdict, find.conflicts.length && "in conflict", find.moving && "moving", !state.link.review && (isInView(find) ? "in view" : lastSeen(find))].filter(Boolean).join(", ");

export function trackWords(track) {
  const condition = conditionOf(track);
  return condition === "stale" ? `stale, ${ago(state.vehicles.get(track.platform).now - track.time)} old` : condition;
}

export function showFinds(choose) {
  const keys = matchingFinds(), all = state.vehicles.has("fleet") ? shownOf(state.finds).length : state.finds.size;
  showRows("finds", keys.slice(0, most), choose, (find, key) => [
    [colourOf(find.platform), find.verdict, fresh.has(key) && "new"].filter(Boolean).join(" "),
    findWords(find),
    find.note || `${find.msl_m.toFixed(0)} m MSL · ${find.sightings} sighting${find.sightings === 1 ? "" : "s"}`,
  ]);
  write(byId("find-count"), keys.length === all ? String(all) : `${keys.length} of ${all}`);
  write(byId("no-finds"), all ? "No find passes these filters." : "Nothing has been found yet.");
  byId("no-finds").hidden = keys.length > 0;
  byId("more").hidden = keys.length <= most;
}

// The fleet's picture while there is one, until the user chooses.
export function showWhose() {
  const vehicles = byId("filter-vehicle");
  for (const name of state.vehicles.keys()) if (![...vehicles.options].some(option => option.value === name)) vehicles.add(new Option(name, name));
  vehicles.hidden = vehicles.length < 3;
  if (!vehicles.dataset.chosen) vehicles.value = isFleet("fleet") && state.vehicles.get("fleet").state === "online" ? "fleet" : "";
  if (state.whose !== vehicles.value) [state.whose, state.swept] = [vehicles.value, null];
}

export function showTracks(choose) {
  const keys = shownOf(state.tracks).map(([key]) => key);
  showRows("tracks", keys, choose, track => [
    conditionOf(track), trackWords(track), `${track.msl_m.toFixed(0)} m MSL · ${track.hae_m.toFixed(0)} m HAE`,
  ]);
  write(byId("count"), String(keys.length));
  byId("no-tracks").hidden = keys.length > 0;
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
    ["li", `${name}: ${words}${vehicle.replay ? " (replay)" : ""}`, `name ${colourOf(name)}${name === state.whose ? " whose" : ""}${isCurrent(vehicle) ? "" : " bad"}`],
    ...(fresh ? [...Object.entries(health.sources).map(sensorLine), ...health.faults.map(fault => ["li", fault, "bad"])] : []),
    ...vehicle.rejections.flatMap(({ words, detail, count }) => [["li", `${count} rejected: ${words}`, "bad"], ["li", detail, "facts"]]),
  ];
}

export function showVehicles() {
  const lines = [...state.vehicles].flatMap(vehicleLines).concat((state.link.faults ?? []).map(fault => ["li", fault, "bad"]));
  const gaps = (state.link.gaps ?? []).map(gap => ["li", gap, "bad"]);
  fill(byId("vehicles"), [...(lines.length ? lines : [["li", "None has been heard yet.", "muted"]]), ...gaps]);
}
