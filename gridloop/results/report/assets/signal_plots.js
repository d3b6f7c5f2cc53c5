// Draws the plot of one signal, which is a SignalPlot of signal_plots.py.
const MOST_POINTS_AS_MARKERS = 700;
const SENSOR_SYMBOLS = ["circle", "x", "square-open", "cross"];
const SENSOR_LINES = ["solid", "dot", "dash", "dashdot"];

// The plot has three panels: the values (y), the errors (y2) and the alarms (y3).
// `angles` is { degrees, reference }, where the reference is another signal or undefined.
function drawSignal(plot, signal, angles) {
  const reference = signal.angle && angles.reference !== signal ? angles.reference : undefined;
  const isInDegrees = signal.angle && angles.degrees;
  let lines = unpackSignal(signal);
  if (reference) lines = againstReference(lines, unpackSignal(reference));
  if (isInDegrees) lines = inDegrees(lines);

  const traces = [...measuredTraces(lines.measured), ...lines.estimates.flatMap(estimateTraces)];
  if (lines.truth) {
    const look = { line: { width: 1.2, color: BLACK }, legendrank: 1 };
    traces.push(lineTrace(lines.truth, "truth", look));
  }
  // An objective holds for the angle itself, and not for its difference from another.
  for (const { name, levels } of reference ? [] : (signal.objectives ?? [])) {
    const scaled = levels.map((level) => (isInDegrees ? level * DEGREES : level));
    traces.push(levelsTrace(scaled, `objective: ${name}`, { dash: "dashdot", color: "#555" }));
  }

  const unit = isInDegrees ? "degrees" : signal.unit;
  const error = signal.truth ? "error" : "residual";
  const hasErrors = traces.some((trace) => trace.yaxis === "y2" && !trace.y.every(Number.isNaN));
  const layout = {
    yaxis: axis(reference ? `degrees from ${placeOfAngle(reference)}` : unit || "value", {
      domain: [hasErrors ? 0.4 : 0, 0.89],
      hoverformat: ".5g",
    }),
    yaxis2: axis(unit ? `${error} (${unit})` : error, { domain: [0, 0.32], hoverformat: ".3g" }),
    yaxis3: {
      domain: [0.89, PANELS_TOP],
      visible: false,
      fixedrange: true,
      range: [0.4 - Math.max(lines.estimates.length, 1), 0.7],
    },
  };
  const faults = [...(signal.faults ?? []), ...(reference?.faults ?? [])];
  const bands = faults.length ? [bandsShape(faults, "rgba(214,39,40,0.16)")] : [];
  plot.thinned = signal.thinned || reference?.thinned;
  plot.fullTitle = reference ? `${signal.name} minus ${reference.name}` : signal.name;
  explainSignal(plot, signal, angles, lines.without ?? []);
  const shown = traces.filter((trace) => hasErrors || trace.yaxis !== "y2");
  return drawOverTime(plot, shown, layout, { bands, view: `${unit} ${reference?.name}` });
}

const placeOfAngle = ({ name }) => name.replace(/^bus\.(.+)\.va$/, "bus $1");

function valuesAndErrors(series, name, look) {
  return [
    lineTrace(series.values, name, look),
    lineTrace(series.errors, name, { ...look, yaxis: "y2", showlegend: false }),
  ];
}

function measuredTraces(measured) {
  return measured.flatMap((series, index) =>
    valuesAndErrors(series, measured.length > 1 ? series.name : "measured", {
      mode: series.values.x.length <= MOST_POINTS_AS_MARKERS ? "markers" : "lines",
      marker: { size: 4, color: GREY, symbol: SENSOR_SYMBOLS[index % SENSOR_SYMBOLS.length] },
      line: { width: 1, color: "#c3cad4", dash: SENSOR_LINES[index % SENSOR_LINES.length] },
    }));
}

function estimateTraces(series, row) {
  const color = colourOf(series.source);
  const isAmbiguous = ["truth", "measured"].includes(series.name);
  const label = isAmbiguous ? `${series.name} (estimator)` : series.name;
  const x = series.alarms ?? [];
  const alarms = lineTrace({ x, y: x.map(() => -row) }, label, {
    yaxis: "y3",
    mode: "markers",
    showlegend: false,
    hovertemplate: "alarm",
    marker: { symbol: "triangle-down", size: 7, color },
    legendrank: 2000,
    meta: { marks: "alarm" },
  });
  const place = (data.estimators ?? []).findIndex(({ name }) => name === series.source);
  const look = { line: { width: 1.4, color }, legendrank: 1001 + place };
  return [...valuesAndErrors(series, label, look), alarms];
}

// Says below the heading why the plot is shown, and what its angles are against.
function explainSignal(plot, signal, { reference }, without) {
  const note = plot.parentElement.querySelector(".plot-note");
  note.replaceChildren();
  if (signal.why) note.appendChild(document.createElement("b")).textContent = `${signal.why}.`;
  if (!signal.angle || !reference) return;
  const missing = without.length ? ` Left out, without that angle: ${without.join(", ")}.` : "";
  note.append(reference === signal
    ? " The reference itself, as recorded."
    : ` Values and errors: against ${placeOfAngle(reference)}.${missing}`);
}
