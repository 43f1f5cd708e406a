// Places labels beside their dots, so that none covers a dot or another label. One with no room is left out.
const CELL_PX = 6, HEIGHT_PX = 14, MAX_LABELS = 80, MAX_TRIES = 400;

export class Labels {
  constructor(size) {
    this.size = size;
    this.columns = Math.ceil(size.x / CELL_PX) + 1;
    this.taken = new Uint8Array(this.columns * (Math.ceil(size.y / CELL_PX) + 1));
    this.boxes = [];
    this.tries = 0;
  }

  get full() {
    return this.boxes.length >= MAX_LABELS || this.tries >= MAX_TRIES;
  }

  *cells(left, top, right, bottom) {
    const [x0, y0, x1, y1] = [Math.max(left, 0), Math.max(top, 0), Math.min(right, this.size.x), Math.min(bottom, this.size.y)].map(v => Math.floor(v / CELL_PX));
    for (let y = y0; y <= y1; y++) for (let x = x0; x <= x1; x++) yield y * this.columns + x;
  }

  reserve({ x, y }, radius) {
    for (const cell of this.cells(x - radius, y - radius, x + radius, y + radius)) this.taken[cell] = 1;
  }

  // Gives the label's left and top, or nothing.
  place({ x, y }, width, away) {
    const [right, left, middle] = [x + away, x - away - width, x - width / 2], [level, above, below] = [y - HEIGHT_PX / 2, y - away - HEIGHT_PX, y + away];
    this.tries++;
    for (const [a, b] of [[right, level], [left, level], [middle, above], [middle, below], [right, above], [right, below], [left, above], [left, below]]) {
      const cells = [...this.cells(a, b, a + width, b + HEIGHT_PX)];
      if (a < 0 || b < 0 || a + width > this.size.x || b + HEIGHT_PX > this.size.y || cells.some(cell => this.taken[cell])) continue;
      for (const cell of cells) this.taken[cell] = 1;
      this.boxes.push({ left: a, top: b, right: a + width, bottom: b + HEIGHT_PX });
      return [a, b];
    }
  }
}
