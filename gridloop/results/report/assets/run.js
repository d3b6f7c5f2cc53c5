const PAGE = 9;
const FEW_POINTS = 700;
const WHOLE_RUN = [-0.01 * (data.end || 1), 1.01 * (data.end || 1)];
let timeRange = WHOLE_RUN;

function unpack(index) {
  const text = data.arrays[index];
  const bytes = Uint8Array.from(atob(text.slice(1)), (char) => char.charCodeAt(0));
  return text[0] === "d" ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer);
}

function line([times, values], name, style) {
  return { x: unpack(times), y: unpack(values), name: asText(name), legendgroup: name, mode: "lines", ...style };
}

function band(from, to, fillcolor) {
  return { type: "rect", yref: "paper", y0: 0, y1: 1, x0: from, x1: to, fillcolor, line: { width: 0 }, layer: "below" };
}

// One path, since thousands of shapes are slow.
function bands(spans, fillcolor) {
  const path = spans.map(([from, to]) => `M${from},0L${to},0L${to},1L${from},1Z`).join("");
  return { type: "path", yref: "paper", path, fillcolor, line: { width: 0 }, layer: "below" };
}

async function drawOverTime(plot, traces, layout, shapes = []) {
  const warmup = data.warmup > 0 ? [band(0, data.warmup, "rgba(90,100,120,0.10)")] : [];
  const xaxis = axis("time (s)", { range: [...timeRange], anchor: "y2", zeroline: false });
  await draw(plot, traces, { xaxis, shapes: [...warmup, ...shapes], hovermode: "x unified", ...layout });
  plot.on("plotly_relayout", (change) => {
    const zoomed = "xaxis.range[0]" in change;
    if (!zoomed && !change["xaxis.autorange"]) return;
    timeRange = zoomed ? [change["xaxis.range[0]"], change["xaxis.range[1]"]] : WHOLE_RUN;
    for (const other of document.querySelectorAll("#signals .js-plotly-plot, #network .js-plotly-plot, #timing .js-plotly-plot")) {
      Plotly.relayout(other, { "xaxis.range": [...timeRange] });
    }
  });
  await breathe();
}

function drawSignal(plot, signal) {
  const traces = [];
  const both = (series, name, style) => traces.push(
    line(series.values, name, style), line(series.errors, name, { ...style, yaxis: "y2", showlegend: false }));
  for (const measured of signal.measured) {
    const few = unpack(measured.values[0]).length <= FEW_POINTS;
    both(measured, signal.measured.length > 1 ? measured.name : "measured", {
      mode: few ? "markers" : "lines", marker: { size: 4, color: "#8d97a5" }, line: { width: 1, color: "#c3cad4" },
    });
  }
  signal.estimates.forEach((estimate, row) => {
    const color = colour(estimate.colour);
    both(estimate, estimate.name, { line: { width: 1.4, color } });
    traces.push({
      x: estimate.alarms, y: estimate.alarms.map(() => -row), yaxis: "y3", mode: "markers", showlegend: false,
      legendgroup: estimate.name, name: asText(estimate.name), hovertemplate: "alarm",
      marker: { symbol: "triangle-down", size: 8, color },
    });
  });
  if (signal.truth) traces.push(line(signal.truth, "truth", { line: { width: 1.2, color: "#1c2430" }, legendrank: 1 }));
  const layout = {
    yaxis: axis(signal.unit, { domain: [0.42, 0.92], hoverformat: ".5g" }),
    yaxis2: axis(signal.truth ? "error" : "residual", { domain: [0, 0.33], hoverformat: ".3g" }),
    yaxis3: { domain: [0.92, 1], visible: false, fixedrange: true, range: [0.4 - signal.estimates.length, 0.7] },
  };
  return drawOverTime(plot, traces, layout, signal.faults.length ? [bands(signal.faults, "rgba(214,39,40,0.16)")] : []);
}

function drawTiming(plot, own, index) {
  const marks = Object.entries(own.marks).map(([label, times]) => ({
    x: times, y: times.map(() => label), yaxis: "y2", mode: "markers", showlegend: false, name: label,
    marker: { symbol: "line-ns-open", size: 9, color: label.endsWith("alarm") ? colour(index) : "#b3261e" },
  }));
  const traces = [
    line(own.latency, "latency", { line: { width: 1.2, color: "#5d6878" } }),
    line(own.compute, "compute", { line: { width: 1.2, color: colour(index) } }),
    { x: [0, data.end], y: [1e3 * own.deadline, 1e3 * own.deadline], name: "deadline", mode: "lines",
      hoverinfo: "skip", line: { width: 1, dash: "dash", color: "#b3261e" } },
    ...(marks.length ? marks : [{ x: [], y: [], yaxis: "y2", showlegend: false }]),
  ];
  const strip = 0.07 * marks.length + 0.001;
  return drawOverTime(plot, traces, {
    yaxis: axis("ms", { type: "log", dtick: 1, tickformat: "~f", domain: [strip + 0.03, 1], hoverformat: ".3g" }),
    yaxis2: { domain: [0, strip], type: "category", fixedrange: true, automargin: true, showticklabels: marks.length > 0 },
  });
}

function drawNetwork(plot, { unit, lines }) {
  const traces = lines.map((own) => (
    { x: own.x, y: own.y, name: asText(own.name), mode: "lines", line: { width: 1.4, color: colour(own.colour) } }));
  const peaks = lines.map((own) => Math.max(...own.y));
  const scale = Math.max(...peaks) > 5 * Math.min(...peaks) && Math.min(...peaks) > 0 ? { type: "log", dtick: 1, tickformat: "~f" } : { rangemode: "tozero" };
  return drawOverTime(plot, traces, { yaxis: axis(unit, scale) });
}

function drawDistribution(plot, histograms) {
  const x = data.distributions.centres;
  const normal = x.map((value) => Math.exp(-value * value / 2) / Math.sqrt(2 * Math.PI));
  const traces = histograms.map((own) => (
    { x, y: own.density, name: asText(own.name), mode: "lines", line: { shape: "hvh", width: 1.4, color: colour(own.colour) } }));
  traces.push({ x, y: normal, name: "predicted", mode: "lines", line: { shape: "spline", width: 1.5, dash: "dash", color: "#1c2430" } });
  return draw(plot, traces, { xaxis: axis("error / stated sigma"), yaxis: axis("density", { rangemode: "tozero" }) });
}

const signalsArea = document.getElementById("signals");
const filter = document.getElementById("filter");
const more = document.getElementById("more");

async function showMoreSignals() {
  const wanted = data.signals.filter((signal) => signal.name.toLowerCase().includes(filter.value.toLowerCase()));
  const next = wanted.slice(signalsArea.children.length, signalsArea.children.length + PAGE);
  const plots = next.map((signal) => addPlot(signalsArea, signal.name, signal.description));
  const left = wanted.length - signalsArea.children.length;
  more.hidden = left === 0;
  more.textContent = `Show more (${left} left)`;
  for (const [index, plot] of plots.entries()) {
    if (plot.isConnected) await drawSignal(plot, next[index]);
  }
}

more.onclick = showMoreSignals;
filter.oninput = () => {
  signalsArea.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  signalsArea.replaceChildren();
  showMoreSignals();
};

const tabButtons = document.querySelectorAll("#accuracy button");
tabButtons.forEach((button, chosen) => {
  button.onclick = () => document.querySelectorAll("#accuracy .tab").forEach((tab, index) => {
    tab.hidden = index !== chosen;
    tabButtons[index].setAttribute("aria-pressed", index === chosen);
  });
});

// Every card is laid out before any is drawn, since a plot keeps the width that it finds.
(async () => {
  const timingPlots = data.timing.map((own) => addPlot(document.getElementById("timing"), own.name, "time per step"));
  const networkPlots = data.network.map((own) => addPlot(document.getElementById("network"), own.title));
  const errorPlots = data.distributions.plots.map(([name]) => addPlot(document.getElementById("distributions"), name));
  await showMoreSignals();
  for (const [index, plot] of networkPlots.entries()) await drawNetwork(plot, data.network[index]);
  for (const [index, plot] of errorPlots.entries()) await drawDistribution(plot, data.distributions.plots[index][1]);
  for (const [index, plot] of timingPlots.entries()) await drawTiming(plot, data.timing[index], index);
  document.body.dataset.drawn = "true";
})();
