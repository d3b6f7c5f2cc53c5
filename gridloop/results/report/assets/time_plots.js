// What all plots over time share: the zoom, the cursor, the warm-up and the marks of events.
const LOG_SCALE = { type: "log", dtick: 1, tickformat: "~f" };
const PANELS_TOP = 0.95; // the marks stand above it

const unpackedClocks = new WeakMap(); // by `data.arrays`, which a live view replaces
let zoomedRange = null;
let cursorTime = null;
let zoomResets = 0;

// A live view holds only the part of a long run from `data.start` on.
function shownRange() {
  const start = data.start ?? 0;
  const length = data.end - start || 1;
  return zoomedRange ?? [start - 0.01 * length, start + 1.01 * length];
}

const plotsOverTime = () => queuedPlots().filter((plot) => plot.cursor);

// Decodes a PackedLine of series.py. Its times may be positions in the first array.
function unpackLine([times, values]) {
  const text = data.arrays[times];
  if (text[0] !== "H") return { x: unpack(times), y: unpack(values) };
  if (!unpackedClocks.has(data.arrays)) unpackedClocks.set(data.arrays, unpack(0));
  const clock = unpackedClocks.get(data.arrays);
  const bytes = Uint8Array.from(atob(text.slice(1)), (char) => char.charCodeAt(0));
  const x = Float64Array.from(new Uint16Array(bytes.buffer), (position) => clock[position]);
  return { x, y: unpack(values) };
}

function lineTrace({ x, y }, name, style) {
  const uid = uidOf(name, style);
  const legendgroup = `line ${name}`; // Plotly fails on a group such as __proto__
  return { x, y, name: asText(name), legendgroup, uid, mode: "lines", ...style };
}

// Plotly remembers by this which lines the reader has switched off. It must suit a CSS class.
function uidOf(name, { yaxis = "y" }) {
  return [yaxis, ...Array.from(name, (char) => char.codePointAt(0).toString(36))].join("-");
}

// Horizontal lines, such as limits, as one trace.
function levelsTrace(levels, name, line) {
  const x = levels.flatMap(() => [0, data.end, NaN]);
  const y = levels.flatMap((level) => [level, level, NaN]);
  return lineTrace({ x, y }, name, { line: { width: 1, ...line }, hoverinfo: "skip" });
}

// `view` names what the vertical axes show. The reader's zoom on them lasts until it changes.
async function drawOverTime(plot, traces, layout, { bands = [], view = "" } = {}) {
  const range = shownRange();
  const marks = marksIn(range);
  const warmup = data.warmup > 0 ? [bandsShape([[0, data.warmup]], "rgba(90,100,120,0.10)")] : [];
  const uirevision = String(range);
  await draw(plot, [...traces, ...markTraces(marks, range)], {
    xaxis: axis("time (s)", { range: [...range], anchor: "free", zeroline: false, uirevision }),
    yaxis4: { domain: [PANELS_TOP, 1], visible: false, fixedrange: true, range: [-1, 1] },
    shapes: [...warmup, ...bands, ...markShapes(marks)],
    hovermode: "x unified",
    uirevision: `${zoomResets} ${view}`,
    ...layout,
  });
  if (!plot.cursor) {
    plot.cursor = plot.appendChild(document.createElement("div"));
    plot.cursor.className = "plot-cursor";
    plot.on("plotly_relayout", shareZoom);
    plot.on("plotly_afterplot", () => placeCursor(plot));
  }
  placeCursor(plot);
}

function shareZoom(change) {
  if (change["xaxis.autorange"]) page.emit("range", null);
  if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) {
    const [from, to] = shownRange();
    page.emit("range", [change["xaxis.range[0]"] ?? from, change["xaxis.range[1]"] ?? to]);
  }
}

// The cursor lies over the plot, so that moving it draws nothing again.
function placeCursor(plot) {
  const { xaxis, _size: area } = plot._fullLayout;
  const [from, to] = xaxis.range;
  plot.cursor.hidden = cursorTime === null || cursorTime < from || cursorTime > to;
  const left = area.l + (area.w * (cursorTime - from)) / (to - from);
  plot.cursor.style.cssText = `left: ${left}px; top: ${area.t}px; height: ${area.h}px`;
}

page.on("range", (range) => {
  zoomedRange = range;
  if (!range) zoomResets += 1;
  return plotQueue.add(plotsOverTime());
});

page.on("time", (time) => {
  cursorTime = time;
  plotsOverTime().forEach(placeCursor);
});
