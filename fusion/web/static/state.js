// What the server has told us, kept current by asking for changes.
const MAX_TRAIL = 120, ASK_MS = 200, QUIET_S = 5, COLOURS = 6;

// `arrivals` are the keys of new finds, and `swept` those of changed tiles, until someone takes them. Null is all tiles.
export const state = {
  vehicles: new Map(), tracks: new Map(), finds: new Map(), merged: new Map(), searched: new Map(), link: {}, tiles: null,
  reachable: false, marking: false, pictures: false, chosen: [], ground: null, arrivals: [], swept: null, findsVersion: 0, whose: "",
};
let epoch = "none", version = 0;

export const thingAt = key => key === "ground" ? state.ground : state.finds.get(key) ?? state.tracks.get(key);
export const colourOf = platform => `vehicle-${(state.vehicles.get(platform)?.colour ?? 0) % COLOURS}`;
export const trackOf = find => state.tracks.get(`${find.platform}/${find.track_id}`);

// The callsigns that lead to each find besides its own, by its key.
export function aliases() {
  const all = new Map([...state.finds].map(([key, find]) => [key, new Set(find.members.map(member => member.callsign))]));
  for (const find of state.merged.values()) {
    let key, heir = find;
    for (let step = 0; heir && step < 100; step++) heir = state.merged.get(key = `${heir.platform}/find/${heir.merged_into}`);
    all.get(key)?.add(find.callsign);
  }
  for (const [key, names] of all) names.delete(state.finds.get(key).callsign);
  return all;
}

export function nameOf(thing) {
  if (thing.type === "find") return `${thing.callsign} ${thing.name || thing.label || (thing.id ?? "find")}`;
  return thing.type === "track" ? thing.label || (thing.id ?? thing.track_id).toString() : "Ground";
}

// A vehicle's own clock decides, so a wrong clock here changes nothing.
export function conditionOf(track) {
  const vehicle = state.vehicles.get(track.platform);
  if (track.state === "ended") return "ended";
  if (track.stale_time <= track.time) return "stale";
  return !state.reachable || !vehicle.clocked || vehicle.state !== "online" || vehicle.now > track.stale_time ? "stale" : track.state;
}

// A fleet has no position. Its picture holds the vehicles' own, so it is never drawn together with theirs.
export const isFleet = name => name === "fleet" && state.vehicles.has(name) && !state.vehicles.get(name).platform;
export const isShown = ({ platform }) => state.whose ? platform === state.whose : !isFleet(platform) || state.vehicles.size === 1;
export const shownOf = things => [...things].filter(([, thing]) => isShown(thing));
export const seenBy = thing => thing.seen_by?.join(", ") || thing.platform;

export const isCurrent = vehicle => state.reachable && vehicle.state === "online" && vehicle.now - ((vehicle.platform ?? (vehicle.fleet && vehicle.health))?.time ?? 0) < QUIET_S;
export const isInView = find => find.state === "in_view" && isCurrent(state.vehicles.get(find.platform));

function keep(key, entry, announce) {
  if (key.split("/")[1] === "searched") {
    if (entry) state.searched.set(key, entry), state.swept?.push(key);
    else if (state.searched.delete(key)) state.swept = null;
    return;
  }
  state.findsVersion++;
  if (entry?.state === "merged") state.merged.set(key, entry);
  else state.merged.delete(key);
  if (entry && entry.state !== "merged") {
    const vehicle = state.vehicles.get(entry.platform);
    if (announce && isShown(entry) && !state.finds.has(key) && vehicle.clocked && vehicle.now - entry.time < 600) state.arrivals.push(key);
    state.finds.set(key, entry);
  } else {
    state.finds.delete(key);
    if (entry) state.chosen = state.chosen.map(each => each === key ? `${entry.platform}/find/${entry.merged_into}` : each);
  }
}

function merge(changes) {
  const anew = changes.epoch !== epoch;
  if (anew) {
    for (const each of [state.tracks, state.vehicles, state.finds, state.merged, state.searched]) each.clear();
    state.swept = null;
    state.findsVersion++;
  }
  ({ epoch, version, link: state.link, tiles: state.tiles, marking: state.marking, pictures: state.pictures } = changes);
  const extend = (old, points) => (old?.trail ?? []).concat(points).slice(-MAX_TRAIL);
  for (const [colour, [name, vehicle]] of Object.entries(changes.vehicles).entries()) {
    state.vehicles.set(name, { ...vehicle, fleet: name === "fleet", colour: state.vehicles.get(name)?.colour ?? colour, trail: extend(state.vehicles.get(name), vehicle.trail) });
  }
  for (const [key, [track, trail]] of Object.entries(changes.tracks)) {
    state.tracks.set(key, { ...track, trail: extend(state.tracks.get(key), trail) });
  }
  for (const [key, entry] of Object.entries(changes.search)) keep(key, entry, !anew);
  if (changes.keys) {
    const alive = new Set(changes.keys);
    for (const key of state.tracks.keys()) if (!alive.has(key)) state.tracks.delete(key);
  }
  state.chosen = state.chosen.filter(thingAt);
}

export async function keepAsking(onChange) {
  for (;;) {
    try {
      const answer = await fetch(`state/${epoch}/${version}`, { signal: AbortSignal.timeout(15000) });
      merge(await answer.json());
      state.reachable = true;
    } catch {
      state.reachable = false;
    }
    await onChange();
    await new Promise(resolve => setTimeout(resolve, state.reachable ? ASK_MS : 1000));
  }
}

// Gives the server's answer, or the cause as its `fault`.
export async function ask(path, wish) {
  try {
    const answer = await fetch(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(wish) });
    return !answer.ok ? { fault: await answer.text() } : answer.status === 204 ? {} : await answer.json();
  } catch {
    return { fault: "The map's server cannot be reached.", unreached: true };
  }
}

// Gives the cause if it failed, and else nothing.
export const post = async (path, wish) => (await ask(path, wish)).fault ?? "";
