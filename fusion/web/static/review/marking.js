// Making a mark, judging a detector's candidates, and undoing either.
import { state } from "../state.js";
import { byId, write } from "../words.js";
import { pictureOf, reel, tell } from "./reel.js";

const undoings = [];
// `marks` are those on their way to the disk. `prepared` is the pin of which it is known whether it needs a guess.
const marks = new Set();
let queue = [], judging = null, page, busy = false, prepared = null;

export const isSaving = () => marks.size > 0;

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
    showUndo();
  }
}

function showUndo() {
  byId("undo").disabled = !undoings.length;
  byId("undo").title = undoings.length ? `Undo ${undoings.at(-1).words} (Ctrl+Z)` : "";
}

export async function onPin(pin) {
  byId("guess").hidden = true;
  if (!pin) return byId("pin-name").value = "";
  byId("pin-name").focus();
  const { why, course_deg, recorded } = await tell("prepare", { number: reel.number, ...pin });
  if (page.viewer.pin !== pin) return;
  prepared = pin;
  if (!why) return;
  write(byId("guess-why"), `This spot cannot be placed by itself: ${why}. Leave these empty to mark the aircraft's own place.`);
  write(byId("guess-course"), recorded.pitch_deg !== null ? "These angles were recorded." : course_deg === null ? "" : `It was flying towards ${course_deg}°.`);
  [byId("guess-down").value, byId("guess-heading").value] = [recorded.pitch_deg === null ? "" : -recorded.pitch_deg, recorded.heading_deg ?? ""];
  byId("guess").hidden = false;
}

// The reviewer goes on while it is placed. One that was too quick to be asked for a guess is kept with an empty one.
async function mark() {
  const [down, heading] = ["guess-down", "guess-heading"].map(id => byId(id).value === "" ? null : Number(byId(id).value));
  const { pin } = page.viewer, name = byId("pin-name").value.trim(), where = pictureOf(reel.number).name;
  const guess = prepared !== pin ? {} : byId("guess").hidden ? null : { pitch_deg: down === null ? null : -down, heading_deg: heading };
  const { number } = reel, asked = tell("mark", { number, ...pin, name, by: by(), guess });
  const undoing = { words: `the mark ${name}`, undo: async () => (await asked).fault ? {} : remove((await asked).key) };
  const mustStay = guess?.pitch_deg != null;  // such a guess may be refused, and is then mended in place
  if (!mustStay) page.viewer.unpin();
  undoings.push(undoing);
  marks.add(asked);
  showUndo();
  const { fault, key } = await asked;
  marks.delete(asked);
  if (fault) {
    if (undoings.includes(undoing)) undoings.splice(undoings.indexOf(undoing), 1);
    if (page.viewer.pin === pin) write(byId("picture-fault"), fault);
    else page.warn(`the mark "${name}" in ${where} was not made. ${fault}`);
    return showUndo();
  }
  if (page.viewer.pin === pin) page.viewer.unpin();
  page.choose(key);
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
    if (byId("guess").hidden || !isSaving()) mark();
  };
  addEventListener("beforeunload", event => isSaving() && event.preventDefault());
  byId("undo").onclick = undo;
  byId("accept").onclick = () => judge(true);
  byId("reject").onclick = () => judge(false);
  byId("candidate").onclick = nextCandidate;
  byId("with-dismissed").onchange = () => showQueue();
  byId("remove").onclick = () => confirm("Remove this mark for good?") && act(() => remove(state.chosen.at(-1)));
}
