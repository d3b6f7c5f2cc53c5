// Saves a drawn plot as SVG, and its data as CSV.
//
// A trace's `meta` may say `isData: false`, or `marks: NAME` if only its times mean something.
const SAVED_SIZE = { width: 760, height: 480 };

// Undoes asText.
function fromText(text) {
  if (typeof text !== "string") return text;
  return text.replace(/&lt;/g, "<").replace(/&gt;/g, ">").replace(/&amp;/g, "&");
}

async function savePlotAsSvg(plot, title) {
  const heading = { text: asText(title), x: 0.01, y: 0.975, yanchor: "top", font: { size: 15 } };
  const layout = { ...plot.layout, title: heading, margin: { ...plot.layout.margin, t: 84 } };
  const width = Math.max(SAVED_SIZE.width, plot.clientWidth);
  const height = Math.max(SAVED_SIZE.height, plot.clientHeight);
  const options = { format: "svg", imageDataOnly: true, width, height };
  saveSvg(title, await Plotly.toImage({ data: plot.data, layout }, options));
}

// There is one row for each point, since the lines of a plot need not share their x values.
function savePlotAsCsv(plot, title) {
  const titleOf = (name) => fromText(plot.layout[name]?.title?.text ?? "");
  const traces = plot.data.filter((trace) => trace.meta?.isData !== false);
  const hasBars = traces.some((trace) => trace.error_y?.array);
  const rows = [["series", "quantity", titleOf("xaxis") || "x", "value"]];
  if (hasBars) rows[0].push("low", "high");
  for (const trace of traces) {
    const quantity = trace.meta?.marks ?? titleOf((trace.yaxis ?? "y").replace("y", "yaxis"));
    // The further digits of a float32 would only be noise.
    const rounded = (y) => (trace.y instanceof Float32Array ? Number(y.toPrecision(7)) : y);
    trace.x.forEach((x, index) => {
      if (Number.isNaN(x)) return;
      let y = trace.meta?.marks ? 1 : rounded(trace.y[index]);
      if (trace.y instanceof Float32Array && Math.abs(y) >= LARGEST_PACKED) y *= Infinity;
      const row = [trace.name ?? "", quantity, x, y].map(fromText);
      rows.push(hasBars ? [...row, ...barEnds(trace.error_y, index, y)] : row);
    });
  }
  saveCsv(plot.thinned ? `${title} thinned` : title, rows);
}

// A point whose bar has no length has no interval.
function barEnds(bars, index, y) {
  const above = bars?.array?.[index];
  const below = (bars?.arrayminus ?? bars?.array)?.[index];
  return y !== null && (above || below) ? [y - below, y + above] : [null, null];
}
