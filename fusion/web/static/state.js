// What the server has told us, kept current by asking for changes.
const MAX_TRAIL = 120, ASK_MS = 200, QUIET_S = 5;

export const state = { vehicles: new Map(), tracks: new Map(), link: {}, tiles: null, reachable: false, chosen: [] };
let epoch = "none", version = 0;

export const nameOf = track => track.label || (track.id ?? track.track_id).toString();

// A vehicle's own clock decides, so a wrong clock here changes nothing.
export function conditionOf(track) {
  const vehicle = state.vehicles.get(track.platform);
  if (track.state === "ended") return "ended";
  return !state.reachable || vehicle.state !== "online" || vehicle.now > track.stale_time ? "stale" : track.state;
}

export const isCurrent = vehicle => state.reachable && vehicle.state === "online" && vehicle.now - (vehicle.platform?.time ?? 0) < QUIET_S;

function merge(changes) {
  if (changes.epoch !== epoch) {
    state.tracks.clear();
    state.vehicles.clear();
  }
  ({ epoch, version, link: state.link, tiles: state.tiles } = changes);
  const extend = (old, points) => (old?.trail ?? []).concat(points).slice(-MAX_TRAIL);
  for (const [name, vehicle] of Object.entries(changes.vehicles)) {
    state.vehicles.set(name, { ...vehicle, trail: extend(state.vehicles.get(name), vehicle.trail) });
  }
  for (const [key, [track, trail]] of Object.entries(changes.tracks)) {
    state.tracks.set(key, { ...track, trail: extend(state.tracks.get(key), trail) });
  }
  if (changes.keys) {
    const alive = new Set(changes.keys);
    for (const key of state.tracks.keys()) if (!alive.has(key)) state.tracks.delete(key);
  }
  state.chosen = state.chosen.filter(key => state.tracks.has(key));
}

export async function keepAsking(onChange) {
  for (;;) {
    try {
      const answer = await fetch(`state/${epoch}/${version}`, { signal: AbortSignal.timeout(5000) });
      merge(await answer.json());
      state.reachable = true;
    } catch {
      state.reachable = false;
    }
    onChange();
    await new Promise(resolve => setTimeout(resolve, state.reachable ? ASK_MS : 1000));
  }
}

export const steer = wish =>
  fetch("control", { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(wish) }).catch(() => {});
