// The picture beside the map. A click on it makes a find, at the time of the very picture that is shown.
import { nameOf, state } from "./state.js";
import { byId, press, pressed, utc, write } from "./words.js";

const QUIET_MS = 1500;  // a live picture is asked for several times a second

let shown = null, asked = "", busy = false, watchdog;

// The last picture stays, with its own time, so that what is on it can still be clicked.
function caption(words, frozen) {
  clearTimeout(watchdog);
  write(byId("picture-name"), shown ? `${words} · ${utc(shown.time)}` : words, frozen ? "bad" : "muted");
  byId("pane").classList.toggle("frozen", frozen && Boolean(shown));
}

async function load(time, step) {
  busy = true;
  try {
    const picture = await (await fetch(`picture/${time.toFixed(6)}/${step}?shown=${shown?.number ?? ""}`)).json();
    if (!picture.fault) await present(picture);
    else if (state.link.replay) write(byId("picture-name"), picture.fault);
    else if (!pressed("hold")) caption(picture.fault, true);
  } catch {
    asked = "";
  }
  busy = false;
}

// The picture and its time change together, so that no click falls between them.
async function present(picture) {
  const image = Object.assign(new Image(), { id: "picture", alt: "The camera's picture", draggable: false });
  if (picture.image) await Object.assign(image, { src: picture.image }).decode();
  if (!state.link.replay && pressed("hold")) return;
  image.style.setProperty("--aspect", image.naturalWidth / image.naturalHeight || 1);
  byId("picture").replaceWith(image);
  shown = picture;
  caption(picture.name, false);
  if (!state.link.replay) watchdog = setTimeout(caption, QUIET_MS, "Not live: the map's server does not answer", true);
  byId("spots").replaceChildren(...picture.finds.filter(([key]) => state.finds.has(key)).map(([key, x, y]) => {
    const spot = Object.assign(document.createElement("span"), { textContent: nameOf(state.finds.get(key)).slice(0, 24) });
    Object.assign(spot.style, { left: `${100 * x}%`, top: `${100 * y}%` });
    return spot;
  }));
}

export function showPane(onResize) {
  if (byId("pane").hidden === state.pictures) {
    byId("pane").hidden = !state.pictures;
    onResize();
  }
  const { replay } = state.link, wish = replay ? `${replay.position} ${state.findsVersion}` : pressed("hold") ? asked : String(Date.now());
  [byId("hold").hidden, byId("earlier").hidden, byId("later").hidden] = [Boolean(replay), !replay, !replay];
  if (!state.pictures || busy || wish === asked) return;
  asked = wish;
  load(replay?.position ?? 0, 0);
}

export function setUpPane(steer) {
  const step = async by => {
    await steer({ paused: true });
    await load(shown?.time ?? state.link.replay.position, by);
    steer({ seek: shown.time });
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
  byId("frame").onpointerup = async event => {
    if (!shown?.image || event.button) return;
    const box = byId("picture").getBoundingClientRect(), share = value => Math.min(Math.max(value, 0), 1);
    const click = { time: shown.time, number: shown.number, x: share((event.clientX - box.left) / box.width), y: share((event.clientY - box.top) / box.height) };
    try {
      const answer = await fetch("click", { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(click) });
      const fault = answer.ok ? (await answer.json()).fault : await answer.text();
      write(byId("picture-fault"), fault ? `No find: ${fault}` : "");
    } catch {
      write(byId("picture-fault"), "The map's server cannot be reached.");
    }
  };
}
