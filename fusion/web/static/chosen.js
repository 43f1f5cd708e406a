// The chosen find, track or spot of ground: its details, and the marks that can be made on a find.
import { bearing, gap, length } from "./coordinates.js";
import { findWords, trackWords } from "./lists.js";
import { nameOf, post, seenBy, state, thingAt } from "./state.js";
import { byId, copy, fill, geoOf, placeOf, press, utc, write } from "./words.js";

const edited = new Set();
let shownKey;
const current = () => thingAt(state.chosen.at(-1) ?? "");

function motionOf(track) {
  const [north, east] = track.velocity_ned_mps, speed = Math.hypot(north, east);
  return speed < 0.2 ? "still" : `${speed.toFixed(1)} m/s towards ${bearing(north, east).toFixed(0)}°`;
}

function factsOf(thing) {
  const places = { Degrees: placeOf(thing, "degrees"), Minutes: placeOf(thing, "minutes"), MGRS: placeOf(thing, "mgrs") };
  if (!thing.type) return { ...places, ...(thing.msl_m == null ? {} : { Height: `${thing.msl_m.toFixed(0)} m MSL` }) };
  places.Height = `${thing.msl_m.toFixed(1)} m MSL, ${thing.hae_m.toFixed(1)} m HAE`;
  places["90 % within"] = `${length(thing.ce90_m)} horiz., ${length(thing.le90_m)} vert.`;
  if (thing.type === "track") return { State: `${trackWords(thing)}, ${motionOf(thing)}`, ...places, Track: `${thing.track_id} from ${seenBy(thing)}` };
  return {
    State: `${findWords(thing)}; ${thing.sightings} sighting${thing.sightings === 1 ? "" : "s"} by ${seenBy(thing)}`,
    ...places,
    Seen: `${utc(thing.first_time).slice(11, 19)} to ${utc(thing.time).slice(11)}`,
    ...(thing.note && !state.marking ? { Note: thing.note } : {}),
  };
}

function showDistance(things) {
  if (things.length < 2) return write(byId("distance"), things.length ? "Choose the second" : "Choose two finds or tracks");
  const { horizontal, rise, bearing: towards } = gap(...things), height = `${length(Math.abs(rise))} ${rise < 0 ? "lower" : "higher"}`;
  write(byId("distance"), `${things.map(nameOf).join(" → ")}: ${length(horizontal)} at ${towards.toFixed(0)}°, ${height}`);
}

export function showChosen(measuring) {
  const thing = current(), markable = thing?.type === "find" && state.marking;
  byId("selected").hidden = !thing || measuring;
  byId("distance").hidden = !measuring;
  if (measuring) showDistance(state.chosen.map(thingAt));
  if (shownKey !== (shownKey = state.chosen.at(-1))) {
    edited.clear();
    write(byId("mark-fault"), "");
    if (thing) byId("selected").scrollIntoView({ block: "start" });
  }
  if (!thing) return;
  write(byId("selected-name"), nameOf(thing));
  fill(byId("details"), Object.entries(factsOf(thing)).flatMap(([term, text]) => [["dt", term], ["dd", text]]));
  byId("geo").href = geoOf(thing);
  for (const id of ["marking", "confirm", "dismiss"]) byId(id).hidden = !markable;
  if (!markable) return;
  press("confirm", thing.verdict === "confirmed");
  press("dismiss", thing.verdict === "dismissed");
  for (const field of ["name", "note"]) {
    if (!edited.has(field) && byId(`mark-${field}`).value !== thing[field]) byId(`mark-${field}`).value = thing[field];
  }
}

// Only what this person changed is sent.
async function mark(change) {
  const find = current(), texts = Object.fromEntries([...edited].map(field => [field, byId(`mark-${field}`).value]));
  const fault = await post("mark", { platform: find.platform, find_id: find.find_id, ...texts, ...change });
  write(byId("mark-fault"), fault);
  if (fault) return;
  Object.assign(find, texts, change);
  for (const field in texts) if (byId(`mark-${field}`).value === texts[field]) edited.delete(field);
}

byId("copy").onclick = () => copy(current(), byId("copy"));
for (const [id, verdict] of [["confirm", "confirmed"], ["dismiss", "dismissed"]]) {
  byId(id).onclick = () => mark({ verdict: current().verdict === verdict ? null : verdict });
}
for (const field of ["name", "note"]) byId(`mark-${field}`).oninput = () => edited.add(field);
byId("marking").onsubmit = event => {
  event.preventDefault();
  mark({});
};
