// Draws one view of a GridState. Sizes are in pixels, so zooming leaves the symbols readable.
class GridPicture {
  static MARGIN = 20;
  static MOST_BUSES_AVOIDED = 150;
  static MOST_STRETCH = 2.2; // of a layout, to fill the card. A map keeps its proportions

  // `zoom` is { factor, x, y }: a point p of the whole picture is shown at factor * p + (x, y).
  constructor(grid, width, height, zoom) {
    Object.assign(this, { grid, width, height });
    const { x, y } = grid.buses;
    const spans = [x, y].map((all) => all.reduce((a, b) => Math.max(a, b), 0));
    const rooms = [width, height].map((size) => size - 2 * GridPicture.MARGIN);
    const fits = rooms.map((room, axis) => room / Math.max(spans[axis], 1e-6));
    const most = Math.min(...fits) * (grid.geographic ? 1 : GridPicture.MOST_STRETCH);
    const [across, up] = fits.map((fit) => Math.min(fit, most));
    this.points = x.map((_, bus) => [
      zoom.x + zoom.factor * (width / 2 + across * (x[bus] - spans[0] / 2)),
      zoom.y + zoom.factor * (height / 2 - up * (y[bus] - spans[1] / 2)),
    ]);
    const spacing = zoom.factor * Math.sqrt((width * height) / grid.count);
    this.radius = Math.round(2 * Math.min(Math.max(spacing / 11, 2), 7)) / 2;
    this.lines = this.branchLines();
  }

  // Each is its two ends, and a curve's control point if it would otherwise run through a bus.
  // Parallel circuits are drawn side by side.
  branchLines() {
    const keys = this.grid.branches.ends.map(([a, b]) => `${Math.min(a, b)} ${Math.max(a, b)}`);
    const counts = new Map();
    const ranks = keys.map((key) => counts.set(key, (counts.get(key) ?? 0) + 1).get(key));
    return this.grid.branches.ends.map(([from, to], index) => {
      const ends = [this.points[from], this.points[to]];
      const [dx, dy] = GridPicture.direction(ends);
      const side = (ranks[index] - (counts.get(keys[index]) + 1) / 2) * (from < to ? 1 : -1);
      const aside = ([x, y], by) => [x - dy * by, y + dx * by];
      const line = ends.map((end) => aside(end, side * this.radius));
      if (!this.crossesBus(ends)) return line;
      const bulge = Math.max(GridPicture.length(ends) / 4, 6 * this.radius) * (dx > 0 ? -1 : 1);
      return [...line, aside(GridPicture.between(line, 0.5), bulge)];
    });
  }

  crossesBus(ends) {
    if (this.points.length > GridPicture.MOST_BUSES_AVOIDED) return false;
    const { length, distance } = GridPicture;
    const isApart = (point) => ends.every((end) => length([end, point]) > 3 * this.radius);
    return this.points.some((point) => distance(ends, point) < this.radius / 2 && isApart(point));
  }

  static length = ([a, b]) => Math.hypot(b[0] - a[0], b[1] - a[1]);
  static direction = ([a, b]) => a.map((from, i) => (b[i] - from) / (this.length([a, b]) || 1));

  static between([a, b, bend], share) {
    const [rest, control] = [1 - share, bend ?? [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2]];
    return a.map((from, i) => rest * rest * from + share * (2 * rest * control[i] + share * b[i]));
  }

  static distance(line, point) {
    const [dx, dy] = GridPicture.direction(line);
    const onward = dx * (point[0] - line[0][0]) + dy * (point[1] - line[0][1]);
    const share = Math.min(Math.max(onward / (GridPicture.length(line) || 1), 0), 1);
    return GridPicture.length([GridPicture.between(line, share), point]);
  }

  isVisible([x, y], margin = 20) {
    return x > -margin && y > -margin && x < this.width + margin && y < this.height + margin;
  }

  lineOf(element) {
    return this.lines[element - this.grid.count];
  }

  centreOf(element) {
    return this.points[element] ?? GridPicture.between(this.lineOf(element), 0.5);
  }

  // Returns the bus near a point, or else the branch, or else null.
  elementAt(point, reach) {
    const nearest = (distances, limit) => {
      const index = distances.reduce((best, own, at) => (own < distances[best] ? at : best), 0);
      return distances[index] <= limit ? index : null;
    };
    const toBuses = this.points.map((own) => GridPicture.length([own, point]));
    const bus = nearest(toBuses, this.radius + reach);
    if (bus !== null) return bus;
    const branch = nearest(this.lines.map((line) => GridPicture.distance(line, point)), reach);
    return branch === null ? null : this.grid.count + branch;
  }

  draw(parent, { view, quantity, instant, marks, callouts }) {
    this.drawBranches(parent, view, marks);
    this.drawBuses(parent, view, quantity, instant);
    for (const kind of ["suspect", "fault"]) {
      for (const element of GridState.placed(marks[kind])) {
        const radius = element < this.grid.count ? this.radius : 2;
        this.tag(gridSymbols.at[kind](parent, this.centreOf(element), radius), kind, element);
      }
    }
    this.taken = []; // the boxes [left, top, right, bottom] that labels must keep clear of
    this.drawCallouts(parent, callouts);
    const names = gridSymbols.add(parent, "g", { "font-size": 10, fill: "#4a5565" });
    const worst = quantity === "voltage" ? -1 : this.grid.worst(quantity, view, instant).bus;
    const ends = (element) => this.grid.branches.ends[element - this.grid.count] ?? element;
    this.drawNames(names, [...callouts.flatMap(({ elements }) => elements.flatMap(ends)), worst]);
  }

  tag(symbol, kind, element) {
    symbol.setAttribute("data-mark", kind);
    symbol.setAttribute("data-at", this.grid.title(element));
  }

  drawBranches(parent, view, marks) {
    const { along, circle, path, segment, square } = gridSymbols;
    const { count, branches } = this.grid;
    for (const element of GridState.placed(marks.named)) {
      this.tag(along.named(parent, this.lineOf(element)), "named", element);
    }
    const strokes = { ac: "", dc: "", symbols: "", meters: "" };
    this.lines.forEach((ends, index) => {
      const kind = branches.kind[index];
      if (!marks.open.has(count + index)) strokes[kind === "dc" ? "dc" : "ac"] += segment(ends);
      if (this.radius < 4 || GridPicture.length(ends) < 2 * this.radius + 16) return;
      const middle = GridPicture.between(ends, 0.5);
      if (kind === "converter") strokes.symbols += square(middle, 3.5);
      for (const side of kind === "transformer" ? [-2, 2] : []) {
        const share = 0.5 + side / GridPicture.length(ends);
        strokes.symbols += circle(GridPicture.between(ends, share), 3);
      }
    });
    path(parent, strokes.ac, "#8d97a5", Math.min(0.3 * this.radius, 1.3));
    path(parent, strokes.dc, "#009e73", 2);
    path(parent, strokes.symbols, "#8d97a5", 1, { fill: "#fff" });
    for (const element of new Set([...marks.open.keys(), ...marks.misreported.keys()])) {
      const kind = GridState.strokeOf(marks, element);
      this.tag(along[kind](parent, this.lineOf(element)), kind, element);
    }
    for (const [element, end] of view?.meters ?? []) {
      if (element < count) continue;
      const ends = this.lineOf(element);
      const inset = Math.min((this.radius + 6) / GridPicture.length(ends), 0.4);
      const point = GridPicture.between(ends, { from: inset, to: 1 - inset }[end] ?? 0.5);
      if (this.isVisible(point)) strokes.meters += square(point, Math.min(this.radius / 4, 1.7));
    }
    path(parent, strokes.meters, "none", 0, { fill: gridSymbols.INK, "data-mark": "flow" });
  }

  drawBuses(parent, view, quantity, instant) {
    const { grid, radius } = this;
    const { at, NO_SUPPLY } = gridSymbols;
    const scale = grid.scales[quantity];
    const metered = new Set(view?.meters.map(([element]) => element));
    const values = this.points.map((_, bus) => grid.value(quantity, view, instant, bus));
    // Where buses overlap, the worst is on top.
    const weight = (bus) => Math.abs(values[bus] - (quantity === "voltage")) || 0;
    const visible = [...values.keys()].filter((bus) => this.isVisible(this.points[bus]));
    for (const bus of visible.sort((a, b) => weight(a) - weight(b))) {
      const point = this.points[bus];
      let [lack, fill] = ["", "#fff"];
      if (!grid.hasSupply(instant, bus)) [lack, fill] = ["dead", NO_SUPPLY];
      else if (Number.isNaN(values[bus])) lack = "unknown";
      else fill = GridState.blend(scale.ramp, scale.share(values[bus]));
      const shape = metered.has(bus) ? "metered" : "bus";
      this.tag(at[shape](parent, point, radius, fill), shape, bus);
      if (lack) this.tag(at[lack](parent, point, radius), lack, bus);
    }
    for (const bus of grid.unobservableAt(view, instant)) {
      this.tag(at.unobservable(parent, this.points[bus], radius), "unobservable", bus);
    }
  }

  static overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
  static around = ([x, y], r) => [x - r, y - r, x + r, y + r];

  fits([left, top, right, bottom]) {
    return left >= 0 && top >= 0 && right <= this.width && bottom <= this.height;
  }

  // Rings the place of each of { elements, heading, text, colour, isActive }, and labels it.
  drawCallouts(parent, callouts) {
    const { add, path, circle, segment, widthOf } = gridSymbols;
    const rings = callouts.map(({ elements }) =>
      elements.map((element) => {
        const half = element < this.grid.count ? 0 : GridPicture.length(this.lineOf(element)) / 2;
        // The ring holds a short branch with both its buses, and only the middle of a long one.
        const radius = half > 45 ? 18 : half + this.radius + (half ? 6 : 13);
        return { centre: this.centreOf(element), radius };
      }).filter(({ centre }) => this.isVisible(centre, 0)),
    );
    const ringBoxes = rings.flat().map(({ centre, radius }) => GridPicture.around(centre, radius));
    callouts.forEach(({ heading, text, colour, isActive }, index) => {
      if (!rings[index].length) return;
      const group = add(parent, "g", { "data-callout": isActive ? "active" : "other" });
      const stroke = isActive ? colour : "#6b7686";
      const dashes = { "stroke-dasharray": isActive ? "none" : "4 3" };
      for (const { centre, radius } of rings[index]) {
        path(group, circle(centre, radius), stroke, isActive ? 2 : 1.2, dashes);
      }
      const lines = [heading, ...GridPicture.wrap(text, Math.min(190, this.width / 2.2))];
      const width = Math.max(...lines.map((line, row) => widthOf(line, 11, row ? 400 : 700))) + 10;
      const [{ centre, radius }] = rings[index];
      const box = this.freeBox(centre, radius, [width, 13 * lines.length + 6], ringBoxes);
      this.taken.push(box);
      const [left, top, right, bottom] = box;
      const foot = centre.map((own, axis) => Math.min(Math.max(own, box[axis]), box[axis + 2]));
      const rim = Math.min(radius / GridPicture.length([centre, foot]), 1);
      path(group, segment([GridPicture.between([centre, foot], rim), foot]), stroke, 1.2);
      const frame = { x: left, y: top, width: right - left, height: bottom - top, rx: 4 };
      add(group, "rect", { ...frame, stroke, fill: "#fff", "fill-opacity": 0.92 });
      lines.forEach((line, row) => {
        const style = row ? {} : { "font-weight": 700, fill: stroke };
        add(group, "text", { x: left + 5, y: top + 13 * (row + 1), ...style }, line);
      });
    });
  }

  // Breaks a text into at most three lines.
  static wrap(text, width) {
    const lines = [];
    for (const word of text.match(/\S{1,30}/g) ?? []) {
      const longer = `${lines.at(-1)} ${word}`;
      if (lines.length && gridSymbols.widthOf(longer, 11) <= width) lines.splice(-1, 1, longer);
      else lines.push(word);
    }
    return lines.length > 3 ? [lines[0], lines[1], `${lines[2]} …`] : lines;
  }

  // Returns the box of this size that is near a ring and hides the least.
  freeBox(centre, radius, [width, height], ringBoxes) {
    const { overlap, around, between } = GridPicture;
    const stride = Math.ceil(this.points.length / 300);
    const obstacles = [
      ...this.points.filter((_, i) => i % stride === 0).map((p) => [around(p, 13), 90]),
      ...this.lines.filter((_, i) => i % stride === 0).map((e) => [around(between(e, 0.5), 4), 10]),
      ...ringBoxes.map((box) => [box, 2000]),
      ...this.taken.map((box) => [box, 4000]),
    ];
    let best = { cost: Infinity };
    const [across, down] = [14, 12];
    for (let column = 0; column <= across; column++) {
      for (let row = 0; row <= down; row++) {
        const left = 1 + ((this.width - width - 2) * column) / across;
        const top = 1 + ((this.height - height - 2) * row) / down;
        const box = [left, top, left + width, top + height];
        const gaps = centre.map((own, axis) => Math.max(box[axis] - own, own - box[axis + 2], 0));
        let cost = Math.abs(Math.hypot(...gaps) - radius - 10);
        for (const [other, price] of obstacles) if (overlap(box, other)) cost += price;
        if (cost < best.cost) best = { cost, box };
      }
    }
    return best.box;
  }

  // Names each bus beside which there is room, beginning with those of `first`.
  drawNames(parent, first) {
    const { overlap, around } = GridPicture;
    const visible = [...this.points.keys()].filter((bus) => this.isVisible(this.points[bus], 0));
    const isCrowded = visible.length > (this.width * this.height) / 700;
    const boxes = [...this.taken, ...visible.map((bus) => around(this.points[bus], this.radius))];
    const halo = { stroke: "#fff", "stroke-width": 2.5, "paint-order": "stroke" };
    for (const bus of new Set([...first.slice(0, 24), ...(isCrowded ? [] : visible)])) {
      if (bus < 0) continue;
      const name = this.grid.buses.name[bus];
      const [x, y] = this.points[bus];
      const [width, gap] = [gridSymbols.widthOf(name, 10), this.radius + 2];
      const corners = [
        [x - width / 2, y + gap],
        [x - width / 2, y - gap - 9],
        [x + gap, y - 4.5],
        [x - gap - width, y - 4.5],
      ];
      const box = corners
        .map(([left, top]) => [left, top, left + width, top + 9])
        .find((own) => this.fits(own) && !boxes.some((other) => overlap(own, other)));
      if (!box) continue;
      boxes.push([box[0] - 2, box[1], box[2] + 2, box[3]]);
      gridSymbols.add(parent, "text", { x: box[0], y: box[3] - 1, ...halo }, name);
    }
  }
}
