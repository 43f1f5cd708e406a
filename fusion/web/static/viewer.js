// A picture that can be zoomed and panned, with the finds on it. A click only sets a pin, and a drag sets nothing.
import { nameOf, state } from "./state.js";
import { byId, write } from "./words.js";

const MOST_ZOOM = 3, SHARPEN_MS = 250, PAN_SHARE = 0.3;  // at zoom 0, a pixel of the picture is one of the page

export const isTyping = event => event.target.matches?.("input:not([type=range], [type=radio], [type=checkbox]), select, textarea") || event.ctrlKey || event.metaKey || event.altKey;

export async function decoded(source) {
  const image = Object.assign(new Image(), { src: source, alt: "The camera's picture", draggable: false });
  await image.decode();
  return image;
}

// The server answers in words where it has no picture.
export async function fetched(path) {
  const answer = await fetch(path);
  if (answer.headers.get("Content-Type") !== "image/jpeg") throw new Error(await answer.text());
  const source = URL.createObjectURL(await answer.blob());
  try {
    return await decoded(source);
  } catch {
    throw new Error("it is damaged");
  } finally {
    URL.revokeObjectURL(source);
  }
}

function closeMenus(but = null) {
  for (const menu of document.querySelectorAll("details.menu")) if (!menu.contains(but)) menu.open = false;
}

export class Viewer {
  // `onPin` gets a spot in shares of the picture, or nothing when the pin is taken away.
  constructor(onPin) {
    const still = { zoomAnimation: false, fadeAnimation: false, markerZoomAnimation: false, inertia: false };
    this.map = L.map("frame", { ...still, crs: L.CRS.Simple, minZoom: -10, maxZoom: MOST_ZOOM, zoomSnap: 0, wheelPxPerZoomLevel: 100, bounceAtZoomLimits: false, maxBoundsViscosity: 1, attributionControl: false, doubleClickZoom: false, boxZoom: false, keyboard: false });
    this.map.setView([0, 0], 0);
    this.map.createPane("spots").id = "spots";
    [this.onPin, this.spots, this.hints] = [onPin, L.layerGroup().addTo(this.map), L.layerGroup().addTo(this.map)];
    this.map.on("click", ({ latlng }) => this.pinAt(latlng));
    this.map.on("zoom", () => this.sharpenSoon());
    new ResizeObserver(() => this.resize()).observe(byId("easel"));
    byId("fit").onclick = () => this.isWhole() ? this.map.setZoom(0) : this.fit();
    byId("unpin").onclick = () => this.unpin();
    byId("tones").oninput = () => this.tone();
    byId("tones").onreset = () => setTimeout(() => this.tone());
    addEventListener("keydown", event => this.press(event));
    addEventListener("pointerdown", event => closeMenus(event.target));
  }

  // `whole` fetches every pixel, where the image has fewer than `size`. With `stay`, a zoomed view stays as it is.
  show(image, size, whole, stay) {
    const same = this.size?.join() === size.join();
    [this.size, this.whole, this.bounds] = [size, whole, L.latLngBounds([-size[1], 0], [0, size[0]])];
    this.put(image);
    if (!(same && stay)) this.fit();
    this.sharpenSoon();
  }

  put(image) {
    this.overlay?.remove();
    this.image = Object.assign(image ?? new Image(), { id: "picture" });
    this.overlay = L.imageOverlay(this.image, this.bounds).addTo(this.map);
  }

  sharpenSoon() {
    const { image, whole } = this, zoom = this.map.getZoom();
    clearTimeout(this.sharpening);
    if (!image) return;
    write(byId("fit"), this.isWhole() ? "1:1" : "Fit");
    byId("frame").classList.toggle("pixels", zoom > 1);
    if (!whole || image.naturalWidth >= Math.min(this.size[0], this.size[0] * 2 ** zoom * devicePixelRatio)) return;
    this.sharpening = setTimeout(async () => {
      this.whole = null;
      const sharp = await whole().catch(() => null);
      if (this.image !== image) return;
      if (sharp) this.put(sharp);
      else this.whole = whole;
    }, this.isWhole() ? SHARPEN_MS : 0);
  }

  fit() {
    const { x, y } = this.map.invalidateSize({ pan: false }).getSize(), zoom = Math.min(Math.log2(Math.min(x / this.size[0], y / this.size[1]) || 1), MOST_ZOOM);
    this.map.setMaxBounds(null);
    this.map.options.minZoom = Math.min(this.fitted = zoom, 0);
    this.map.setView(this.bounds.getCenter(), zoom, { animate: false });
    this.map.options.maxBounds = this.bounds;
    this.sharpenSoon();
  }

  isWhole() {
    return this.map.getZoom() <= this.fitted + 0.05;
  }

  resize() {
    if (!this.size) return;
    const [whole, centre, zoom] = [this.isWhole(), this.map.getCenter(), this.map.getZoom()];
    this.fit();
    if (!whole) this.map.setView(centre, zoom, { animate: false });
  }

  at(x, y) {
    return L.latLng(-y * this.size[1], x * this.size[0]);
  }

  goTo(x, y) {
    this.map.setView(this.at(x, y), Math.max(Math.min(this.fitted + 2, 0), this.fitted), { animate: false });
  }

  ring(x, y, text, className, pane = "markerPane") {
    const html = Object.assign(document.createElement("span"), { textContent: text });
    return L.marker(this.at(x, y), { icon: L.divIcon({ html, className: `ring ${className}`, iconSize: [0, 0] }), pane, interactive: false, keyboard: false });
  }

  showFinds(finds) {
    this.spots.clearLayers();
    for (const [key, x, y] of finds) if (state.finds.has(key)) this.spots.addLayer(this.ring(x, y, nameOf(state.finds.get(key)).slice(0, 24), "", "spots"));
  }

  hint(spot, text) {
    this.hints.clearLayers();
    if (spot) this.hints.addLayer(this.ring(spot.x, spot.y, text, "hint"));
  }

  pinAt(place) {
    if (!this.image?.naturalWidth || !state.marking || !this.bounds.contains(place)) return;
    this.marker?.remove();
    this.pin = { x: place.lng / this.size[0], y: Math.abs(place.lat) / this.size[1] };
    this.marker = this.ring(this.pin.x, this.pin.y, "", "pin").addTo(this.map);
    byId("pin").hidden = false;
    byId("pin").classList.toggle("high", this.map.latLngToContainerPoint(place).y > this.map.getSize().y / 2);
    write(byId("picture-fault"), "");
    this.onPin(this.pin);
  }

  unpin() {
    if (!this.pin) return;
    this.marker.remove();
    [this.pin, byId("pin").hidden] = [null, true];
    document.activeElement.blur();
    this.onPin();
  }

  tone() {
    const [brightness, contrast] = ["brightness", "contrast"].map(id => 2 ** byId(id).value), inverted = byId("invert").checked;
    byId("frame").style.setProperty("--tones", brightness === 1 && contrast === 1 && !inverted ? "none" : `brightness(${brightness}) contrast(${contrast}) invert(${+inverted})`);
  }

  press(event) {
    if (event.key === "Escape") return closeMenus(), this.unpin();
    if (isTyping(event) || !this.size || byId("pane").hidden) return;
    const { map } = this, { x, y } = map.getSize().multiplyBy(PAN_SHARE), pan = (...by) => map.panTo(map.containerPointToLatLng(map.getSize().divideBy(2).add(by)), { animate: false });
    const arrows = event.shiftKey ? { ArrowLeft: () => pan(-x, 0), ArrowRight: () => pan(x, 0), ArrowUp: () => pan(0, -y), ArrowDown: () => pan(0, y) } : {};
    const action = { ...arrows, "+": () => map.zoomIn(), "=": () => map.zoomIn(), "-": () => map.zoomOut(), 0: () => this.fit(), 1: () => map.setZoom(0), m: () => this.pinAt(map.getCenter()) }[event.key];
    if (action) event.preventDefault(), action();
  }
}
