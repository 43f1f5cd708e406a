// The thumbnails. Only those in sight exist, so a card of any size is quick.
import { byId } from "../words.js";
import { pictureOf, reel, stillOf } from "./reel.js";

const WIDTH = 92, SPARE = 2, SETTLE_MS = 150;
const tiles = new Map();
let numbers = [], choose, timer;

export function setUpStrip(onChoice) {
  choose = onChoice;
  byId("strip").onscroll = showStrip;
  byId("strip").onwheel = event => { byId("strip").scrollLeft += event.deltaY; };
  new ResizeObserver(showStrip).observe(byId("strip"));
}

export function fillStrip(shown) {
  numbers = shown;
  tiles.clear();
  byId("thumbs").replaceChildren();
  byId("thumbs").style.width = `${WIDTH * numbers.length}px`;
  showStrip();
}

export function centreStrip() {
  const place = numbers.indexOf(stillOf(reel.number)), strip = byId("strip");
  if (place >= 0) strip.scrollLeft = WIDTH * (place + 0.5) - strip.clientWidth / 2;
  showStrip();
}

export function showStrip() {
  const strip = byId("strip"), first = Math.max(Math.floor(strip.scrollLeft / WIDTH) - SPARE, 0);
  const wanted = numbers.slice(first, first + Math.ceil(strip.clientWidth / WIDTH) + 2 * SPARE), current = reel.number < 0 ? -1 : stillOf(reel.number);
  for (const [number, tile] of tiles) if (!wanted.includes(number) && tiles.delete(number)) tile.remove();
  wanted.forEach((number, k) => {
    const tile = tiles.get(number) ?? tiles.set(number, newTile(number, first + k)).get(number);
    tile.classList.toggle("looked", reel.looked.has(number));
    tile.ariaCurrent = String(number === current);
  });
  clearTimeout(timer);
  timer = setTimeout(loadNext, SETTLE_MS);
}

// One at a time: a browser has only six connections, and the picture itself must find one free.
function loadNext() {
  const images = [...tiles].map(([number, tile]) => [number, tile.firstChild]);
  if (images.some(([, image]) => image.src && !image.complete)) return;
  const [number, image] = images.filter(([, each]) => !each.src).sort(([a], [b]) => Math.abs(a - reel.number) - Math.abs(b - reel.number))[0] ?? [];
  if (image) Object.assign(image, { onload: loadNext, onerror: loadNext, src: `${reel.path}/image/${number}/thumb` });
}

function newTile(number, place) {
  const { name, first, frames } = pictureOf(number), title = frames ? `${name}, frame ${number - first}` : name;
  const tile = Object.assign(document.createElement("button"), { title, ariaLabel: title, onclick: () => choose(number) });
  tile.append(Object.assign(new Image(), { alt: "", draggable: false }));
  tile.style.left = `${WIDTH * place}px`;
  return byId("thumbs").appendChild(tile);
}
