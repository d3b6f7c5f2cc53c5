// Reads `data.diagram` (diagram.py): the grid's state at an instant, and the colours that show it.
// An element is the index of a bus, or the number of buses plus the index of a branch.
class GridState {
  // Both ramps keep their order of lightness or hue for colour-blind readers.
  static ERROR_RAMP = ["#fdf6c3", "#fdc067", "#ee6f4c", "#a82f72", "#3b0f70"];
  static VOLTAGE_RAMP = ["#a63603", "#f5a04c", "#f7f7f7", "#74add1", "#1f4e9c"];
  static DEGREES = 180 / Math.PI;

  constructor(grid) {
    Object.assign(this, grid);
    this.count = grid.buses.name.length;
    this.kinds = new Map();
    this.values = { voltage: unpack(grid.voltage, grid.arrays) };
    for (const view of this.estimators) {
      const [magnitude, angle] = [view.magnitude, view.angle].map((index) =>
        index === null ? null : unpack(index, grid.arrays),
      );
      view.values = { magnitude, angle: angle?.map((radians) => radians * GridState.DEGREES) };
    }
    this.scales = {
      magnitude: this.errorScale("magnitude", "pu", 1),
      angle: this.errorScale("angle", "°", 180),
      voltage: this.voltageScale(),
    };
  }

  static number(value, digits = 2) {
    const size = Math.abs(value);
    if (size >= LARGEST_PACKED) return value > 0 ? ">1e+35" : "<-1e+35";
    const rounded = Number(value.toPrecision(digits));
    return size && (size < 1e-5 || size >= 1e6) ? rounded.toExponential() : String(rounded);
  }

  // The elements of a Map of marks, without -1, which stands for a place outside the diagram.
  static placed = (marked) => [...marked.keys()].filter((element) => element >= 0);

  static blend(ramp, share) {
    const position = Math.min(Math.max(share, 0), 1) * (ramp.length - 1);
    const below = Math.min(Math.floor(position), ramp.length - 2);
    const parts = [1, 3, 5].map((at) => {
      const [from, to] = [0, 1].map((next) => parseInt(ramp[below + next].substr(at, 2), 16));
      return Math.round(from + (to - from) * (position - below));
    });
    return `rgb(${parts.join(",")})`;
  }

  // One logarithmic scale for all estimators and instants, from the usual error to the largest.
  // The warm-up does not widen it, and neither do errors above `ceiling`.
  errorScale(quantity, unit, ceiling) {
    const first = Math.max(this.times.findIndex((time) => time >= data.warmup), 0) * this.count;
    const tables = this.estimators.map((view) => view.values[quantity]).filter(Boolean);
    if (!tables.length) return null;
    let [largest, usual] = [0, Infinity];
    for (const table of tables) {
      const sample = [];
      const stride = Math.ceil(table.length / 2000);
      for (let at = first; at < table.length; at++) {
        const size = Math.abs(table[at]);
        if (size > largest) largest = size;
        if (size > 0 && at % stride === 0) sample.push(size);
      }
      if (sample.length) usual = Math.min(usual, sample.sort((a, b) => a - b)[sample.length >> 1]);
    }
    const top = Math.ceil(Math.log10(Math.min(Math.max(largest, 1e-6), ceiling)));
    const bottom = Math.max(Math.min(Math.round(Math.log10(usual)), top - 2), top - 4);
    const ticks = Array.from({ length: top - bottom + 1 }, (_, step) => 10 ** (bottom + step));
    const labels = ticks.map((tick) => GridState.number(tick));
    labels[0] = `≤${labels[0]}`;
    if (largest > 10 ** top) labels.push(`≥${labels.pop()}`);
    const share = (value) => (Math.log10(Math.abs(value)) - bottom) / (top - bottom);
    return { unit, labels, share, ramp: GridState.ERROR_RAMP };
  }

  // It is symmetric about 1 pu. A short circuit or a bus without supply does not widen it.
  voltageScale() {
    let furthest = 0;
    for (const value of this.values.voltage) {
      if (value !== 0 && Math.abs(value - 1) > furthest) furthest = Math.abs(value - 1);
    }
    const reach = [0.01, 0.02, 0.05, 0.1, 0.15].find((limit) => limit >= furthest) ?? 0.2;
    const labels = [-1, 0, 1].map((side) => (1 + side * reach).toFixed(2));
    if (furthest > reach) [labels[0], labels[2]] = [`≤${labels[0]}`, `≥${labels[2]}`];
    const share = (value) => 0.5 + (value - 1) / (2 * reach);
    return { unit: "pu", labels, share, ramp: GridState.VOLTAGE_RAMP };
  }

  // `view` is one of `estimators`. The result is NaN if there is no such value.
  value(quantity, view, instant, bus) {
    const table = quantity === "voltage" ? this.values.voltage : view?.values[quantity];
    return table?.[instant * this.count + bus] ?? NaN;
  }

  hasSupply(instant, bus) {
    return this.recorded || this.value("voltage", null, instant, bus) !== 0;
  }

  // Returns the largest absolute error, its bus, and how many supplied buses have no estimate.
  worst(quantity, view, instant) {
    const found = { size: NaN, bus: -1, missing: 0 };
    for (let bus = 0; bus < this.count; bus++) {
      const size = Math.abs(this.value(quantity, view, instant, bus));
      if (Number.isNaN(size)) found.missing += this.hasSupply(instant, bus);
      else if (!(size <= found.size)) Object.assign(found, { size, bus });
    }
    return found;
  }

  // The lists of changes of each kind of mark.
  changes(view) {
    const { misreported = [], named = [], suspects = [], undetermined = [] } = view ?? {};
    const ofEstimator = { misreported, named, suspect: suspects, unobservable: undetermined };
    return { open: this.open, fault: this.faults, ...ofEstimator };
  }

  // Returns for each kind of mark a Map from its elements to the names of what is marked there.
  marksAt(view, instant) {
    const entries = Object.entries(this.changes(view)).map(([kind, changes]) => {
      const marked = new Map();
      for (const index of changes.findLast(([from]) => from <= instant)?.[1] ?? []) {
        const [element, name] = this.marks[index];
        marked.set(element, [...(marked.get(element) ?? []), name]);
      }
      return [kind, marked];
    });
    return Object.fromEntries(entries);
  }

  // Returns the buses that are unobservable to an estimator, always or at this instant.
  unobservableAt(view, instant) {
    const now = this.marksAt(view, instant).unobservable.keys();
    return new Set([...(view?.unobservable ?? []), ...now]);
  }

  // Returns the kind of stroke that shows a branch's status, or "" if it is simply closed.
  static strokeOf(marks, element) {
    const isOpen = marks.open.has(element);
    if (marks.misreported.has(element)) return isOpen ? "wronglyClosed" : "wronglyOpen";
    return isOpen ? "open" : "";
  }

  // Returns the kinds of symbol that occur for an estimator at any instant.
  kindsOf(view, quantity) {
    const key = `${quantity} ${view?.name}`;
    if (this.kinds.has(key)) return this.kinds.get(key);
    const kinds = new Set();
    const instants = Object.values(this.changes(view)).flatMap((all) => all.map(([from]) => from));
    for (const instant of new Set(instants)) {
      const marks = this.marksAt(view, instant);
      for (const element of [...marks.open.keys(), ...marks.misreported.keys()]) {
        kinds.add(GridState.strokeOf(marks, element));
      }
      for (const kind of ["fault", "named", "suspect", "unobservable"]) {
        if (GridState.placed(marks[kind]).length) kinds.add(kind);
      }
    }
    for (const [place] of view?.meters ?? []) kinds.add(place < this.count ? "metered" : "flow");
    if (view?.unobservable.length) kinds.add("unobservable");
    if (this.branches.kind.includes("dc")) kinds.add("dc");
    const { voltage } = this.values;
    if (!this.recorded && voltage.includes(0)) kinds.add("dead");
    const shown = quantity === "voltage" ? voltage : view?.values[quantity];
    const isUnknown = (value, at) => Number.isNaN(value) && voltage[at] !== 0;
    if (!shown?.length || shown.some(isUnknown)) kinds.add("unknown");
    return this.kinds.set(key, kinds).get(key);
  }

  title(element) {
    const isBus = element < this.count;
    return isBus
      ? `Bus ${this.buses.name[element]}`
      : `Branch ${this.branches.name[element - this.count]}`;
  }

  nearestInstant(time) {
    const after = this.times.findIndex((own) => own >= time);
    if (after <= 0) return after ? Math.max(this.times.length - 1, 0) : 0;
    return this.times[after] - time <= time - this.times[after - 1] ? after : after - 1;
  }
}
