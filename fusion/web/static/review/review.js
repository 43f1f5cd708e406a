// The page as `fusion review` has it: the pictures lead, and the map stands beside them.
import { nameOf, state, thingAt } from "../state.js";
import { Viewer, fetched, isTyping } from "../viewer.js";
import { byId, fill, press, pressed, utc, write } from "../words.js";
import { Footprints } from "./footprints.js";
import { isSaving, judge, leaveCandidate, nextCandidate, onPin, setUpMarking, showQueue, undo } from "./marking.js";
import { fetchAhead, get, imageOf, numberOf, openReel, pictureOf, reel, stillOf, tell } from "./reel.js";
import { centreStrip, fillStrip, setUpStrip, showStrip } from "./strip.js";

const LOOK_MS = 500;  // a picture that flicks past has not been looked at
const seen = {}, warned = new Set();
// `wanted` is the picture that is on its way. `place` has the pictures of one place, each with its spot, while only those are shown.
let viewer, footprints, wanted = -1, place = null, chosen, coming, looking, lookTimer, loading = false;

// True if it is now shown, and no other has been asked for since.
async function show(number, spot = place?.get(number)) {
  if (viewer.pin && byId("pin-name").value && !confirm("Leave this picture without making the mark?")) return false;
  viewer.unpin();
  leaveCandidate();
  wanted = number;
  const picture = pictureOf(number), [image, fault] = await imageOf(number).then(each => [each], error => [null, error.message]);
  if (wanted !== number) return false;
  viewer.unpin();
  const whole = image && !picture.frames && (() => fetched(`${reel.path}/image/${number}/whole`));
  const sameVideo = picture.frames && picture === pictureOf(reel.number);
  reel.number = number;
  viewer.show(image, picture.size, whole, sameVideo);
  viewer.showFinds([]);
  viewer.hint(spot, spot?.text ?? "");
  if (spot) viewer.goTo(spot.x, spot.y);
  write(byId("picture-fault"), fault ? `This picture is missing from the review: ${fault}` : "");
  showCaption();
  centreStrip();
  footprints.follow();
  watchLooking();
  showFinds();
  fetchAhead(by => stepped(by, number));
  return Boolean(image);
}

function showCaption(time) {
  const picture = pictureOf(reel.number), frame = reel.number - picture.first;
  write(byId("counter"), `${reel.pictures.indexOf(picture) + 1} of ${reel.pictures.length}`);
  write(byId("picture-name"), [picture.name, picture.frames && `frame ${frame} of ${picture.frames}`, time && utc(time)].filter(Boolean).join(" · "));
  byId("scrub").hidden = byId("play").hidden = !picture.frames;
  if (!pressed("scrub")) Object.assign(byId("scrub"), { max: picture.frames - 1, value: frame });
}

async function showFinds() {
  const { number } = reel;
  if (number < 0 || seen.asking) return;
  seen.asking = true;
  const about = await get(`about/${number}`).catch(() => null);
  seen.asking = false;
  if (number !== reel.number) return showFinds();
  if (about) viewer.showFinds(about.finds), showCaption(about.time);
}

// It counts only while all of it is on the screen.
function watchLooking() {
  const still = viewer.image?.naturalWidth && viewer.isWhole() && !document.hidden && state.marking ? stillOf(reel.number) : null;
  if (still === looking) return;
  clearTimeout(lookTimer);
  if ((looking = still) !== null && !reel.looked.has(still)) lookTimer = setTimeout(() => tell("look", { number: still }), LOOK_MS);
}

function stepped(by, from = wanted, among = place && [...place.keys()]) {
  if (!among) return Math.min(Math.max(from + by, 0), reel.length - 1);
  return (by > 0 ? among.filter(each => each > from)[by - 1] : among.filter(each => each < from).at(by)) ?? from;
}

// While one is on its way, a key that is held asks for no more.
async function step(number) {
  press("play", false);
  if (loading || number === wanted) return;
  loading = true;
  await show(number);
  loading = false;
}

// At the video's own pace where the computer allows, and never past frames unseen for more than a fifth of a second.
async function play() {
  const picture = pictureOf(reel.number), last = picture.first + picture.frames - 1, frameMs = 2000 / picture.step;
  press("play", Boolean(picture.frames) && !pressed("play"));
  for (let behind = 1; pressed("play") && pictureOf(wanted) === picture && wanted < last && !viewer.pin;) {
    const began = performance.now();
    await Promise.all([show(Math.min(wanted + behind, last)), new Promise(resolve => setTimeout(resolve, frameMs))]);
    behind = Math.max(Math.min(Math.round((performance.now() - began) / frameMs), Math.floor(200 / frameMs)), 1);
  }
  press("play", false);
}

async function showPlace(thing) {
  const find = thing.type === "find" ? `?find=${encodeURIComponent(`${thing.platform}/${thing.find_id}`)}` : "";
  const spots = await get(`showing/${thing.lat_deg.toFixed(7)}/${thing.lon_deg.toFixed(7)}${find}`), offCentre = ([, x, y]) => Math.hypot(x - 0.5, y - 0.5);
  const what = find ? nameOf(thing) : "this place";
  setPlace(spots.length ? new Map(spots.map(([number, x, y]) => [number, { x, y }])) : null);
  write(byId("place-words"), spots.length === 1 ? `1 picture shows ${what}` : `${spots.length || "No"} pictures show ${what}`);
  byId("place").hidden = false;
  if (spots.length) show(spots.toSorted((a, b) => offCentre(a) - offCentre(b))[0][0]);
}

function setPlace(pictures) {
  place = pictures;
  byId("place").hidden = !place;
  viewer.hint();
  fillStrip(place ? [...place.keys()] : reel.stills);
  centreStrip();
}

// A find that was just made is chosen once it has come, and the picture stays as it is.
function followChoice() {
  if (state.finds.has(coming)) [state.chosen, chosen, coming] = [[coming], coming, null];
  const key = state.chosen.at(-1), thing = key && thingAt(key), now = key === "ground" ? thing : key;
  byId("remove").hidden = !state.marking || thing?.search_id !== `review-${state.link.review.letters}`;
  byId("around").hidden = thing?.type !== "find";
  if (now === chosen || pressed("measure")) return;
  chosen = now;
  if (thing) scrollTo(0, 0);
  if (key === "ground") showPlace(thing);
  else if (thing && numberOf(thing.picture) !== undefined) setPlace(null), show(numberOf(thing.picture), thing.picture);
}

// Each is shown until it is acknowledged.
function warn(words) {
  if (warned.has(words)) return;
  warned.add(words);
  write(byId("warning-words"), `${byId("warning").hidden ? "Warning:" : `${byId("warning-words").textContent};`} ${words}`);
  byId("warning").hidden = false;
}

async function showProgress() {
  const { looked, queue, notes, warnings } = await get("progress");
  warnings.forEach(warn);
  reel.looked = new Set(looked);
  write(byId("looked"), `${looked.length} of ${reel.stills.length} looked at`);
  fill(byId("notes"), [`Your work is saved in ${state.link.review.file}`, ...notes].map(line => ["li", line]));
  showQueue(queue);
  showStrip();
  footprints.redraw();
}

const nextUnseen = () => reel.stills.find(each => each > reel.number && !reel.looked.has(each)) ?? reel.stills.find(each => !reel.looked.has(each));

function onKey(event) {
  const field = event.target.matches?.("input[type=range], input[type=radio], input[type=checkbox]");
  if (event.key === "z" && (event.ctrlKey || event.metaKey) && !isTyping({ target: event.target })) return undo();
  if (isTyping(event) || (event.shiftKey && event.key.startsWith("Arrow")) || (field && event.target.closest("#tones"))) return;
  const once = action => () => event.repeat || action(), still = by => step(stepped(by, wanted, place ? [...place.keys()] : reel.stills));
  const action = {
    ArrowRight: () => step(stepped(1)), ArrowLeft: () => step(stepped(-1)), PageDown: () => still(1), PageUp: () => still(-1),
    Home: () => step(0), End: () => step(reel.length - 1), n: () => byId("looked").click(), p: once(play),
    c: once(nextCandidate), a: once(() => judge(true)), d: once(() => judge(false)),
  }[event.key.length > 1 ? event.key : event.key.toLowerCase()];
  if (action) event.preventDefault(), action();
}

// False if the server has gone meanwhile.
export async function startReview(map) {
  document.body.classList.add("review");
  byId("pane").hidden = false;
  press("follow", false);
  if (!await openReel().then(() => true, () => false)) return false;
  [viewer, footprints, seen.token] = [new Viewer(onPin), new Footprints(map), state.link.review.token];
  setUpMarking({ viewer, show, warn, choose: key => { coming = key; } });
  setUpStrip(number => step(number));
  viewer.map.on("zoom", watchLooking);
  document.addEventListener("visibilitychange", watchLooking);
  addEventListener("keydown", onKey);
  byId("earlier").onclick = () => step(stepped(-1));
  byId("later").onclick = () => step(stepped(1));
  byId("play").onclick = play;
  byId("scrub").oninput = () => press("scrub", true) || step(pictureOf(wanted).first + Number(byId("scrub").value));
  byId("scrub").onchange = () => press("scrub", false) || show(pictureOf(wanted).first + Number(byId("scrub").value));
  byId("looked").onclick = () => nextUnseen() === undefined || (setPlace(null), step(nextUnseen()));
  byId("warning-read").onclick = () => { byId("warning").hidden = true; };
  byId("all").onclick = () => setPlace(null);
  byId("around").onclick = () => showPlace(thingAt(state.chosen.at(-1)));
  for (const link of byId("exports").querySelectorAll("a")) link.href = `${reel.path}/export/${link.download}`;
  byId("exports").onclick = event => { if (event.target.download) byId("exports").open = false; };
  fillStrip(reel.stills);
  await showProgress().catch(() => null);
  await show(nextUnseen() ?? 0);
  return true;
}

// With each state from the server.
export function showReview(map) {
  const { token, fault, progress, footprints: edition } = state.link.review, status = isSaving() ? "Saving a mark" : state.link.review.status;
  if (token !== seen.token) return location.reload();
  write(byId("link"), !state.reachable ? "The program has stopped; start it again to go on" : fault || status || "All saved", `pill ${!state.reachable || fault ? "bad" : status ? "past" : "good"}`);
  if (!state.reachable) return;
  const news = seen.footprints !== edition;
  if (news) footprints.load().catch(() => { seen.footprints = null; });
  if (news || seen.progress !== progress) showProgress().catch(() => { seen.progress = null; });
  if (news || seen.finds !== state.findsVersion) showFinds();
  Object.assign(seen, { footprints: edition, progress, finds: state.findsVersion });
  if (!footprints.rings.size && state.finds.size && !seen.fitted) {
    map.fitBounds([...state.finds.values()].map(find => [find.lat_deg, find.lon_deg]), { maxZoom: 17, animate: false });
    seen.fitted = true;
  }
  followChoice();
}
