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

  // What the reader has chosen. It outlasts new data, and null leaves the choice to the page.
  const chosen = { estimator: null, quantity: null, time: null, zoom: WHOLE };
  let grid, views, view, quantity, instant, marks, words, picture, legend;
  let isLive = false;
  let pointed = null; // the element whose numbers are shown
  let isDrawingDue = false;

  function readData() {
    grid = new GridState(data.diagram);
    const shown = Object.entries(GridWords.titles(grid)).filter(([key]) => grid.scales[key]);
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
      if (views.length) addElement(choices, "small");
      for (const { name } of views) {
        const button = addElement(choices, "button", "", name);
        button.style.setProperty("--colour", colourOf(name));
        button.onclick = () => choose({ estimator: name });
        addElement(button, "small");
      }
    }
    choose({});
  }

  function drawTicks() {
    ticks.replaceChildren();
    const [first, last] = [Number(slider.min), Number(slider.max)];
    const percent = (time) => 100 * Math.min(Math.max((time - first) / (last - first || 1), 0), 1);
    for (const { kind, spans, text } of data.happenings) {
      for (const [from, to] of spans.filter(([, end]) => end >= first)) {
        const tick = Object.assign(addElement(ticks, "div"), { className: kind, title: text });
        tick.style.left = `${percent(from)}%`;
        tick.style.width = `${percent(to) - percent(from)}%`;
        tick.onclick = () => page.emit("time", from);
      }
    }
  }

  function choose(changes) {
    Object.assign(chosen, changes);
    const wanted = views.length ? [chosen.quantity, "magnitude"] : [];
    quantity = wanted.find((key) => grid.scales[key]) ?? "voltage";
    view = views.find(({ name }) => name === chosen.estimator);
    view ??= views.find((own) => own.magnitude !== null) ?? views[0];
    instant = grid.nearestInstant(chosen.time ?? (isLive ? Infinity : grid.times[grid.opening]));
    marks = grid.marksAt(view, instant);
    words = new GridWords(grid, { views, view, quantity, instant, marks });
    legend = layOutLegend();
    showControls();
    draw();
  }

  function showControls() {
    menu.value = quantity;
    const time = grid.times[instant];
    slider.value = time ?? 0;
    clock.textContent = time === undefined ? "" : `${GridWords.seconds(time)} s`;
    slider.setAttribute("aria-valuetext", clock.textContent);
    const isThinned = grid.times.length < grid.steps;
    slider.title = isThinned ? `The diagram has ${grid.times.length} of ${grid.steps} steps` : "";
    const { errorKind } = words;
    if (views.length) choices.firstChild.textContent = `Worst bus (${GridWords.UNITS[errorKind]})`;
    choices.querySelectorAll("button").forEach((button, index) => {
      const { size, missing } = grid.worst(errorKind, views[index], instant);
      const figure = `${GridState.number(size)}${missing ? "*" : ""}`;
      button.lastChild.textContent = Number.isNaN(size) ? "–" : figure;
      button.title = words.verdictOn(views[index]);
      button.setAttribute("aria-pressed", views[index] === view);
    });
    verdict.textContent = view && time !== undefined ? words.verdictOn(view) : "";
    verdict.title = verdict.textContent;
  }

  function layOutLegend() {
    const scale = grid.scales[quantity];
    const title = `${GridWords.titles(grid)[quantity]} (${scale.unit})`;
    const lacksTruth = views.some((own) => own.without_truth[quantity]?.length);
    const noError = lacksTruth ? "no estimate or no truth" : "no estimate";
    const unknown = quantity === "voltage" ? "not recorded" : noError;
    const width = map.clientWidth;
    const layOut = (own) =>
      gridSymbols.layOutLegend(grid.kindsOf(own, quantity), width, { ...scale, title, unknown });
    // The grid keeps its size when another estimator is chosen.
    const layouts = (view ? views : [view]).map(layOut);
    const height = Math.max(...layouts.map((layout) => layout.height));
    return { ...layouts[Math.max(views.indexOf(view), 0)], height };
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
    const callouts = words.callouts();
    picture.draw(addShape(svg, "svg", area), { view, quantity, instant, marks, callouts });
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
    for (const line of words.numbersOf(element)) addElement(tip, "div", "", line);
    const [x, y] = picture.centreOf(element);
    const left = x + 16 + tip.offsetWidth > picture.width ? x - 16 - tip.offsetWidth : x + 16;
    const isBeside = left >= 0;
    tip.style.left = `${Math.max(Math.min(left, picture.width - tip.offsetWidth), 0)}px`;
    const top = Math.max(Math.min(y - 20, picture.height - tip.offsetHeight), 0);
    tip.style.top = `${isBeside ? top : Math.min(Math.max(y, 0), picture.height) + 16}px`;
  }

  function openPlots(element) {
    const all = data.signals.map(({ name }) => name);
    const namesAt = (places) =>
      places.flatMap((place) => all.filter((name) => name.startsWith(`${place}.`)));
    const branch = element - grid.count;
    let title = grid.title(element);
    let names = namesAt(grid.buses.places[element] ?? [grid.branches.place[branch]]);
    // A large grid's page has the plots of all buses, but of few branches.
    if (!names.length && branch >= 0) {
      title = `The buses of branch ${grid.branches.name[branch]}`;
      names = namesAt(grid.branches.ends[branch].flatMap((bus) => grid.buses.places[bus]));
    }
    page.emit("signals", { title, names });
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
    for (const [row, line] of lines.entries()) {
      gridSymbols.add(copy, "text", { y: height + 16 + 14 * row }, line);
    }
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
  // The first step goes towards the ringed place.
  zoomIn.onclick = () => {
    const ringed = chosen.zoom.factor === 1 ? words.callouts()[0]?.elements[0] : undefined;
    move(2, ringed === undefined ? middle() : picture.centreOf(ringed), middle());
  };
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
      if (element !== null) addElement(tip, "small", "", "Tap again for its plots.");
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
