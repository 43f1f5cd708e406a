// Draws the grid, vehicles and tracks on one canvas. Leaflet only pans, zooms and shows tiles.
import { nearLongitude } from "./coordinates.js";
import { conditionOf, isCurrent, nameOf, state } from "./state.js";

const RAD = Math.PI / 180, SIGMAS_90 = 2.146, LEAD_S = 5, MAX_LABELS = 80, MAX_TRAILS = 150, TOUCH_PX = 26;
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

  trackAt({ x, y }) {
    const apart = spot => Math.hypot(spot.x - x, spot.y - y);
    return this.spots.filter(spot => apart(spot) < TOUCH_PX).sort((a, b) => apart(a) - apart(b))[0]?.key;
  }

  // Leaflet's own conversion rounds to whole pixels, which makes slow things jitter.
  at(lat, lon) {
    return this.map.project([lat, nearLongitude(lon, this.centre.lng)]).subtract(this.corner);
  }

  draw() {
    const { map, pen, canvas } = this, size = this.size = map.getSize(), ratio = devicePixelRatio;
    const style = getComputedStyle(document.documentElement);
    this.colour = Object.fromEntries(["ground", "grid", "text", "muted", "vehicle", "track", "coasting", "stale"].map(name => [name, style.getPropertyValue(`--${name}`)]));
    this.centre = map.getCenter();
    this.corner = map.getPixelBounds().min;
    this.perMetre = 256 * 2 ** map.getZoom() / (40075017 * Math.cos(this.centre.lat * RAD));
    [canvas.width, canvas.height] = [size.x * ratio, size.y * ratio];
    pen.scale(ratio, ratio);
    pen.lineJoin = pen.lineCap = "round";
    this.labels = [];
    this.drawGrid();
    this.spots = [...state.tracks].map(([key, track]) => ({ key, track, ...this.at(track.lat_deg, track.lon_deg) }));
    const visible = this.spots.filter(({ x, y }) => x > -200 && y > -200 && x < size.x + 200 && y < size.y + 200);
    const chosen = state.chosen.map(key => this.spots.find(spot => spot.key === key));
    for (const [name, vehicle] of state.vehicles) if (vehicle.platform) this.drawVehicle(name, vehicle);
    if (chosen.length === 2) this.line(chosen, "text", 1.5, [2, 5]);
    for (const spot of visible) this.drawTrack(spot, chosen.includes(spot), visible.length <= MAX_TRAILS);
    for (const spot of new Set([...chosen, ...visible])) {
      const condition = conditionOf(spot.track), old = COLOURS[condition] === "stale";
      this.label(spot, nameOf(spot.track).slice(0, 32) + (old ? ` (${condition})` : ""), old ? "muted" : "text");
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
    pen.fillStyle = this.colour.muted;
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

  drawVehicle(name, vehicle) {
    const { pen } = this, { platform, fix } = vehicle, here = this.at(platform.lat_deg, platform.lon_deg);
    const colour = isCurrent(vehicle) ? "vehicle" : "stale";
    this.trail(vehicle.trail, here, colour);
    if (fix && isCurrent(vehicle) && vehicle.now - fix.time < 2) this.line([here, this.at(fix.lat_deg, fix.lon_deg)], colour, 1.2, [7, 6]);
    pen.save();
    pen.translate(here.x, here.y);
    pen.rotate((platform.yaw_deg ?? 0) * RAD);
    this.mark(new Path2D(platform.yaw_deg === null ? "M-8-8h16v16h-16z" : "M0-16L11 12L0 6L-11 12z"), colour, true);
    pen.restore();
    this.label({ x: here.x + 7, y: here.y }, name, colour);
  }

  drawTrack(spot, chosen, withTrail) {
    const { pen, perMetre } = this, { track, x, y } = spot, condition = conditionOf(track), colour = COLOURS[condition];
    const [[nn, ne], [, ee]] = track.cov_ned_m2, [north, east] = track.velocity_ned_mps;
    const mean = (nn + ee) / 2, spread = Math.hypot((nn - ee) / 2, ne);
    const [major, minor] = [mean + spread, mean - spread].map(variance => SIGMAS_90 * Math.sqrt(Math.max(variance, 0)) * perMetre);
    if (withTrail || chosen) this.trail(track.trail, spot, colour);
    if (major > 5) {
      pen.beginPath();
      pen.ellipse(x, y, minor, major, Math.atan2(2 * ne, nn - ee) / 2, 0, 7);
      pen.fillStyle = pen.strokeStyle = this.colour[colour];
      pen.globalAlpha = 0.14;
      pen.fill();
      pen.globalAlpha = 0.6;
      pen.lineWidth = 1;
      pen.stroke();
      pen.globalAlpha = 1;
    }
    if (colour !== "stale" && (north || east)) this.line([spot, { x: x + east * LEAD_S * perMetre, y: y - north * LEAD_S * perMetre }], colour, 2.2);
    const dot = new Path2D();
    dot.arc(x, y, chosen ? 7.5 : 5, 0, 7);
    this.mark(dot, chosen ? "text" : colour, condition === "confirmed");
  }

  trail(points, end, colour) {
    this.pen.globalAlpha = 0.4;
    this.line([...points.map(([lat, lon]) => this.at(lat, lon)), end], colour, 2);
    this.pen.globalAlpha = 1;
  }

  // Solid when current and hollow when not, so that the difference does not rest on colour.
  mark(path, colour, solid) {
    const { pen } = this;
    [pen.fillStyle, pen.strokeStyle] = solid ? [this.colour[colour], this.colour.ground] : [this.colour.ground, this.colour[colour]];
    pen.lineWidth = solid ? 1.5 : 2;
    pen.fill(path);
    pen.stroke(path);
  }

  line(points, colour, width, dashes = []) {
    const { pen } = this;
    pen.beginPath();
    for (const { x, y } of points) pen.lineTo(x, y);
    pen.strokeStyle = this.colour[colour];
    pen.lineWidth = width;
    pen.setLineDash(dashes);
    pen.stroke();
    pen.setLineDash([]);
  }

  // A label that would cover another is left out.
  label({ x, y }, text, colour) {
    const { pen, labels } = this;
    if (labels.length >= MAX_LABELS) return;
    pen.font = "600 13px system-ui";
    const box = { left: x + 11, right: x + 11 + pen.measureText(text).width, y: y - 6 };
    if (labels.some(other => Math.abs(other.y - box.y) < 15 && other.left < box.right + 4 && box.left < other.right + 4)) return;
    labels.push(box);
    [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = [this.colour.ground, this.colour[colour], 4];
    pen.strokeText(text, box.left, box.y);
    pen.fillText(text, box.left, box.y);
  }
}
