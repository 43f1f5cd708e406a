// On the map: the ground that was photographed, that which has been looked at, and the picture that is shown.
import { nearLongitude } from "../coordinates.js";
import { byId, fill } from "../words.js";
import { get, reel, stillOf } from "./reel.js";

const MOST_OUTLINED = 300, FLIGHT_M = 3000;

export class Footprints {
  constructor(map) {
    [this.map, this.rings] = [map, new Map()];
    this.canvas = map.getContainer().insertBefore(Object.assign(document.createElement("canvas"), { id: "footprints" }), byId("searched"));
    map.on("move zoom resize", () => this.redraw());
  }

  async load() {
    this.rings = new Map(await get("footprints"));
    this.follow();
  }

  // The map moves only if the picture's ground is out of sight. It then takes in the flight that the picture is of.
  follow() {
    const { map } = this, own = reel.number < 0 ? null : this.rings.get(stillOf(reel.number))?.[0], [here] = own ?? this.rings.values().next().value?.[0] ?? [];
    this.redraw();
    if (!here) return;
    const near = ([lat, lon]) => [lat, nearLongitude(lon, this.fitted ? map.getCenter().lng : here[1])];
    if (this.fitted && (!own || map.getBounds().intersects(own.map(near)))) return;
    const flight = [...this.rings.values()].flat(2).filter(point => map.distance(point, here) < FLIGHT_M);
    map.invalidateSize().fitBounds(flight.map(near), { animate: false, padding: [12, 12] });
    this.fitted = true;
  }

  redraw() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      this.draw();
    });
  }

  pathOf(number) {
    const path = new Path2D(), { lng } = this.map.getCenter();
    for (const ring of this.rings.get(number) ?? []) {
      ring.map(([lat, lon]) => this.map.latLngToContainerPoint([lat, nearLongitude(lon, lng)])).forEach(({ x, y }, i) => path[i ? "lineTo" : "moveTo"](x, y));
      path.closePath();
    }
    return path;
  }

  // The shades are painted solid and then thinned all at once, so that overlaps are no darker.
  draw() {
    const { canvas } = this, pen = canvas.getContext("2d"), { x, y } = this.map.getSize(), style = getComputedStyle(document.documentElement);
    const colour = name => style.getPropertyValue(`--${name}`), paths = [...this.rings.keys()].map(number => [number, this.pathOf(number)]);
    [canvas.width, canvas.height] = [x * devicePixelRatio, y * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    for (const looked of [false, true]) {
      pen.fillStyle = colour(looked ? "searched-0" : "coasting");
      for (const [number, path] of paths) if (reel.looked.has(number) === looked) pen.fill(path, "evenodd");
    }
    [pen.globalCompositeOperation, pen.fillStyle] = ["destination-in", "#0005"];
    pen.fillRect(0, 0, x, y);
    [pen.globalCompositeOperation, pen.strokeStyle, pen.globalAlpha] = ["source-over", colour("muted"), paths.length > MOST_OUTLINED ? 0.1 : 0.35];
    for (const [, path] of paths) pen.stroke(path);
    [pen.strokeStyle, pen.lineWidth, pen.globalAlpha] = [colour("vehicle"), 2.5, 1];
    if (reel.number >= 0) pen.stroke(this.pathOf(stillOf(reel.number)));
    fill(byId("reviewed"), paths.length ? [["li", "Looked at", "grade-0"], ["li", "Only photographed", "unseen"]] : []);
    byId("reviewed").hidden = !paths.length;
  }
}
