// Puts the page together.
import { nearLongitude } from "./coordinates.js";
import { byId, showChosen, showTracks, showVehicles, write } from "./panel.js";
import { Scene } from "./scene.js";
import { keepAsking, state, steer } from "./state.js";

const map = L.map("map", { center: [20, 0], zoom: 2, minZoom: 2, maxZoom: 22, zoomSnap: 0.25, zoomAnimation: false });
const scene = new Scene(map);
const pressed = id => byId(id).ariaPressed === "true";
const press = (id, on) => { byId(id).ariaPressed = String(on); };
let tiles, seeking = false, fitting = false;

function choose(key) {
  const others = state.chosen.filter(each => each !== key);
  if (pressed("measure")) state.chosen = key ? [...(others.length < 2 ? others : []), key] : state.chosen;
  else state.chosen = key && !state.chosen.includes(key) ? [key] : [];
  show();
}

function pick(key) {
  const track = state.tracks.get(key), place = [track.lat_deg, nearLongitude(track.lon_deg, map.getCenter().lng)];
  if (!pressed("follow") && !map.getBounds().contains(place)) map.panTo(place, { animate: false });
  choose(key);
}

// The view moves only when something nears its edge, or everything has drawn together.
function follow(now = false) {
  const vehicles = [...state.vehicles.values()].filter(vehicle => vehicle.platform);
  const points = [...vehicles.map(vehicle => vehicle.platform), ...state.tracks.values()].map(at => [at.lat_deg, at.lon_deg]);
  if (!points.length) return;
  const bounds = L.latLngBounds(points.map(([lat, lon]) => [lat, nearLongitude(lon, points[0][1])]));
  const zoom = Math.min(map.getBoundsZoom(bounds.pad(0.25)), 19);
  if (now || !map.getBounds().pad(-0.05).contains(bounds) || zoom > map.getZoom() + 1) {
    fitting = true;
    map.setView(bounds.getCenter(), zoom, { animate: false });
    fitting = false;
  }
}

function showLink() {
  const { fault, replay } = state.link;
  const trouble = !state.reachable ? "Map server unreachable; retrying" : fault ? "Broker unreachable; retrying" : null;
  write(byId("link"), trouble ?? (replay ? "Replay" : "Live"), trouble ? "pill bad" : "pill good");
  byId("link").title = [state.link.broker, fault].filter(Boolean).join(": ");
  const date = new Date(1000 * (replay?.position ?? [...state.vehicles.values()].find(vehicle => vehicle.platform)?.now));
  write(byId("clock"), isNaN(date) ? "" : `${date.toISOString().slice(0, 19).replace("T", " ")} UTC`);
}

function showPlayer({ start, end, position, speed, paused }) {
  const clock = seconds => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
  if (byId("player").hidden) {
    for (const each of [...new Set([0.25, 0.5, 1, 2, 5, 10, 30, speed])].sort((a, b) => a - b)) byId("speed").add(new Option(`${each}×`, each, false, each === speed));
    byId("player").hidden = false;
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
  if (pressed("follow")) follow();
  showLink();
  showTracks(pick);
  showChosen(pressed("measure"));
  showVehicles();
  scene.redraw();
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  write(byId("theme"), theme === "night" ? "Day" : "Night");
  scene.redraw();
}

map.attributionControl.setPrefix(false);
L.control.scale({ imperial: false, maxWidth: 160 }).addTo(map);
map.on("click", event => choose(scene.trackAt(event.containerPoint)));
map.on("dragstart zoomstart", () => fitting || press("follow", false));
byId("follow").onclick = () => {
  press("follow", !pressed("follow"));
  if (pressed("follow")) follow(true);
};
byId("measure").onclick = () => {
  press("measure", !pressed("measure"));
  state.chosen = state.chosen.slice(0, 1);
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
keepAsking(show);
