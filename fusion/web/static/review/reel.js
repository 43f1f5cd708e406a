// The pictures in one row, as the server numbers them: each photo, and each frame of a video.
import { ask, state } from "../state.js";
import { fetched } from "../viewer.js";

const AHEAD = 3, KEPT = 10;
const images = new Map();

// `stills` are the numbers of those that have a thumbnail and a footprint.
export const reel = { pictures: [], stills: [], length: 0, number: -1, looked: new Set(), path: "" };
export const get = async path => (await fetch(`${reel.path}/${path}`)).json();
export const tell = (path, wish) => ask(`${reel.path}/${path}`, wish);

export async function openReel() {
  reel.path = `review/${state.link.review.token}`;
  reel.pictures = await get("index");
  reel.stills = reel.pictures.flatMap(({ first, frames, step }) => Array.from({ length: Math.ceil((frames ?? 1) / step) }, (_, k) => first + k * step));
  reel.length = reel.pictures.at(-1).first + (reel.pictures.at(-1).frames ?? 1);
}

export const pictureOf = number => reel.pictures.findLast(picture => picture.first <= number);

export function stillOf(number) {
  const { first, step } = pictureOf(number);
  return number - (number - first) % step;
}

// That of a find's picture, if it is at hand.
export function numberOf(spot) {
  const picture = reel.pictures.find(each => each.fingerprint === spot?.fingerprint && each.name === spot.file);
  return picture && picture.first + (spot.frame ?? 0);
}

export function imageOf(number) {
  const image = images.get(number) ?? fetched(`${reel.path}/image/${number}/preview`);
  images.delete(number);
  images.set(number, image);
  image.catch(() => images.delete(number));
  if (images.size > KEPT) images.delete(images.keys().next().value);
  return image;
}

// One at a time, and only while the reviewer stays, so that a picture that is asked for waits for one at most.
export async function fetchAhead(next) {
  const from = reel.number;
  for (const by of [...Array.from({ length: AHEAD }, (_, k) => k + 1), -1]) {
    if (reel.number === from && next(by) !== from) await imageOf(next(by)).catch(() => null);
  }
}
