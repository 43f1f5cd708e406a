// Making a mark, judging a detector's candidates, and undoing either.
import { state } from "../state.js";
import { byId, write } from "../words.js";
import { reel, tell } from "./reel.js";

const undoings = [];
let queue = [], judging = null, page, busy = false;

export const remove = key => tell("unmark", { key });
const by = () => localStorage.by ?? "";
const isSame = (a, b) => JSON.stringify(a?.picture) === JSON.stringify(b?.picture);

// One at a time, so that a key that is held or pressed twice does nothing to what is not yet shown.
async function act(deed) {
  if (busy) return;
  busy = true;
  try {
    write(byId("picture-fault"), (await deed())?.fault ?? "");
  } finally {
    busy = false;
    byId("undo").disabled = !undoings.length;
    byId("undo").title = undoings.length ? `Undo ${undoings.at(-1).words} (Ctrl+Z)` : "";
  }
}

export async function onPin(pin) {
  byId("guess").hidden = true;
  if (!pin) return byId("pin-name").value = "";
  byId("pin-name").focus();
  const { why, course_deg } = await tell("prepare", { number: reel.number, ...pin });
  if (!why || page.viewer.pin !== pin) return;
  write(byId("guess-why"), `This spot cannot be placed by itself: ${why}. Leave these empty to mark the aircraft's own place.`);
  write(byId("guess-course"), course_deg === null ? "" : `It was flying towards ${course_deg}°.`);
  byId("guess").hidden = false;
}

async function mark() {
  const [down, heading] = ["guess-down", "guess-heading"].map(id => byId(id).value === "" ? null : Number(byId(id).value));
  const guess = byId("guess").hidden ? null : { pitch_deg: down === null ? null : -down, heading_deg: heading };
  write(byId("make"), "Placing…");
  const answer = await tell("mark", { number: reel.number, ...page.viewer.pin, name: byId("pin-name").value.trim(), by: by(), guess });
  write(byId("make"), "Mark");
  if (answer.fault) return answer;
  undoings.push({ words: `the mark ${answer.callsign}`, undo: () => remove(answer.key) });
  page.viewer.unpin();
  page.choose(answer.key);
}

export const judge = accepted => judging && act(async () => {
  const candidate = judging, { picture } = candidate, answer = await tell("judge", { picture, accepted, dismissed: !accepted, by: by() });
  if (answer.fault) return answer;
  const undo = async () => {
    const undone = await (accepted ? remove(answer.key) : tell("judge", { picture, dismissed: false }));
    if (!undone.fault) await showCandidate(candidate);
    return undone;
  };
  undoings.push({ words: accepted ? `accepting ${answer.callsign}` : "the dismissal", undo });
  const open = waiting(), place = open.findIndex(each => isSame(each, candidate));
  queue = queue.flatMap(each => !isSame(each, candidate) ? [each] : accepted ? [] : [{ ...each, dismissed: true }]);
  await showCandidate([...open.slice(place + 1), ...open.slice(0, Math.max(place, 0))][0]);
  if (accepted) page.choose(answer.key);
});

export const undo = () => undoings.length && act(async () => {
  const last = undoings.pop(), answer = await last.undo();
  if (answer.unreached) undoings.push(last);
  return answer;
});

const waiting = () => queue.filter(each => !each.dismissed || byId("with-dismissed").checked);

// The candidate counts as shown only once its picture is.
async function showCandidate(candidate) {
  judging = null;
  if (candidate && await page.show(candidate.number, { ...candidate.picture, text: candidate.label ?? "candidate" })) judging = candidate;
  if (!candidate) page.viewer.hint(), page.viewer.fit();
  showQueue();
}

export function nextCandidate() {
  const open = waiting();
  if (open.length) act(() => showCandidate(open[(open.findIndex(each => isSame(each, judging)) + 1) % open.length]));
}

export function leaveCandidate() {
  judging = null;
  showQueue();
}

export function showQueue(news = queue) {
  queue = news;
  const open = queue.filter(each => !each.dismissed).length, sure = judging?.confidence == null ? "" : `, ${Math.round(judging.confidence * (judging.confidence > 1 ? 1 : 100))} % sure`;
  byId("queue").hidden = !queue.length && !judging;
  write(byId("queue-words"), judging ? `${judging.label ?? "Candidate"}${sure}${judging.dismissed ? " (dismissed)" : ""} · ${open} to judge` : `${open} of the detector's candidates to judge`);
  byId("accept").hidden = byId("reject").hidden = !judging || !state.marking;
  byId("candidate").disabled = !waiting().length;
}

export function setUpMarking(parts) {
  page = parts;
  byId("pin").onsubmit = event => {
    event.preventDefault();
    act(mark);
  };
  byId("undo").onclick = undo;
  byId("accept").onclick = () => judge(true);
  byId("reject").onclick = () => judge(false);
  byId("candidate").onclick = nextCandidate;
  byId("with-dismissed").onchange = () => showQueue();
  byId("remove").onclick = () => confirm("Remove this mark for good?") && act(() => remove(state.chosen.at(-1)));
}
