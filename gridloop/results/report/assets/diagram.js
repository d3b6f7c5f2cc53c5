// The card of the network diagram: its controls, its texts, and its ties to the rest of the page.
// A page includes diagram_scripts.html, which has this file and those that it needs.
(() => {
  const card = document.getElementById("diagram");
  if (!card) return;
  const MOST_ZOOM = 200;
  const WHOLE = { factor: 1, x: 0, y: 0 };
  const [menu, choices, map, svg, tip, slider, ticks, clock, verdict] = [
    "select", ".choices", ".map", "svg", ".tip", "input", ".ticks", "output", ".verdict",
  ].map((selector) => card.querySelector(selector));
  const { number } = GridState;

  // What the reader has chosen. It outlasts new data, and null leaves the choice to the page.
  const chosen = { estimator: null, quantity: null, time: null, zoom: WHOLE };
  let grid, views, view, quantity, instant, marks, picture, legend;
  let isLive = false;
  let pointed = null; // the element whose numbers are shown
  let isDrawingDue = false;

  function add(parent, tag, text = "") {
    const element = parent.appendChild(document.createElement(tag));
    element.textContent = text;
    return element;
  }

  const seconds = (time) => number(time, 7);
  const withUnit = (text, kind) => `${text}${kind === "angle" ? "°" : " pu"}`;
  const errorWord = () => (grid.recorded ? "residual" : "error");
  const errorKind = () => (quantity === "voltage" ? "magnitude" : quantity);

  function titles() {
    return {
      magnitude: `Voltage ${errorWord()}`,
      angle: `Angle ${errorWord()}`,
      voltage: grid.recorded ? "Measured voltage" : "True voltage",
    };
  }

  function readData() {
    grid = new GridState(data.diagram);
    const shown = Object.entries(titles()).filter(([key]) => grid.scales[key]);
    // New options would close the menu in the hand of a live view's reader.
    if (menu.length !== shown.length) {
      menu.replaceChildren(...shown.map(([key, title]) => new Option(`${title} by bus`, key)));
    }
    Object.assign(slider, { min: grid.times[0] ?? 0, max: grid.times.at(-1) ?? 0 });
    drawTicks();
    listEstimators();
  }

  function listEstimators() {
    const rank = (own) => (data.estimators ?? []).findIndex(({ name }) => name === own.name);
    views = grid.estimators.filter(({ name }) => !page.hidden.has(name));
    views.sort((a, b) => rank(a) - rank(b));
    const names = JSON.stringify(views.map(({ name }) => name));
    if (choices.dataset.names !== names) {
      choices.dataset.names = names;
      choices.replaceChildren();
      if (views.length) add(choices, "small", "Worst bus:");
      for (const { name } of views) {
        const button = add(choices, "button", name);
        button.style.setProperty("--colour", colourOf(name));
        button.onclick = () => choose({ estimator: name });
        add(button, "small");
      }
    }
    choose({});
  }

  function drawTicks() {
    ticks.replaceChildren();
    const [first, last] = [Number(slider.min), Number(slider.max)];
    const percent = (time) => 100 * Math.min(Math.max((time - first) / (last - first || 1), 0), 1);
    for (const { kind, spans, text } of data.happenings) {
      for (const [from, to] of spans) {
        const tick = Object.assign(add(ticks, "div"), { className: kind, title: text });
        tick.style.left = `${percent(from)}%`;
        tick.style.width = `${percent(to) - percent(from)}%`;
        tick.onclick = () => page.emit("time", from);
      }
    }
  }

  function choose(changes) {
    Object.assign(chosen, changes);
    quantity = [chosen.quantity, "magnitude", "voltage"].find((key) => grid.scales[key]);
    view = views.find(({ name }) => name === chosen.estimator);
    view ??= views.find((own) => own.magnitude !== null) ?? views[0];
    instant = grid.nearestInstant(chosen.time ?? (isLive ? Infinity : grid.times[grid.opening]));
    marks = grid.marksAt(view, instant);
    legend = layOutLegend();
    showControls();
    draw();
  }

  function showControls() {
    menu.value = quantity;
    const time = grid.times[instant];
    slider.value = time ?? 0;
    clock.textContent = time === undefined ? "" : `${seconds(time)} s`;
    slider.setAttribute("aria-valuetext", clock.textContent);
    const isThinned = grid.times.length < grid.steps;
    slider.title = isThinned ? `The diagram has ${grid.times.length} of ${grid.steps} steps` : "";
    choices.querySelectorAll("button").forEach((button, index) => {
      const { size, missing } = grid.worst(errorKind(), views[index], instant);
      const figure = `${withUnit(number(size), errorKind())}${missing ? "*" : ""}`;
      button.lastChild.textContent = Number.isNaN(size) ? "–" : figure;
      button.title = verdictOn(views[index]);
      button.setAttribute("aria-pressed", views[index] === view);
    });
    verdict.textContent = view && time !== undefined ? verdictOn(view) : "";
  }

  // Says in a sentence how an estimator does at this instant.
  function verdictOn(own) {
    const { named, suspect } = grid.marksAt(own, instant);
    const some = (marked) => {
      const names = [...marked.values()].flat();
      return `${names.slice(0, 2).join(", ")}${names.length > 2 ? " and more" : ""}`;
    };
    const status = own.status[instant];
    if (!status) return `${own.name} has made no step yet.`;
    const parts = [];
    if (named.size) parts.push(`names branch ${some(named)}`);
    if (suspect.size) parts.push(`suspects ${some(suspect)}`);
    if (!parts.length) parts.push(own.alarm[instant] ? "raises an alarm" : "raises no alarm");
    if (status !== "ok") parts.push(`has the status '${status}'`);
    const { size, bus, missing } = grid.worst(errorKind(), own, instant);
    const noun = errorKind() === "angle" ? "angle" : "voltage";
    if (bus < 0) return `${own.name} ${parts.join(", ")}, and gives no ${noun}.`;
    if (missing) parts.push(`leaves out ${missing} ${missing > 1 ? "buses" : "bus"}`);
    const worst = `${withUnit(number(size), errorKind())} at bus ${grid.buses.name[bus]}`;
    return `${own.name} ${parts.join(", ")}. Its largest ${errorWord()} is ${worst}.`;
  }

  // The legend has the marks that occur for this estimator, at any instant.
  function layOutLegend() {
    const kindsOf = (own) => {
      const changes = Object.entries(grid.changes(own));
      const kinds = new Set(changes.filter(([, all]) => all.length).map(([kind]) => kind));
      for (const [element] of own?.meters ?? []) kinds.add(element < grid.count ? "metered" : "flow");
      if (own?.unobservable.length) kinds.add("unobservable");
      if (grid.branches.kind.includes("dc")) kinds.add("dc");
      const { voltage } = grid.values;
      if (!grid.recorded && voltage.includes(0)) kinds.add("dead");
      const shown = quantity === "voltage" ? voltage : own?.values[quantity];
      const isUnknown = (value, at) => Number.isNaN(value) && voltage[at] !== 0;
      if (!shown?.length || shown.some(isUnknown)) kinds.add("unknown");
      return kinds;
    };
    const scale = grid.scales[quantity];
    const title = `${titles()[quantity]} (${scale.unit})`;
    const unknown = quantity === "voltage" ? "not recorded" : "no estimate";
    const layOut = (own) =>
      gridSymbols.layOutLegend(kindsOf(own), map.clientWidth, { ...scale, title, unknown });
    // The grid keeps its size when another estimator is chosen.
    const layouts = (view ? views : [view]).map(layOut);
    const height = Math.max(...layouts.map((layout) => layout.height));
    return { ...layouts[Math.max(views.indexOf(view), 0)], height };
  }

  // The happenings that are ringed: those that last, the latest, and then the nearest in time.
  function callouts() {
    const time = grid.times[instant];
    const all = data.happenings.flatMap(({ kind, spans, text }, index) => {
      const elements = grid.happenings[index];
      if (!elements.length) return [];
      const [start, end] = [spans[0][0], spans.at(-1)[1]];
      const isStep = start === end && ["event", "plant"].includes(kind);
      const faulty = kind === "fault" && elements.filter((element) => marks.fault.has(element));
      const lasts = isStep ? time > start : spans.some(([from, to]) => from <= time && time <= to);
      const isActive = lasts && (!faulty || faulty.length > 0);
      if (!isActive && elements.length > GridPicture.MOST_RINGS && faulty) return [];
      const period = `${seconds(start)}${end > start ? ` to ${seconds(end)}` : ""} s`;
      const place = elements.length === 1 ? `, ${grid.title(elements[0]).replace("B", "b")}` : "";
      const isMain = index === grid.main && instant === grid.opening;
      return {
        elements: isActive && faulty ? faulty : elements,
        heading: `${period}${kind === "fault" ? place : ""}`,
        text,
        colour: kind === "fault" ? gridSymbols.FAULT : gridSymbols.INK,
        isActive,
        distance: isMain ? -1 : isActive && !isStep ? 0 : Math.abs(time - start),
      };
    });
    all.sort((a, b) => b.isActive - a.isActive || a.distance - b.distance);
    const most = all.length > GridPicture.MOST_CALLOUTS ? 2 : GridPicture.MOST_CALLOUTS;
    return all.slice(0, most);
  }

  function draw() {
    const { add: addShape, FONT, INK } = gridSymbols;
    const [width, height] = [map.clientWidth, map.clientHeight];
    if (!width) return;
    const style = { "font-family": FONT, "font-size": 11, fill: INK };
    svg.replaceChildren();
    for (const entry of Object.entries({ width, height, ...style })) svg.setAttribute(...entry);
    const area = { width, height: height - legend.height - 2 };
    picture = new GridPicture(grid, area.width, area.height, chosen.zoom);
    picture.draw(addShape(svg, "svg", area), {
      view, quantity, instant, marks, callouts: callouts(),
    });
    const below = addShape(svg, "g", { transform: `translate(0,${height - legend.height})` });
    gridSymbols.drawLegend(below, legend);
    showNumbers(pointed);
  }

  function showNumbers(element) {
    pointed = element;
    tip.hidden = element === null;
    svg.style.cursor = tip.hidden ? (chosen.zoom.factor > 1 ? "grab" : "") : "pointer";
    if (tip.hidden) return;
    tip.replaceChildren();
    for (const line of numbersOf(element)) add(tip, "div", line);
    const [x, y] = picture.centreOf(element);
    const left = x + 16 + tip.offsetWidth > picture.width ? x - 16 - tip.offsetWidth : x + 16;
    const isBeside = left >= 0;
    tip.style.left = `${Math.max(Math.min(left, picture.width - tip.offsetWidth), 0)}px`;
    const top = Math.max(Math.min(y - 20, picture.height - tip.offsetHeight), 0);
    tip.style.top = `${isBeside ? top : Math.min(Math.max(y, 0), picture.height) + 16}px`;
  }

  function* numbersOf(element) {
    if (element < grid.count) {
      const { kv, dc, devices } = grid.buses;
      const level = [kv[element] && `${number(kv[element], 4)} kV`, dc[element] && "DC"];
      const facts = [level.filter(Boolean).join(" "), devices[element]];
      yield [grid.title(element), ...facts].filter(Boolean).join(", ");
      const voltage = grid.value("voltage", null, instant, element);
      if (!grid.hasSupply(instant, element)) yield "No supply";
      else if (!Number.isNaN(voltage)) yield `${titles().voltage}: ${voltage.toFixed(4)} pu`;
      for (const own of grid.hasSupply(instant, element) ? views : []) {
        const errors = ["magnitude", "angle"].flatMap((kind) => {
          const error = grid.value(kind, own, instant, element);
          return Number.isNaN(error) ? [] : withUnit(number(error, 3), kind);
        });
        const text = errors.length ? `${errorWord()} ${errors.join(", ")}` : "no estimate";
        yield `${own.name}: ${text}${own.unobservable.includes(element) ? " (unobservable)" : ""}`;
      }
    } else {
      const kind = grid.branches.kind[element - grid.count].replace("dc", "DC line");
      yield `${grid.title(element)}, ${kind}`;
      const [truth, told] = marks.open.has(element) ? ["Open", "closed"] : ["Closed", "open"];
      yield marks.misreported.has(element) ? `${truth}, but reported as ${told}` : truth;
      if (marks.named.has(element)) yield `Named by ${view.name}`;
    }
    const meters = view?.meters.filter(([own]) => own === element) ?? [];
    if (meters.length) yield `Meters: ${meters.map(([, , names]) => names).join("; ")}`;
    if (marks.fault.has(element)) yield `Injected fault: ${marks.fault.get(element).join(", ")}`;
    if (marks.suspect.has(element)) {
      yield `Suspected by ${view.name}: ${marks.suspect.get(element).join(", ")}`;
    }
  }

  function openPlots(element) {
    const places = grid.buses.places[element] ?? [grid.branches.place[element - grid.count]];
    const all = data.signals.map(({ name }) => name);
    const names = places.flatMap((place) => all.filter((name) => name.startsWith(`${place}.`)));
    page.emit("signals", { title: grid.title(element), names });
  }

  function move(factor, from, to) {
    const { zoom } = chosen;
    const next = Math.min(Math.max(zoom.factor * factor, 1), MOST_ZOOM);
    const [x, y] = [zoom.x, zoom.y].map((offset, axis) => {
      const size = axis ? picture.height : picture.width;
      const moved = to[axis] - ((from[axis] - offset) * next) / zoom.factor;
      return Math.min(Math.max(moved, size * (1 - next)), 0);
    });
    chosen.zoom = { factor: next, x, y };
    pointed = null;
    if (isDrawingDue) return;
    isDrawingDue = true;
    requestAnimationFrame(() => {
      isDrawingDue = false;
      draw();
    });
  }

  // The saved picture gets the words that the card has around it.
  function save() {
    const copy = svg.cloneNode(true);
    const [width, height] = [map.clientWidth, map.clientHeight];
    const lines = GridPicture.wrap(`At ${clock.textContent}: ${verdict.textContent}`, width);
    const whole = { x: -8, y: -8, width: width + 16, height: height + 14 * lines.length + 22 };
    copy.prepend(gridSymbols.add(copy, "rect", { ...whole, fill: "#fff" }));
    lines.forEach((line, row) => gridSymbols.add(copy, "text", { y: height + 16 + 14 * row }, line));
    copy.removeAttribute("style");
    copy.setAttribute("viewBox", Object.values(whole).join(" "));
    for (const size of ["width", "height"]) copy.setAttribute(size, whole[size]);
    saveSvg("diagram", copy);
  }

  let isOwnTime = false;
  function goTo(index) {
    if (!grid.times.length) return;
    const time = grid.times[Math.min(Math.max(index, 0), grid.times.length - 1)];
    isOwnTime = true;
    page.emit("time", time);
    isOwnTime = false;
  }

  // An event acts after the frame of its own instant, so the next one is that which shows it.
  function follow(time) {
    const isEvent = data.happenings.some((one) => one.kind === "event" && one.spans[0][0] === time);
    const shown = (isEvent && !isOwnTime && grid.times.find((own) => own > time)) || time;
    choose({ time: isLive && shown >= grid.times.at(-1) ? null : shown });
  }

  slider.oninput = () => goTo(grid.nearestInstant(Number(slider.value)));
  slider.onkeydown = (event) => {
    const steps = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    const leap = { PageDown: -10, PageUp: 10 }[event.key];
    if (!steps && !leap) return;
    event.preventDefault();
    goTo(instant + (steps ?? leap));
  };
  menu.onchange = () => choose({ quantity: menu.value });
  const [zoomIn, zoomOut, fit, saveButton] = card.querySelectorAll(".zoom button");
  const middle = () => [picture.width / 2, picture.height / 2];
  zoomIn.onclick = () => move(2, middle(), middle());
  zoomOut.onclick = () => move(0.5, middle(), middle());
  fit.onclick = () => choose({ zoom: WHOLE });
  saveButton.onclick = save;
  const elementAt = (point, reach) =>
    point && picture.isVisible(point, 0) ? picture.elementAt(point, reach) : null;
  followGestures(svg, {
    move,
    hover: (point) => showNumbers(elementAt(point, 4)),
    // A finger cannot hover, so its first tap shows the numbers and its second the plots.
    tap(point, isTouch) {
      const element = elementAt(point, isTouch ? 12 : 4);
      if (element !== null && (!isTouch || element === pointed)) return openPlots(element);
      showNumbers(element);
      if (element !== null) add(tip, "small", "Tap again for its plots.");
    },
  });

  page.on("time", follow);
  page.on("hidden", listEstimators);
  page.on("data", () => {
    isLive = true;
    if (data.diagram) readData();
  });
  readData();
  new ResizeObserver(() => {
    const drawn = ["width", "height"].map((size) => Number(svg.getAttribute(size)));
    if (drawn[0] !== map.clientWidth || drawn[1] !== map.clientHeight) choose({});
  }).observe(map);
})();
