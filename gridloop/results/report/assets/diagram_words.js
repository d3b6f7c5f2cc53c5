// The texts of the network diagram, for one estimator (`view`) at one instant.
class GridWords {
  static UNITS = { magnitude: "pu", angle: "°" };
  static MOST_CALLOUTS = 4;
  static MOST_RINGS = 4; // of one happening

  static seconds = (time) => GridState.number(time, 7);
  static errorWord = (grid) => (grid.recorded ? "residual" : "error");

  static titles(grid) {
    return {
      magnitude: `Voltage ${GridWords.errorWord(grid)}`,
      angle: `Angle ${GridWords.errorWord(grid)}`,
      voltage: grid.recorded ? "Measured voltage" : "True voltage",
    };
  }

  static amount(value, kind, digits) {
    return `${GridState.number(value, digits)}${kind === "angle" ? "°" : " pu"}`;
  }

  constructor(grid, { views, view, quantity, instant, marks }) {
    Object.assign(this, { grid, views, view, instant, marks });
    this.errorKind = quantity === "voltage" ? "magnitude" : quantity;
  }

  // Says how an estimator does at this instant.
  verdictOn(view) {
    const { grid, instant, errorKind } = this;
    const status = view.status[instant];
    if (!status) return `${view.name} has made no step yet.`;
    const { named, suspect } = grid.marksAt(view, instant);
    const some = (marked) => {
      const names = [...marked.values()].flat();
      return `${names.slice(0, 2).join(", ")}${names.length > 2 ? " and more" : ""}`;
    };
    const parts = [];
    if (named.size) parts.push(`names branch ${some(named)}`);
    if (suspect.size) parts.push(`suspects ${some(suspect)}`);
    if (!parts.length) {
      parts.push(view.alarm[instant] ? "raises an alarm but names no place" : "raises no alarm");
    }
    if (status !== "ok") parts.push(`has the status '${status}'`);
    const { size, bus, missing } = grid.worst(errorKind, view, instant);
    const noun = errorKind === "angle" ? "angle" : "voltage";
    const isUnscored = (own) =>
      grid.hasSupply(instant, own) && Number.isNaN(grid.value(errorKind, view, instant, own));
    const unscored = view.without_truth[errorKind].filter(isUnscored).length;
    const buses = (count) => `${count} ${count > 1 ? "buses" : "bus"}`;
    if (bus < 0) {
      const lack = unscored ? `has no recorded ${noun} to compare with` : `gives no ${noun}`;
      return `${view.name} ${parts.join(", ")}, and ${lack}.`;
    }
    if (missing > unscored) parts.push(`leaves out ${buses(missing - unscored)} (*)`);
    if (unscored) parts.push(`is not scored at ${buses(unscored)} (*)`);
    const worst = `${GridWords.amount(size, errorKind)} at bus ${grid.buses.name[bus]}`;
    return `${view.name} ${parts.join(", ")}. Largest ${GridWords.errorWord(grid)}: ${worst}.`;
  }

  // Returns the happenings to ring and label: those in force first, then the nearest in time.
  callouts() {
    const { grid, instant } = this;
    const time = grid.times[instant];
    const all = data.happenings.flatMap(({ kind, spans, text }, index) => {
      const places = grid.happenings[index];
      const touched = this.touchedBy(index);
      const isActive = touched.length > 0;
      if (!places.length || (!isActive && places.length > GridWords.MOST_RINGS)) return [];
      const elements = isActive ? touched : places;
      const [start, end] = [spans[0][0], spans.at(-1)[1]];
      const period = [...new Set([start, end])].map(GridWords.seconds).join(" to ");
      const place = `, ${grid.title(elements[0]).replace("B", "b")}`;
      const isMain = index === grid.main && instant === grid.opening;
      const isScattered = kind === "fault" && isActive && touched.length < places.length;
      const now = isScattered && touched.flatMap((element) => this.marks.fault.get(element));
      return {
        elements: elements.slice(0, elements.length > GridWords.MOST_RINGS ? 1 : undefined),
        heading: `${period} s${kind === "fault" && places.length === 1 ? place : ""}`,
        text: now ? `Injected now: ${now[0]}${now.length > 1 ? " and more" : ""}` : text,
        colour: kind === "fault" ? gridSymbols.FAULT : gridSymbols.INK,
        isActive,
        distance: isMain ? -1 : isActive && end > start ? 0 : Math.abs(time - start),
      };
    });
    all.sort((a, b) => b.isActive - a.isActive || a.distance - b.distance);
    return all.slice(0, all.length > GridWords.MOST_CALLOUTS ? 2 : undefined);
  }

  // Returns the elements at which a happening is in force. An event is so until the next one there.
  touchedBy(index) {
    const { grid, instant, marks } = this;
    const time = grid.times[instant];
    const { kind, spans } = data.happenings[index];
    const places = grid.happenings[index];
    const lasts = spans.some(([from, to]) => from <= time && time <= to);
    if (kind === "fault") return places.filter((element) => lasts && marks.fault.has(element));
    if (kind === "outage") return places.filter((bus) => lasts && !grid.hasSupply(instant, bus));
    const [[start, end]] = spans;
    if (time <= start || (end > start && !lasts)) return [];
    const isLater = (other) => other.kind === kind && other.spans[0][0] > start;
    const renewed = data.happenings.flatMap((other, at) =>
      isLater(other) && other.spans[0][0] < time ? grid.happenings[at] : [],
    );
    return places.filter((element) => !renewed.includes(element));
  }

  // Yields the lines about an element, the first of which is its title.
  *numbersOf(element) {
    const { view, marks } = this;
    yield* element < this.grid.count ? this.numbersOfBus(element) : this.stateOfBranch(element);
    const meters = view?.meters.filter(([own]) => own === element) ?? [];
    if (meters.length) yield `Meters: ${meters.map(([, , names]) => names).join("; ")}`;
    if (marks.fault.has(element)) yield `Injected fault: ${marks.fault.get(element).join(", ")}`;
    if (marks.suspect.has(element)) {
      yield `Suspected by ${view.name}: ${marks.suspect.get(element).join(", ")}`;
    }
  }

  *numbersOfBus(bus) {
    const { grid, instant } = this;
    const { kv, dc, devices } = grid.buses;
    const level = [kv[bus] && `${GridState.number(kv[bus], 4)} kV`, dc[bus] && "DC"];
    const facts = [grid.title(bus), level.filter(Boolean).join(" "), devices[bus]];
    yield facts.filter(Boolean).join(", ");
    if (!grid.hasSupply(instant, bus)) return yield "No supply";
    const voltage = grid.value("voltage", null, instant, bus);
    if (voltage >= 0) yield `${GridWords.titles(grid).voltage}: ${voltage.toFixed(4)} pu`;
    for (const view of this.views) {
      const errors = ["magnitude", "angle"].flatMap((kind) => {
        const error = grid.value(kind, view, instant, bus);
        return Number.isNaN(error) ? [] : GridWords.amount(error, kind, 3);
      });
      const text = errors.length ? `${GridWords.errorWord(grid)} ${errors.join(", ")}` : "";
      const isUnobservable = grid.unobservableAt(view, instant).has(bus);
      const remark = isUnobservable ? " (unobservable)" : "";
      const lack = view.without_truth.magnitude.includes(bus) ? "no truth recorded" : "no estimate";
      yield `${view.name}: ${text || lack}${remark}`;
    }
  }

  *stateOfBranch(element) {
    const { grid, marks } = this;
    const kind = grid.branches.kind[element - grid.count].replace("dc", "DC line");
    yield `${grid.title(element)}, ${kind}`;
    const [truth, told] = marks.open.has(element) ? ["Open", "closed"] : ["Closed", "open"];
    yield marks.misreported.has(element) ? `${truth}, but reported as ${told}` : truth;
    if (marks.named.has(element)) yield `Named by ${this.view.name}`;
  }
}
