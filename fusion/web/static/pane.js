// The picture beside the map. A mark on it makes a find, at the time of the very picture that is shown.
import { ask, state } from "./state.js";
import { Viewer, decoded, fetched } from "./viewer.js";
import { byId, press, pressed, utc, write } from "./words.js";

const QUIET_MS = 1500;  // a live picture is asked for several times a second

let viewer, shown = null, asked = "", busy = false, turn = 0, watchdog;
const isHeld = () => viewer.pin || (!state.link.replay && pressed("hold"));

// The last picture stays, with its own time, so that what is on it can still be marked.
function caption(words, frozen) {
  clearTimeout(watchdog);
  write(byId("picture-name"), shown ? `${words} · ${utc(shown.time)}` : words, frozen ? "bad" : "muted");
  byId("pane").classList.toggle("frozen", frozen && Boolean(shown));
}

// The picture and its time change together, so that no mark falls between them.
async function load(time, step) {
  const own = ++turn;
  busy = true;
  try {
    const picture = await (await fetch(`picture/${time.toFixed(6)}/${step}?shown=${shown?.number ?? ""}`)).json();
    const image = picture.image ? await decoded(picture.image) : null;
    if (own !== turn) return;
    if (isHeld()) asked = "";
    else if (!picture.fault) present(picture, image);
    else if (state.link.replay) write(byId("picture-name"), picture.fault);
    else caption(picture.fault, true);
  } catch {
    asked = "";
  }
  busy = false;
}

function present(picture, image) {
  const size = picture.size_px ?? [image?.naturalWidth ?? 1, image?.naturalHeight ?? 1];
  if (picture.number === null || picture.number !== shown?.number) viewer.show(image, size, picture.size_px && (() => fetched(`whole/${picture.number}`)), true);
  shown = picture;
  caption(picture.name, false);
  if (!state.link.replay) watchdog = setTimeout(caption, QUIET_MS, "Not live: the map's server does not answer", true);
  viewer.showFinds(picture.finds);
}

export function showPane(steer, onResize) {
  if (byId("pane").hidden === state.pictures) {
    byId("pane").hidden = !state.pictures;
    onResize();
  }
  if (!state.pictures) return;
  viewer ?? setUp(steer);
  const { replay } = state.link, wish = replay ? `${replay.position} ${state.findsVersion}` : String(Date.now());
  [byId("hold").hidden, byId("earlier").hidden, byId("later").hidden] = [Boolean(replay), !replay, !replay];
  if (busy || isHeld() || wish === asked) return;
  asked = wish;
  load(replay?.position ?? 0, 0);
}

function setUp(steer) {
  viewer = new Viewer(pin => {
    if (!pin) return byId("pin-name").value = "";
    if (state.link.replay) steer({ paused: true });
    else caption("Held", false);
    byId("pin-name").focus();
  });
  const step = async by => {
    viewer.unpin();
    busy = true;
    await steer({ paused: true });
    await load(shown?.time ?? state.link.replay.position, by);
    busy = true;
    await steer({ seek: shown.time });
    asked = `${state.link.replay.position} ${state.findsVersion}`;
    busy = false;
  };
  byId("earlier").onclick = () => step(-1);
  byId("later").onclick = () => step(1);
  byId("hold").onclick = () => {
    press("hold", !pressed("hold"));
    if (pressed("hold")) caption("Held", false);
  };
  byId("larger").onclick = () => {
    press("larger", byId("pane").classList.toggle("large"));
    dispatchEvent(new Event("resize"));
  };
  byId("pin").onsubmit = async event => {
    event.preventDefault();
    const click = { time: shown.time, number: shown.number, ...viewer.pin, label: byId("pin-name").value.trim() || null };
    viewer.unpin();
    const { fault } = await ask("click", click);
    write(byId("picture-fault"), fault ? `No find: ${fault}` : "");
  };
}
