// Puts the page together.
import { nearLongitude } from "./coordinates.js";
import { showChosen } from "./chosen.js";
import { highlight, matchingFinds, showFinds, showMore, showTracks, showVehicles, showWhose } from "./lists.js";
import { showPane } from "./pane.js";
import { Scene } from "./scene.js";
import { SearchedGround } from "./searched.js";
import { isCurrent, keepAsking, nameOf, post, shownOf, state, thingAt } from "./state.js";
import { byId, press, pressed, utc, write } from "./words.js";

const NOTICE_MS = 15000;
export const map = L.map("map", { center: [20, 0], zoom: 2, minZoom: 2, maxZoom: 22, zoomSnap: 0.25, zoomAnimation: false });
const searched = new SearchedGround(map);
export const scene = new Scene(map);
const steer = wish => post("control", wish);
let review, tiles, seeking = false, fitting = false, noticed = [], noticeTimer;

function choose(key) {
  const others = state.chosen.filter(each => each !== key);
  if (pressed("measure")) state.chosen = key ? [...(others.length < 2 ? others : []), key] : state.chosen;
  else state.chosen = key && !state.chosen.includes(key) ? [key] : [];
  show();
}

function pick(key) {
  const thing = thingAt(key), place = [thing.lat_deg, nearLongitude(thing.lon_deg, map.getCenter().lng)];
  if (!pressed("follow") && !map.getBounds().contains(place)) map.panTo(place, { animate: false });
  choose(key);
}

async function chooseGround({ lat, lng }) {
  const ground = state.ground = { lat_deg: lat, lon_deg: nearLongitude(lng, 0) };
  state.chosen = ["ground"];
  show();
  ground.msl_m = await fetch(`height/${lat.toFixed(7)}/${ground.lon_deg.toFixed(7)}`).then(answer => answer.json(), () => null);
}

// The view moves only when something nears its edge, or everything has drawn together.
function follow(now = false) {
  const vehicles = [...state.vehicles.values()].filter(vehicle => vehicle.platform);
  const outlines = vehicles.flatMap(vehicle => vehicle.footprints.flatMap(view => view.centre ? [{ lat_deg: view.centre[0], lon_deg: view.centre[1] }] : []));
  const things = [...vehicles.map(vehicle => vehicle.platform), ...outlines, ...shownOf(state.tracks).map(([, track]) => track), ...matchingFinds().map(thingAt)];
  if (!things.length) return;
  let [south, west, north, east] = [90, Infinity, -90, -Infinity];
  for (const { lat_deg, lon_deg } of things) {
    const lon = nearLongitude(lon_deg, things[0].lon_deg);
    [south, west, north, east] = [Math.min(south, lat_deg), Math.min(west, lon), Math.max(north, lat_deg), Math.max(east, lon)];
  }
  const bounds = L.latLngBounds([south, west], [north, east]), zoom = Math.min(map.getBoundsZoom(bounds.pad(0.25)), 19);
  if (now || !map.getBounds().pad(-0.05).contains(bounds) || zoom > map.getZoom() + 1) {
    fitting = true;
    map.setView(bounds.getCenter(), zoom, { animate: false });
    fitting = false;
  }
}

// The clock is a live vehicle's if there is one. That of a vehicle that has stopped is never shown.
function showLink() {
  const { fault, replay } = state.link, running = [...state.vehicles.values()].filter(vehicle => vehicle.state === "online");
  const live = running.filter(vehicle => !vehicle.replay), replays = running.filter(vehicle => vehicle.replay);
  const trouble = !state.reachable ? "Map server unreachable; retrying" : fault ? "Broker unreachable; retrying"
    : state.link.gaps?.length && state.vehicles.size ? "Search may be incomplete" : null;
  const past = replay || (state.vehicles.size && !live.length && (replays.length || [...state.vehicles.values()].every(vehicle => vehicle.replay)));
  write(byId("link"), trouble ?? (past ? "Replay" : replays.length ? "Live and replay" : "Live"), `pill ${trouble ? "bad" : past || replays.length ? "past" : "good"}`);
  byId("link").title = [state.link.broker, fault].filter(Boolean).join(": ");
  write(byId("clock"), utc(replay?.position ?? (live.length ? live : replays).find(isCurrent)?.now));
}

function showNotice() {
  const arrivals = state.arrivals.splice(0);
  arrivals.forEach(highlight);
  noticed = [...noticed, ...arrivals].filter(key => state.finds.has(key) && !state.finds.get(key).verdict);
  if (arrivals.length) {
    clearTimeout(noticeTimer);
    noticeTimer = setTimeout(() => { noticed = []; }, NOTICE_MS);
  }
  byId("notice").hidden = !noticed.length;
  if (noticed.length) write(byId("notice"), `New find: ${nameOf(thingAt(noticed.at(-1)))}${noticed.length > 1 ? ` and ${noticed.length - 1} more` : ""}`);
  document.title = `${noticed.length ? `(${noticed.length}) ` : ""}EOIR Fusion`;
}

function showPlayer({ start, end, position, speed, paused }) {
  const clock = seconds => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
  if (byId("player").hidden) {
    for (const each of [...new Set([0.25, 0.5, 1, 2, 5, 10, 30, speed])].sort((a, b) => a - b)) byId("speed").add(new Option(`${each}×`, each, false, each === speed));
    byId("player").hidden = false;
    map.invalidateSize();
  }
  write(byId("pause"), paused ? "Play" : "Pause");
  write(byId("elapsed"), `${clock(position - start)} / ${clock(end - start)}`);
  if (!seeking) byId("seek").value = (position - start) / (end - start || 1);
}

function show() {
  if (state.tiles && !tiles) {
    const credit = Object.assign(document.createElement("span"), { textContent: state.tiles.attribution });
    tiles = L.tileLayer(state.tiles.url, { ...state.tiles, maxZoom: 22, attribution: credit.innerHTML }).addTo(map);
  }
  if (state.link.replay) showPlayer(state.link.replay);
  showWhose();
  if (review && !state.link.review) return location.reload();
  if (review) review.showReview(map);
  else showPane(steer, () => map.invalidateSize());
  if (pressed("follow")) follow();
  if (!review) showLink(), showNotice();
  showFinds(pick);
  showTracks(pick);
  showChosen(pressed("measure"));
  showVehicles();
  searched.show();
  scene.redraw();
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  write(byId("theme"), theme === "night" ? "Day" : "Night");
  searched.repaint();
  scene.redraw();
}

map.attributionControl.setPrefix(false);
L.control.scale({ imperial: false, maxWidth: 160 }).addTo(map);
map.on("click", event => {
  const key = scene.thingAt(event.containerPoint);
  if (key || pressed("measure")) choose(key);
  else chooseGround(event.latlng);
});
map.on("dragstart zoomstart", () => fitting || press("follow", false));
byId("follow").onclick = () => {
  press("follow", !pressed("follow"));
  if (pressed("follow")) follow(true);
};
byId("measure").onclick = () => {
  press("measure", !pressed("measure"));
  state.chosen = state.chosen.filter(key => key !== "ground").slice(0, 1);
  show();
};
byId("gaps").onclick = () => {
  press("gaps", !pressed("gaps"));
  searched.repaint();
};
byId("notice").onclick = () => {
  state.chosen = [];
  pick(noticed.splice(0).at(-1));
};
byId("filters").oninput = event => {
  event.target.dataset.chosen = "yes";
  show();
};
byId("vehicles").onpointerdown = ({ target }) => {
  const list = byId("filter-vehicle"), name = target.textContent.split(":")[0];
  if (!target.classList.contains("name") || list.hidden) return;
  [list.value, list.dataset.chosen] = name === state.whose ? ["", ""] : [name, "yes"];
  show();
};
byId("more").onclick = () => {
  showMore();
  show();
};
byId("deselect").onclick = () => choose();
byId("theme").onclick = () => setTheme(localStorage.theme = document.documentElement.dataset.theme === "night" ? "day" : "night");
byId("format").value = localStorage.format ?? "degrees";
byId("format").onchange = event => {
  localStorage.format = event.target.value;
  show();
};
byId("pause").onclick = () => steer({ paused: !state.link.replay.paused });
byId("speed").onchange = event => steer({ speed: Number(event.target.value) });
byId("seek").oninput = () => { seeking = true; };
byId("seek").onchange = async event => {
  const { start, end } = state.link.replay;
  await steer({ seek: start + event.target.value * (end - start) });
  seeking = false;
};
setTheme(localStorage.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "night" : "day"));
keepAsking(async () => {
  if (state.link.review && !review) {
    const module = await import("./review/review.js");
    review = await module.startReview(map) && module;
  }
  show();
});
