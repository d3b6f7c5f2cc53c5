// Draws each estimator's time per step. `data.timing` holds the TimingPlots of timing_plots.py.

// The times (y) are drawn above a strip with the failed steps (y2).
function drawTiming(plot, timing) {
  const color = colourOf(timing.name);
  const marks = Object.entries(timing.marks).map(([label, x]) =>
    lineTrace({ x, y: x.map(() => label) }, label, {
      yaxis: "y2",
      mode: "markers",
      showlegend: false,
      marker: { symbol: "line-ns-open", size: 9, color: RED },
      meta: { marks: "failed step" },
    }));
  const traces = [
    lineTrace(unpackLine(timing.latency), "latency", { line: { width: 1.2, color: "#5d6878" } }),
    lineTrace(unpackLine(timing.compute), "compute", { line: { width: 1.2, color } }),
    levelsTrace([1e3 * timing.deadline], "deadline", { dash: "dash", color: RED }),
    ...marks,
  ];
  const stripHeight = 0.07 * marks.length;
  const domain = [marks.length ? stripHeight + 0.03 : 0, PANELS_TOP];
  return drawOverTime(plot, traces, {
    yaxis: axis("ms", { ...LOG_SCALE, domain, hoverformat: ".3g" }),
    yaxis2: { domain: [0, stripHeight], type: "category", fixedrange: true, automargin: true },
  });
}

keepShown(() => {
  const area = document.getElementById("timing");
  const places = new Map((data.estimators ?? []).map(({ name }, place) => [name, place]));
  const inOrder = [...data.timing].sort((a, b) => places.get(a.name) - places.get(b.name));
  const plots = showCards(area, inOrder, () => "time per step", drawTiming);
  for (const plot of plots) plot.parentElement.dataset.estimator = plot.itemName;
  return plots;
});
