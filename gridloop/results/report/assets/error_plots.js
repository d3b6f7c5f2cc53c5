// Draws the histograms of error / sigma. `data.distributions` is that of distributions.py.

function drawDistribution(plot, { histograms }) {
  const x = data.distributions.centres;
  const traces = histograms.filter(({ name }) => !page.hidden.has(name)).map((histogram) => ({
    x,
    y: histogram.density,
    name: asText(histogram.name),
    mode: "lines",
    line: { shape: "hvh", width: 1.4, color: colourOf(histogram.name) },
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

keepShown(() => {
  const items = data.distributions.plots.map(([name, histograms]) => ({ name, histograms }));
  return showCards(document.getElementById("distributions"), items, () => "", drawDistribution);
});
