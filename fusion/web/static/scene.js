// Draws the grid, vehicles, finds and tracks on one canvas. Leaflet only pans, zooms and shows tiles.
import { nearLongitude, worldOf } from "./coordinates.js";
import { Labels } from "./labels.js";
import { matchingFinds } from "./lists.js";
import { colourOf, conditionOf, isCurrent, isInView, nameOf, shownOf, state, trackOf } from "./state.js";

const RAD = Math.PI / 180, SIGMAS_90 = 2.146, LEAD_S = 5, MAX_DETAILED = 150, TOUCH_PX = 26, AXIS_PX = 60;
const COLOURS = { confirmed: "track", coasting: "coasting", stale: "stale", ended: "stale" };

export class Scene {
  constructor(map) {
    this.map = map;
    this.canvas = map.getContainer().appendChild(document.createElement("canvas"));
    this.pen = this.canvas.getContext("2d");
    this.spots = [];
    map.on("move zoom resize", () => this.redraw());
  }

  redraw() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      this.draw();
    });
  }

  // A find comes before the track that lies on it.
  thingAt({ x, y }) {
    const apart = spot => Math.hypot(spot.x - x, spot.y - y) - (spot.thing.type === "find" ? 6 : 0);
    return this.spots.filter(spot => apart(spot) < TOUCH_PX).sort((a, b) => apart(a) - apart(b))[0]?.key;
  }

  // Leaflet's own conversion rounds to whole pixels, which makes slow things jitter.
  at(lat, lon) {
    const { x, y } = worldOf(lat, nearLongitude(lon, this.centre.lng));
    return { x: x * this.scale - this.corner.x, y: y * this.scale - this.corner.y };
  }

  // A moving find is drawn on its track while that lasts, as the track is told more often.
  spotsOf(keys, things) {
    const spots = [], { size } = this;
    for (const key of keys) {
      const thing = things.get(key), track = thing.moving && isInView(thing) && trackOf(thing), { x, y } = this.at((track || thing).lat_deg, (track || thing).lon_deg);
      if ((x > -200 && y > -200 && x < size.x + 200 && y < size.y + 200) || state.chosen.includes(key)) spots.push({ key, thing, x, y });
    }
    return spots;
  }

  draw() {
    const { map, pen, canvas } = this, size = this.size = map.getSize(), ratio = devicePixelRatio;
    const style = getComputedStyle(document.documentElement), colours = {};
    this.colour = name => colours[name] ??= style.getPropertyValue(`--${name}`);
    [this.centre, this.corner, this.scale] = [map.getCenter(), map.getPixelBounds().min, 2 ** map.getZoom()];
    this.perMetre = 256 * this.scale / (40075017 * Math.cos(this.centre.lat * RAD));
    [canvas.width, canvas.height] = [size.x * ratio, size.y * ratio];
    pen.scale(ratio, ratio);
    pen.lineJoin = pen.lineCap = "round";
    this.drawGrid();
    const finds = this.spotsOf(new Set([...state.chosen.filter(key => state.finds.has(key)), ...matchingFinds()]), state.finds);
    const named = new Set(state.tracks.size ? finds.map(({ thing }) => trackOf(thing)) : []);
    const tracks = this.spotsOf(shownOf(state.tracks).map(([key]) => key), state.tracks).filter(({ key, thing }) => thing.state !== "ended" || !named.has(thing) || state.chosen.includes(key));
    const vehicles = [...state.vehicles].filter(([, each]) => each.platform).map(([name, vehicle]) => ({ name, vehicle, ...this.at(vehicle.platform.lat_deg, vehicle.platform.lon_deg) }));
    this.spots = [...finds, ...tracks];
    const chosen = state.chosen.map(key => this.spots.find(spot => spot.key === key)).filter(Boolean);
    for (const each of vehicles) this.drawVehicle(each);
    if (chosen.length === 2) this.line(chosen, "text", 1.5, [2, 5]);
    this.drawFinds(finds, chosen);
    for (const spot of tracks) this.drawTrack(spot, chosen.includes(spot), tracks.length <= MAX_DETAILED);
    if (state.chosen.includes("ground")) this.drawCross(this.at(state.ground.lat_deg, state.ground.lon_deg));
    this.drawLabels(vehicles, new Set([...chosen, ...finds, ...tracks.filter(({ thing }) => !named.has(thing))]));
  }

  drawLabels(vehicles, spots) {
    const labels = this.labels = new Labels(this.size);
    for (const spot of this.spots) labels.reserve(spot, 6);
    for (const each of vehicles) labels.reserve(each, 11);
    this.pen.font = "600 13px system-ui";
    for (const each of vehicles) this.label(each, each.name, isCurrent(each.vehicle) ? colourOf(each.name) : "stale", 18);
    for (const seen of vehicles.flatMap(({ vehicle }) => vehicle.bearings)) {
      const { x, y } = this.at(seen.from_lat_deg, seen.from_lon_deg), turn = seen.azimuth_deg * RAD;
      this.label({ x: x + 2 * AXIS_PX * Math.sin(turn), y: y - 2 * AXIS_PX * Math.cos(turn) }, `${String(seen.label ?? seen.id ?? "").slice(0, 32)} ${seen.azimuth_deg.toFixed(1)}°`, "text");
    }
    for (const spot of spots) {
      if (labels.full) break;
      const { thing } = spot, old = thing.type === "track" && COLOURS[conditionOf(thing)] === "stale";
      if (old && thing.state === "ended") continue;
      const placed = this.label(spot, nameOf(thing).slice(0, 32) + (old ? " (stale)" : ""), old ? "muted" : "text");
      if (!placed && thing.type === "find") this.label(spot, thing.callsign, "text");
    }
  }

  drawGrid() {
    const { pen, size } = this, bounds = this.map.getBounds();
    const stepFor = degrees => [5, 2, 1].map(k => k * 10 ** Math.floor(Math.log10(degrees))).find(step => step <= degrees);
    const lines = (low, high, pixels, draw) => {
      const step = stepFor((high - low) * 240 / pixels), digits = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
      for (let k = Math.ceil(low / step); k * step < high; k++) draw(k * step, digits);
    };
    pen.font = "11px system-ui";
    pen.fillStyle = this.colour("muted");
    lines(bounds.getSouth(), bounds.getNorth(), size.y, (lat, digits) => {
      const { y } = this.at(lat, this.centre.lng);
      this.line([{ x: 0, y }, { x: size.x, y }], "grid", 1);
      pen.textAlign = "right";
      if (y < size.y - 24) pen.fillText(`${Math.abs(lat).toFixed(digits)}° ${lat < 0 ? "S" : "N"}`, size.x - 6, y - 4);
    });
    pen.textAlign = "left";
    lines(bounds.getWest(), bounds.getEast(), size.x, (lon, digits) => {
      const x = this.map.project([0, lon]).x - this.corner.x, wrapped = nearLongitude(lon, 0);
      this.line([{ x, y: 0 }, { x, y: size.y }], "grid", 1);
      pen.fillText(`${Math.abs(wrapped).toFixed(digits)}° ${wrapped < 0 ? "W" : "E"}`, x + 4, size.y - 6);
    });
  }

  drawVehicle(here) {
    const { pen } = this, { name, vehicle } = here, { platform } = vehicle, colour = isCurrent(vehicle) ? colourOf(name) : "stale";
    this.trail(vehicle.trail, here, colour);
    for (const view of isCurrent(vehicle) ? vehicle.footprints : []) if (vehicle.now - view.time < 3) this.drawView(view, here, colour);
    for (const each of vehicle.bearings) this.drawBearing(each, colour);
    pen.save();
    pen.translate(here.x, here.y);
    pen.rotate((platform.yaw_deg ?? 0) * RAD);
    this.mark(new Path2D(platform.yaw_deg === null ? "M-8-8h16v16h-16z" : "M0-16L11 12L0 6L-11 12z"), colour, true);
    pen.restore();
  }

  // The camera's axis, to the ground if that is known; and the outline of its image there.
  drawView(view, here, colour) {
    const turn = view.azimuth_deg * RAD, reach = AXIS_PX * Math.cos(view.elevation_deg * RAD), outline = view.outline.map(point => this.at(...point));
    this.line([here, view.centre ? this.at(...view.centre) : { x: here.x + reach * Math.sin(turn), y: here.y - reach * Math.cos(turn) }], colour, 1.2, [7, 6]);
    if (!outline.length) return;
    this.line([...outline, outline[0]], colour, 1.5);
    this.tint(colour, 0.1);
  }

  // A sighting with no distance: a line to beyond the map's edge, in a wedge that holds it nine times in ten.
  drawBearing(seen, colour) {
    const from = this.at(seen.from_lat_deg, seen.from_lon_deg), reach = Math.hypot(from.x, from.y) + 2 * Math.hypot(this.size.x, this.size.y);
    const towards = degrees => ({ x: from.x + reach * Math.sin(degrees * RAD), y: from.y - reach * Math.cos(degrees * RAD) });
    const half = Math.min(1.645 * seen.sigma_azimuth_deg, 45);
    this.line([from, towards(seen.azimuth_deg - half), towards(seen.azimuth_deg + half), from], "grid", 0.5);
    this.tint(colour, 0.12);
    this.line([from, towards(seen.azimuth_deg)], colour, 1.5);
  }

  // A diamond: solid once confirmed, and grey once dismissed. Very many are drawn as plain squares.
  drawFinds(spots, chosen) {
    const { pen } = this, few = spots.length <= MAX_DETAILED;
    for (const spot of spots.toReversed()) {
      const { thing, x, y } = spot, own = thing.verdict === "dismissed" ? "stale" : colourOf(thing.platform), picked = chosen.includes(spot);
      if (few || picked) {
        const r = picked ? 11 : 8.5;
        this.ellipse(spot, own);
        this.mark(new Path2D(`M${x} ${y - r}l${r} ${r}l${-r} ${r}l${-r} ${-r}z`), picked ? "text" : own, thing.verdict === "confirmed");
      } else {
        pen.fillStyle = this.colour(own);
        pen.fillRect(x - 2.5, y - 2.5, 5, 5);
      }
    }
  }

  drawTrack(spot, chosen, withTrail) {
    const { perMetre } = this, { thing: track, x, y } = spot, condition = conditionOf(track), colour = COLOURS[condition];
    const [north, east] = track.velocity_ned_mps, dot = new Path2D();
    if (withTrail || chosen) this.trail(track.trail, spot, colour);
    this.ellipse(spot, colour);
    if (colour !== "stale" && (north || east)) this.line([spot, { x: x + east * LEAD_S * perMetre, y: y - north * LEAD_S * perMetre }], colour, 2.2);
    dot.arc(x, y, chosen ? 7.5 : 4.5, 0, 7);
    this.mark(dot, chosen ? "text" : colour, condition === "confirmed");
  }

  drawCross({ x, y }) {
    this.line([{ x: x - 9, y }, { x: x + 9, y }], "text", 2);
    this.line([{ x, y: y - 9 }, { x, y: y + 9 }], "text", 2);
  }

  ellipse({ thing, x, y }, colour) {
    const { pen } = this, [[nn, ne], [, ee]] = thing.cov_ned_m2, mean = (nn + ee) / 2, spread = Math.hypot((nn - ee) / 2, ne);
    const [major, minor] = [mean + spread, mean - spread].map(variance => SIGMAS_90 * Math.sqrt(Math.max(variance, 0)) * this.perMetre);
    if (major <= 5) return;
    pen.beginPath();
    pen.ellipse(x, y, minor, major, Math.atan2(2 * ne, nn - ee) / 2, 0, 7);
    this.tint(colour, 0.14);
    [pen.strokeStyle, pen.globalAlpha, pen.lineWidth] = [this.colour(colour), 0.6, 1];
    pen.stroke();
    pen.globalAlpha = 1;
  }

  tint(colour, alpha) {
    [this.pen.fillStyle, this.pen.globalAlpha] = [this.colour(colour), alpha];
    this.pen.fill();
    this.pen.globalAlpha = 1;
  }

  trail(points, end, colour) {
    this.pen.globalAlpha = 0.4;
    this.line([...points.map(([lat, lon]) => this.at(lat, lon)), end], colour, 2);
    this.pen.globalAlpha = 1;
  }

  // Solid when current and hollow when not, so that the difference does not rest on colour.
  mark(path, colour, solid) {
    const { pen } = this;
    [pen.fillStyle, pen.strokeStyle] = solid ? [this.colour(colour), this.colour("ground")] : [this.colour("ground"), this.colour(colour)];
    pen.lineWidth = solid ? 1.5 : 2;
    pen.fill(path);
    pen.stroke(path);
  }

  line(points, colour, width, dashes = []) {
    const { pen } = this;
    pen.beginPath();
    for (const { x, y } of points) pen.lineTo(x, y);
    pen.strokeStyle = this.colour(colour);
    pen.lineWidth = width;
    pen.setLineDash(dashes);
    pen.stroke();
    pen.setLineDash([]);
  }

  label(spot, text, colour, away = 13) {
    const { pen } = this, corner = this.labels.place(spot, pen.measureText(text).width, away);
    if (!corner) return false;
    [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = [this.colour("ground"), this.colour(colour), 4];
    pen.strokeText(text, corner[0], corner[1] + 11);
    pen.fillText(text, corner[0], corner[1] + 11);
    return true;
  }
}
