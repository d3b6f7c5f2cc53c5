// Draws the plots of a run's report. `data` is the PlotData of run_plots.py.
const SIGNALS_AT_ONCE = 9;
const MOST_POINTS_AS_MARKERS = 700;
const RED = "#b3261e";
const LOG_SCALE = { type: "log", dtick: 1, tickformat: "~f" };
const WHOLE_RUN = [-0.01 * (data.end || 1), 1.01 * (data.end || 1)];
const PLOTS_OVER_TIME = ":is(#signals, #network, #timing) .js-plotly-plot";
let timeRange = WHOLE_RUN;

function line([times, values], name, style) {
  return {
    x: unpack(times),
    y: unpack(values),
    name: asText(name),
    legendgroup: name,
    mode: "lines",
    ...style,
  };
}

function background(shape, fillcolor) {
  return { ...shape, yref: "paper", fillcolor, line: { width: 0 }, layer: "below" };
}

function warmupBand() {
  const rectangle = { type: "rect", x0: 0, x1: data.warmup, y0: 0, y1: 1 };
  return background(rectangle, "rgba(90,100,120,0.10)");
}

// All bands are one path, since thousands of shapes are slow.
function faultBands(spans) {
  const path = spans.map(([from, to]) => `M${from},0L${to},0L${to},1L${from},1Z`).join("");
  return background({ type: "path", path }, "rgba(214,39,40,0.16)");
}

// Applies a zoom in one plot to the time axis of all plots.
function shareZoom(change) {
  const zoomed = "xaxis.range[0]" in change;
  if (!zoomed && !change["xaxis.autorange"]) return;
  timeRange = zoomed ? [change["xaxis.range[0]"], change["xaxis.range[1]"]] : WHOLE_RUN;
  for (const plot of document.querySelectorAll(PLOTS_OVER_TIME)) {
    Plotly.relayout(plot, { "xaxis.range": [...timeRange] });
  }
}

async function drawOverTime(plot, traces, layout, bands = []) {
  const shapes = data.warmup > 0 ? [warmupBand(), ...bands] : bands;
  const xaxis = axis("time (s)", { range: [...timeRange], anchor: "y2", zeroline: false });
  await draw(plot, traces, { xaxis, shapes, hovermode: "x unified", ...layout });
  plot.on("plotly_relayout", shareZoom);
  await yieldToBrowser();
}

// A signal's plot has three panels: the values (y), the errors (y2) and the alarms (y3).
function drawSignal(plot, signal) {
  const traces = [];
  const addValuesAndErrors = (series, name, style) => {
    traces.push(line(series.values, name, style));
    traces.push(line(series.errors, name, { ...style, yaxis: "y2", showlegend: false }));
  };
  for (const measured of signal.measured) {
    const points = unpack(measured.values[0]).length;
    addValuesAndErrors(measured, signal.measured.length > 1 ? measured.name : "measured", {
      mode: points <= MOST_POINTS_AS_MARKERS ? "markers" : "lines",
      marker: { size: 4, color: GREY },
      line: { width: 1, color: "#c3cad4" },
    });
  }
  signal.estimates.forEach((estimate, row) => {
    const color = colour(estimate.colour);
    addValuesAndErrors(estimate, estimate.name, { line: { width: 1.4, color } });
    traces.push({
      x: estimate.alarms,
      y: estimate.alarms.map(() => -row),
      yaxis: "y3",
      mode: "markers",
      showlegend: false,
      legendgroup: estimate.name,
      name: asText(estimate.name),
      hovertemplate: "alarm",
      marker: { symbol: "triangle-down", size: 8, color },
    });
  });
  if (signal.truth) {
    traces.push(line(signal.truth, "truth", { line: { width: 1.2, color: BLACK }, legendrank: 1 }));
  }
  const alarmRows = [0.4 - signal.estimates.length, 0.7];
  const layout = {
    yaxis: axis(signal.unit, { domain: [0.42, 0.92], hoverformat: ".5g" }),
    yaxis2: axis(signal.truth ? "error" : "residual", { domain: [0, 0.33], hoverformat: ".3g" }),
    yaxis3: { domain: [0.92, 1], visible: false, fixedrange: true, range: alarmRows },
  };
  const bands = signal.faults.length ? [faultBands(signal.faults)] : [];
  return drawOverTime(plot, traces, layout, bands);
}

// The times per step (y) are drawn above a strip with the alarms and the failed steps (y2).
function drawTiming(plot, timing, index) {
  const color = colour(index);
  const marks = Object.entries(timing.marks).map(([label, times]) => ({
    x: times,
    y: times.map(() => label),
    yaxis: "y2",
    mode: "markers",
    showlegend: false,
    name: label,
    marker: { symbol: "line-ns-open", size: 9, color: label.endsWith("alarm") ? color : RED },
  }));
  const deadline = {
    x: [0, data.end],
    y: [1e3 * timing.deadline, 1e3 * timing.deadline],
    name: "deadline",
    mode: "lines",
    hoverinfo: "skip",
    line: { width: 1, dash: "dash", color: RED },
  };
  // The time axis is anchored to the strip, so the strip needs a trace even when it is empty.
  const emptyStrip = { x: [], y: [], yaxis: "y2", showlegend: false };
  const traces = [
    line(timing.latency, "latency", { line: { width: 1.2, color: "#5d6878" } }),
    line(timing.compute, "compute", { line: { width: 1.2, color } }),
    deadline,
    ...(marks.length ? marks : [emptyStrip]),
  ];
  const stripHeight = 0.07 * marks.length + 0.001;
  return drawOverTime(plot, traces, {
    yaxis: axis("ms", { ...LOG_SCALE, domain: [stripHeight + 0.03, 1], hoverformat: ".3g" }),
    yaxis2: {
      domain: [0, stripHeight],
      type: "category",
      fixedrange: true,
      automargin: true,
      showticklabels: marks.length > 0,
    },
  });
}

function drawNetwork(plot, { unit, lines }) {
  const traces = lines.map((sensor) => ({
    x: sensor.x,
    y: sensor.y,
    name: asText(sensor.name),
    mode: "lines",
    line: { width: 1.4, color: colour(sensor.colour) },
  }));
  const peaks = lines.map((sensor) => Math.max(...sensor.y));
  const lowestPeak = Math.min(...peaks);
  const farApart = lowestPeak > 0 && Math.max(...peaks) > 5 * lowestPeak;
  const yaxis = axis(unit, farApart ? LOG_SCALE : { rangemode: "tozero" });
  return drawOverTime(plot, traces, { yaxis });
}

function drawDistribution(plot, histograms) {
  const x = data.distributions.centres;
  const traces = histograms.map((histogram) => ({
    x,
    y: histogram.density,
    name: asText(histogram.name),
    mode: "lines",
    line: { shape: "hvh", width: 1.4, color: colour(histogram.colour) },
  }));
  traces.push({
    x,
    y: x.map((value) => Math.exp(-value * value / 2) / Math.sqrt(2 * Math.PI)),
    name: "standard normal",
    mode: "lines",
    line: { shape: "spline", width: 1.5, dash: "dash", color: BLACK },
  });
  return draw(plot, traces, {
    xaxis: axis("error / reported sigma"),
    yaxis: axis("density", { rangemode: "tozero" }),
  });
}

const signalsArea = document.getElementById("signals");
const filter = document.getElementById("filter");
const moreButton = document.getElementById("more");

async function showMoreSignals() {
  const search = filter.value.toLowerCase();
  const matching = data.signals.filter((signal) => signal.name.toLowerCase().includes(search));
  const shown = signalsArea.children.length;
  const next = matching.slice(shown, shown + SIGNALS_AT_ONCE);
  const plots = next.map((signal) => addPlot(signalsArea, signal.name, signal.description));
  const left = matching.length - signalsArea.children.length;
  moreButton.hidden = left === 0;
  moreButton.textContent = `Show more (${left} left)`;
  for (const [index, plot] of plots.entries()) {
    // The filter may have removed the plot in the meantime.
    if (plot.isConnected) await drawSignal(plot, next[index]);
  }
}

moreButton.onclick = showMoreSignals;
filter.oninput = () => {
  signalsArea.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  signalsArea.replaceChildren();
  showMoreSignals();
};

const tabButtons = document.querySelectorAll("#accuracy button");

function showTab(chosen) {
  document.querySelectorAll("#accuracy .tab").forEach((tab, index) => {
    tab.hidden = index !== chosen;
    tabButtons[index].setAttribute("aria-pressed", index === chosen);
  });
}

tabButtons.forEach((button, index) => {
  button.onclick = () => showTab(index);
});

// Every card is laid out before any is drawn, since a plot keeps the width that it starts with.
async function drawPage() {
  const addTo = (id, title, subtitle) => addPlot(document.getElementById(id), title, subtitle);
  const timingPlots = data.timing.map(({ name }) => addTo("timing", name, "time per step"));
  const networkPlots = data.network.map(({ title }) => addTo("network", title));
  const errorPlots = data.distributions.plots.map(([title]) => addTo("distributions", title));
  await showMoreSignals();
  for (const [index, plot] of networkPlots.entries()) {
    await drawNetwork(plot, data.network[index]);
  }
  for (const [index, [, histograms]] of data.distributions.plots.entries()) {
    await drawDistribution(errorPlots[index], histograms);
  }
  for (const [index, plot] of timingPlots.entries()) {
    await drawTiming(plot, data.timing[index], index);
  }
  document.body.dataset.drawn = "true";
}

drawPage();
