// The symbols of the network diagram, and its legend. Each is SVG with all its styles as
// attributes. A symbol differs from the others in shape, and not only in colour.
const gridSymbols = (() => {
  const INK = "#1c2430";
  const FAULT = "#c4161c";
  const FINDING = "#0084d6"; // what the estimator says
  const FONT = "system-ui, sans-serif";
  const ROW = 16;
  const ruler = document.createElement("canvas").getContext("2d");

  function add(parent, tag, attributes = {}, text = "") {
    const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const name in attributes) element.setAttribute(name, attributes[name]);
    if (text) element.textContent = text.replace(/[\0-\x1f]/g, " "); // XML has no such characters
    return parent.appendChild(element);
  }

  function widthOf(text, size, weight = 400) {
    ruler.font = `${weight} ${size}px ${FONT}`;
    return ruler.measureText(text).width;
  }

  const pair = (x, y) => `${x.toFixed(1)},${y.toFixed(1)}`;
  const segment = ([a, b, bend]) =>
    `M${pair(...a)}${bend ? `Q${pair(...bend)} ` : "L"}${pair(...b)}`;
  const square = ([x, y], r) => `M${pair(x - r, y - r)}h${2 * r}v${2 * r}h${-2 * r}z`;
  const circle = ([x, y], r) =>
    `M${pair(x - r, y)}a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0z`;
  const path = (parent, d, stroke, width, more) =>
    add(parent, "path", { d, stroke, "stroke-width": width, fill: "none", ...more });

  // These are drawn along a branch, from one point to another.
  const along = {
    named: (parent, ends) =>
      path(parent, segment(ends), FINDING, 11, { opacity: 0.45, "stroke-linecap": "round" }),
    open: (parent, ends) => path(parent, segment(ends), INK, 1.2, { "stroke-dasharray": "2 4" }),
    wronglyClosed: (parent, ends) =>
      path(parent, segment(ends), FAULT, 3.5, { "stroke-dasharray": "6 3" }),
    wronglyOpen: (parent, ends) => path(parent, segment(ends), FAULT, 3.5),
    dc: (parent, ends) => path(parent, segment(ends), "#009e73", 2),
  };

  // These are drawn at a point. `r` is the radius of a bus.
  const at = {
    bus: (parent, point, r, fill = "#fff") => path(parent, circle(point, r), INK, r / 8, { fill }),
    metered: (parent, point, r, fill = "#fff") =>
      path(parent, square(point, r), INK, r / 5, { fill }),
    flow: (parent, point) => path(parent, square(point, 1.7), "none", 0, { fill: INK }),
    unknown: (parent, [x, y], r) => path(parent, segment([[x - r, y + r], [x + r, y - r]]), INK, 1),
    dead(parent, [x, y], r) {
      const arm = 0.65 * r;
      const strokes = [-arm, arm].map((dy) => segment([[x - arm, y + dy], [x + arm, y - dy]]));
      return path(parent, strokes.join(""), INK, r / 3);
    },
    unobservable: (parent, point, r) =>
      path(parent, circle(point, r + 3), INK, 1.2, { "stroke-dasharray": "1.5 2" }),
    suspect(parent, [x, y], r) {
      const reach = 1.5 * r + 5;
      const d = `M${pair(x - reach, y)}L${pair(x, y - reach)}L${pair(x + reach, y)}`;
      return path(parent, `${d}L${pair(x, y + reach)}z`, FINDING, 2.2);
    },
    fault(parent, [x, y], r) {
      const bolt = `M${pair(x + r + 6, y - r - 12)}l-8,10h4l-3,8l10,-11h-4.5l4.5,-7z`;
      return path(parent, bolt, "#fff", 1.5, { fill: FAULT, "paint-order": "stroke" });
    },
  };

  const NO_SUPPLY = "#aab2bd";
  const WORDS = {
    metered: "bus with meter",
    flow: "branch meter",
    dc: "DC line",
    open: "open",
    wronglyClosed: "open, but reported closed",
    wronglyOpen: "closed, but reported open",
    fault: "bad data",
    named: "named by the estimator",
    suspect: "estimator's suspect",
    unobservable: "unobservable",
    unknown: "no estimate",
    dead: "no supply",
  };

  function sample(parent, kind, [x, y]) {
    if (kind === "named") return along.named(parent, [[x - 3, y], [x + 4, y]]);
    if (kind in along) return along[kind](parent, [[x - 7, y], [x + 8, y]]);
    if (kind === "fault") return at.fault(parent, [x - 4, y + 3], 0);
    if (kind === "suspect") return at.suspect(parent, [x, y], 1);
    if (kind === "flow") path(parent, segment([[x - 8, y], [x + 8, y]]), "#8d97a5", 1.2);
    else if (kind === "dead") at.bus(parent, [x, y], 5, NO_SUPPLY);
    else if (kind !== "metered") at.bus(parent, [x, y], 4);
    return at[kind](parent, [x, y], 4.5);
  }

  // Returns each entry's place, beside and below the colour bar, and the legend's height.
  // `scale` has its `title`, and in `unknown` the words for a bus without a value.
  function layOutLegend(kinds, width, scale) {
    const barStart = widthOf(scale.title, 11, 600) + 30;
    const barWidth = Math.min(width - barStart - 22, 52 * Math.max(scale.labels.length - 1, 3));
    let [x, y] = [barStart + barWidth + 26, 9];
    const entries = Object.keys(WORDS).filter((kind) => kinds.has(kind)).map((kind) => {
      const words = kind === "unknown" ? scale.unknown : WORDS[kind];
      const needed = widthOf(words, 11) + 33;
      if (x + needed - 8 > width) [x, y] = [0, Math.max(y + ROW, 35)];
      x += needed;
      return { kind, words, x: x - needed, y };
    });
    return { scale, entries, barStart, barWidth, height: Math.max(y + ROW / 2, 27) };
  }

  function drawLegend(parent, { scale, entries, barStart, barWidth }) {
    add(parent, "text", { x: 0, y: 12, "font-weight": 600 }, scale.title);
    const gradient = add(parent, "linearGradient", { id: "diagram-ramp" });
    scale.ramp.forEach((colour, index) => {
      add(gradient, "stop", { offset: index / (scale.ramp.length - 1), "stop-color": colour });
    });
    const bar = { x: barStart, y: 3, width: barWidth, height: 9, fill: "url(#diagram-ramp)" };
    add(parent, "rect", { ...bar, stroke: "#c6cdd7" });
    scale.labels.forEach((label, index) => {
      const x = barStart + (barWidth * index) / (scale.labels.length - 1);
      add(parent, "text", { x, y: 23, "text-anchor": "middle", "font-size": 10 }, label);
    });
    for (const { kind, words, x, y } of entries) {
      sample(parent, kind, [x + 11, y]);
      add(parent, "text", { x: x + 26, y: y + 4, "data-entry": kind }, words);
    }
  }

  const shapes = { add, path, segment, circle, square, along, at };
  return { INK, FAULT, FONT, NO_SUPPLY, ...shapes, widthOf, layOutLegend, drawLegend };
})();
