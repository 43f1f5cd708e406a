// The searched ground, on a canvas of its own. It only grows, so a changed tile is painted over the old picture.
// While the map moves, that picture is stretched, and is painted anew once the map rests.
import { nearLongitude, worldOf } from "./coordinates.js";
import { isShown, state } from "./state.js";
import { area, byId, fill, pressed } from "./words.js";

const REST_MS = 120, UNIT = 2 ** 18;  // paths are in pixels of zoom 18 from their first point, which single floats can hold
const GRADES = [0.1, 0.3, 1];
const gradeOf = metres => GRADES.filter(limit => metres > limit).length;

function ringOf(text) {
  const points = [], at = [0, 0];
  for (let i = 0, axis = 0; i < text.length; axis ^= 1) {
    let value = 0, letter, weight = 1;
    do value += (letter = text.charCodeAt(i++) - 63) % 32 * weight, weight *= 32; while (letter >= 32);
    at[axis] += value % 2 ? -(value + 1) / 2 : value / 2;
    if (axis) points.push(worldOf(at[0] / 1e6, at[1] / 1e6));
  }
  return points;
}

// Andrew's monotone chain.
function hullOf(points) {
  const half = sorted => sorted.reduce((chain, c) => {
    for (let a, b; ([a, b] = chain.slice(-2)).length > 1 && (b.x - a.x) * (c.y - a.y) <= (b.y - a.y) * (c.x - a.x);) chain.pop();
    chain.push(c);
    return chain;
  }, []).slice(0, -1);
  const sorted = points.toSorted((a, b) => a.x - b.x || a.y - b.y);
  return [...half(sorted), ...half(sorted.reverse())];
}

function shapesOf(tile) {
  if (tile.shapes) return tile.shapes;
  const layers = tile.layers.map(layer => layer.polygons.flat().map(ringOf)), points = layers.flat(2), origin = points[0] ?? { x: 0, y: 0 };
  const paths = layers.map(rings => {
    const path = new Path2D();
    for (const ring of rings) {
      ring.forEach(({ x, y }, i) => path[i ? "lineTo" : "moveTo"]((x - origin.x) * UNIT, (y - origin.y) * UNIT));
      path.closePath();
    }
    return path;
  });
  const box = points.reduce((b, { x, y }) => [Math.min(b[0], x), Math.min(b[1], y), Math.max(b[2], x), Math.max(b[3], y)], [256, 256, 0, 0]);
  return tile.shapes = { origin, paths, points, box };
}

export class SearchedGround {
  constructor(map) {
    this.map = map;
    this.canvas = map.getContainer().appendChild(Object.assign(document.createElement("canvas"), { id: "searched" }));
    this.pen = this.canvas.getContext("2d");
    map.on("move zoom resize", () => this.stretch());
  }

  stretch() {
    if (this.corner) {
      const scale = 2 ** this.map.getZoom() / this.scale, shift = this.corner.multiplyBy(scale).subtract(this.map.getPixelBounds().min);
      this.canvas.style.transform = `translate(${shift.x}px, ${shift.y}px) scale(${scale})`;
    }
    clearTimeout(this.resting);
    this.resting = setTimeout(() => this.repaint(), REST_MS);
  }

  repaint() {
    state.swept = null;
    this.resting = 0;
    this.show();
  }

  show() {
    if (this.resting || state.swept?.length === 0) return;
    const { map, canvas } = this, keys = state.swept ?? state.searched.keys(), style = getComputedStyle(document.documentElement);
    if (!state.swept) {
      [this.scale, this.corner, this.size, this.middle] = [2 ** map.getZoom(), map.getPixelBounds().min, map.getSize(), map.getCenter().lng];
      [canvas.width, canvas.height] = [this.size.x, this.size.y];
      canvas.style.transform = "";
    }
    state.swept = [];
    const colours = [0, 1, 2, 3].map(grade => style.getPropertyValue(`--searched-${grade}`));
    const tiles = [...keys].map(key => state.searched.get(key)).filter(tile => tile && isShown(tile) && this.shows(shapesOf(tile)));
    for (const grade of [3, 2, 1, 0]) for (const tile of tiles) this.paint(tile, grade, colours[grade]);
    if (pressed("gaps")) this.paintGaps(style.getPropertyValue("--gap"));
    this.showLegend();
  }

  pixel({ x, y }) {
    return { x: (nearLongitude(x / 256 * 360 - 180, this.middle) + 180) / 360 * 256 * this.scale - this.corner.x, y: y * this.scale - this.corner.y };
  }

  shows({ box }) {
    const { x, y } = this.pixel({ x: box[0], y: box[1] });
    return x < this.size.x && y < this.size.y && x + (box[2] - box[0]) * this.scale > 0 && y + (box[3] - box[1]) * this.scale > 0;
  }

  paint(tile, grade, colour) {
    const { pen } = this, { origin, paths } = tile.shapes, { x, y } = this.pixel(origin), scale = this.scale / UNIT;
    pen.fillStyle = colour;
    pen.setTransform(scale, 0, 0, scale, x, y);
    tile.layers.forEach((layer, i) => gradeOf(layer.resolution_m) === grade && pen.fill(paths[i], "evenodd"));
    pen.resetTransform();
  }

  // All that lies within the searched ground's convex hull, and shows through it.
  paintGaps(colour) {
    const { pen } = this, corners = [...state.searched.values()].filter(isShown).flatMap(tile => shapesOf(tile).hull ??= hullOf(shapesOf(tile).points));
    pen.beginPath();
    for (const { x, y } of hullOf(corners.map(point => this.pixel(point)))) pen.lineTo(x, y);
    [pen.fillStyle, pen.globalCompositeOperation] = [colour, "destination-over"];
    pen.fill();
    pen.globalCompositeOperation = "source-over";
  }

  // Each vehicle's ground is counted by itself, so with several the areas are left out.
  showLegend() {
    const tiles = [...state.searched.values()].filter(isShown), limits = [...new Set(tiles.flatMap(tile => tile.layers.map(layer => layer.resolution_m)))].sort((a, b) => a - b);
    const total = limit => tiles.reduce((sum, tile) => sum + (tile.layers.findLast(layer => layer.resolution_m <= limit)?.area_m2 ?? 0), 0);
    const alone = tiles.every(tile => tile.platform === tiles[0].platform), shown = limits.filter((limit, i) => gradeOf(limit) !== gradeOf(limits[i + 1] ?? NaN) || i === limits.length - 1);
    const lines = shown.map(limit => ["li", `${alone ? area(total(limit)) : "Seen"} at ${limit} m a pixel or finer`, `grade-${gradeOf(limit)}`]);
    fill(byId("legend"), [...lines, ...(pressed("gaps") ? [["li", "Not seen", "gap"]] : [])]);
    byId("legend").hidden = !tiles.length;
  }
}
