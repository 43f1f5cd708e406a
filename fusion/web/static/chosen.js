// The chosen find, track or spot of ground: its details, and the marks that can be made on a find.
import { bearing, gap, length } from "./coordinates.js";
import { findWords, trackWords } from "./lists.js";
import { nameOf, post, seenBy, state, thingAt } from "./state.js";
import { byId, copy, fill, geoOf, placeOf, press, utc, write } from "./words.js";

// Each field that is being edited, with the ids of the words that it showed when that began.
const edited = new Map(), saved = new Set();
let shownKey, shownFind;
const current = () => thingAt(state.chosen.at(-1) ?? "");

function motionOf(track) {
  const [north, east] = track.velocity_ned_mps, speed = Math.hypot(north, east);
  return speed < 0.2 ? "still" : `${speed.toFixed(1)} m/s towards ${bearing(north, east).toFixed(0)}°`;
}

function factsOf(thing) {
  const places = { Degrees: placeOf(thing, "degrees"), Minutes: placeOf(thing, "minutes"), UTM: placeOf(thing, "utm"), MGRS: placeOf(thing, "mgrs") };
  if (!thing.type) return { ...places, ...(thing.msl_m == null ? {} : { Height: `${thing.msl_m.toFixed(0)} m MSL` }) };
  places.Height = `${thing.msl_m.toFixed(1)} m MSL, ${thing.hae_m.toFixed(1)} m HAE`;
  places["90 % within"] = `${length(thing.ce90_m)} horiz., ${length(thing.le90_m)} vert.`;
  if (thing.type === "track") return { State: `${trackWords(thing)}, ${motionOf(thing)}`, ...places, Track: `${thing.track_id} from ${seenBy(thing)}` };
  return {
    State: `${findWords(thing) || "unchecked"}; ${thing.sightings} sighting${thing.sightings === 1 ? "" : "s"}${state.link.review ? "" : ` by ${seenBy(thing)}`}`,
    ...places,
    Seen: `${utc(thing.first_time).slice(11, 19)} to ${utc(thing.time).slice(11)}`,
    ...groundsOf(thing),
    ...(thing.vision ? { Vision: thing.vision } : {}),
    ...(thing.note && !state.marking ? { Note: thing.note } : {}),
    ...sayingsOf(thing),
  };
}

function groundsOf({ picture, assumed_ground, sightings, vision }) {
  const guess = picture?.guess, facts = {};
  if (picture) facts.Picture = picture.file + (picture.frame === null ? "" : `, frame ${picture.frame}`);
  if (guess) facts.Caution = guess.pitch_deg === null || guess.heading_deg === null
    ? "This is where the aircraft was; the object lies somewhere around it." : "The camera's angles were guessed by eye.";
  else if (picture?.frame === null && sightings === 1 && !vision) facts.Caution = "No other photo has checked the camera's direction.";
  if (assumed_ground) facts.Ground = "Level ground was assumed.";
  return facts;
}

// Who gave a verdict, and every word of a field on which people disagree.
function sayingsOf(find) {
  const told = (field, quote = "") => find.words.filter(word => word.field === field)
    .map(word => `${quote}${word.value}${quote}${word.by ? ` by ${word.by}` : ""}${word.time ? ` at ${utc(word.time).slice(11)}` : ""}`).join("; ");
  const verdicts = told("verdict"), sayings = {};
  if (verdicts && !find.verdict) sayings.Verdict = `none: it has moved or changed since it was ${verdicts}`;
  else if (find.conflicts.includes("verdict")) sayings.Conflict = `${verdicts}. It stays confirmed until someone who has seen both decides.`;
  else if (verdicts) sayings.Verdict = verdicts;
  if (find.conflicts.includes("name")) sayings.Names = told("name", '"');
  if (find.conflicts.includes("note")) sayings.Notes = told("note", '"');
  return sayings;
}

function showMembers(find, markable) {
  const members = find.members?.length > 1 ? find.members : [], list = byId("members");
  const lineOf = ({ callsign, place, time }) => {
    const own = place && { lat_deg: place[0], lon_deg: place[1], hae_m: place[2] };
    return `${callsign}: ${own ? `${length(gap(find, own).horizontal)} from here, ±${length(place[3])}, ` : ""}seen ${utc(time).slice(11)}`;
  };
  while (list.children.length > members.length) list.lastChild.remove();
  members.forEach((member, i) => {
    const row = list.children[i] ?? list.appendChild(byId("member").content.firstElementChild.cloneNode(true)), [text, button] = row.children;
    write(text, lineOf(member));
    button.hidden = !markable;
    button.onclick = () => mark({ split: member.key });
  });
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
    if (edited.size) mark({});
    edited.clear();
    saved.clear();
    write(byId("mark-fault"), "");
    if (thing && state.link.review) byId("selected").parentNode.scrollTop = 0;  // on a phone, the picture stays in sight
    else if (thing) byId("selected").scrollIntoView({ block: "start" });
  }
  if (!thing) return;
  write(byId("selected-name"), nameOf(thing));
  fill(byId("details"), Object.entries(factsOf(thing)).flatMap(([term, text]) => [["dt", term], ["dd", text]]));
  byId("geo").href = geoOf(thing);
  showMembers(thing, markable);
  for (const id of ["marking", "confirm", "dismiss", "mark-by"]) byId(id).hidden = !markable;
  byId("unconfirm").hidden = !markable || thing.verdict !== "confirmed";
  if (!markable) return;
  shownFind = thing;
  press("confirm", thing.verdict === "confirmed");
  press("dismiss", thing.verdict === "dismissed");
  for (const field of ["name", "note"]) {
    if (!edited.has(field) && byId(`mark-${field}`).value !== thing[field]) byId(`mark-${field}`).value = thing[field];
  }
}

const idsOf = (find, field) => find.words.filter(word => word.field === field).map(word => word.id);

// Only what this person changed is sent, and it replaces only what they have seen.
async function mark(change) {
  const find = shownFind, texts = Object.fromEntries([...edited.keys()].map(field => [field, byId(`mark-${field}`).value]));
  const own = find.words.filter(word => saved.has(word.value)).map(word => word.id);
  const seen = [...idsOf(find, "verdict"), ...[...edited.values()].flat(), ...own], by = byId("mark-by").value.trim();
  const fault = await post("mark", { platform: find.platform, find_id: find.find_id, ...texts, ...change, by, seen, members: find.members });
  write(byId("mark-fault"), fault);
  if (fault) return;
  Object.assign(find, texts, change);
  for (const text of Object.values(texts)) saved.add(text);
  if (find.find_id !== shownFind.find_id) return;
  for (const field in texts) if (byId(`mark-${field}`).value === texts[field]) edited.delete(field);
}

byId("copy").onclick = () => copy(current(), byId("copy"));
// Confirm is no toggle: two people who press it together must not undo each other.
byId("confirm").onclick = () => mark({ verdict: "confirmed" });
byId("unconfirm").onclick = () => mark({ verdict: null });
byId("dismiss").onclick = () => mark({ verdict: shownFind.verdict === "dismissed" ? null : "dismissed" });
for (const field of ["name", "note"]) byId(`mark-${field}`).oninput = () => edited.has(field) || edited.set(field, idsOf(shownFind, field));
byId("mark-by").value = localStorage.by ?? "";
byId("mark-by").oninput = event => { localStorage.by = event.target.value; };
byId("marking").onsubmit = event => {
  event.preventDefault();
  mark({});
};
