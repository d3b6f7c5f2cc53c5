// Marks `data.happenings` in a plot over time: as lines and bands, and as symbols with their text.
const MARK_LOOKS = {
  event: { symbol: "diamond", color: BLACK, band: "rgba(28,36,48,0.10)" },
  plant: { symbol: "diamond-open", color: BLACK, band: "rgba(28,36,48,0.10)" },
  outage: { symbol: "square", color: "#8a5a00", band: "rgba(138,90,0,0.12)" },
  fault: { symbol: "circle", color: RED }, // its bands are only in the plots of its signals
};
const MOST_MARK_LINES = 12;
const MARK_PLACES = 24; // across a plot; marks that fall on one place become one
const MARK_TEXTS_SHOWN = 3;

// Returns each span of a happening that lies in the range, by the happening's kind.
function marksIn([from, to]) {
  const byKind = new Map();
  for (const { kind, spans, text } of data.happenings) {
    for (const [start, end] of spans.filter((span) => span[1] >= from && span[0] <= to)) {
      if (!byKind.has(kind)) byKind.set(kind, []);
      byKind.get(kind).push({ start, end, text });
    }
  }
  return byKind;
}

// All bands are one path, since thousands of shapes are slow.
function bandsShape(spans, fillcolor) {
  const path = spans.map(([from, to]) => `M${from},0L${to},0L${to},1L${from},1Z`).join("");
  return { type: "path", path, yref: "paper", fillcolor, line: { width: 0 }, layer: "below" };
}

// Many marks get no lines, which would hide the curves. Zooming in brings them back.
function markShapes(byKind) {
  const shapes = [];
  for (const [kind, marks] of byKind) {
    const { color, band } = MARK_LOOKS[kind];
    if (!band) continue;
    const lasting = marks.filter(({ start, end }) => end > start);
    if (lasting.length) shapes.push(bandsShape(lasting.map((m) => [m.start, m.end]), band));
    const starts = [...new Set(marks.map(({ start }) => start))];
    if (starts.length > MOST_MARK_LINES) continue;
    const path = starts.map((start) => `M${start},0L${start},1`).join("");
    const line = { width: 1, dash: "dot", color };
    shapes.push({ type: "path", path, yref: "paper", line, opacity: 0.7, layer: "below" });
  }
  return shapes;
}

// The symbols stand in a strip (y4) above the panels.
function markTraces(byKind, [from, to]) {
  return [...byKind].map(([kind, marks]) => {
    const places = new Map();
    for (const mark of marks.sort((a, b) => a.start - b.start)) {
      const place = Math.floor((MARK_PLACES * Math.max(mark.start - from, 0)) / (to - from));
      if (!places.has(place)) places.set(place, []);
      places.get(place).push(mark);
    }
    const groups = [...places.values()];
    const { symbol, color } = MARK_LOOKS[kind];
    return {
      x: groups.map(([first]) => Math.max(first.start, from)),
      y: groups.map(() => 0),
      text: groups.map(markText),
      yaxis: "y4",
      mode: "markers",
      name: kind,
      showlegend: false,
      cliponaxis: false,
      hovertemplate: "%{text}<extra></extra>",
      marker: { symbol, color, size: kind === "fault" ? 5 : 8 },
      meta: { isData: false },
    };
  });
}

function markText(marks) {
  const instant = (time) => Number(time.toPrecision(6));
  const lines = marks.slice(0, MARK_TEXTS_SHOWN).flatMap(({ start, end, text }) => {
    const when = end > start ? `${instant(start)} to ${instant(end)}` : instant(start);
    return `${when} s: ${text}`.match(/\S.{0,37}(?=\s|$)|\S{1,38}/g);
  });
  if (marks.length > MARK_TEXTS_SHOWN) lines.push(`and ${marks.length - MARK_TEXTS_SHOWN} more`);
  return lines.map(asText).join("<br>");
}
