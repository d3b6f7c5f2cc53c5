const DASHES = ["solid", "dash", "dot", "dashdot"];
const SYMBOLS = ["square-open", "circle-open", "x-thin-open"];
const MANY_NAMES = 40;

function trace(line) {
  const color = colour(line.colour);
  const dash = DASHES[Math.floor(line.colour / COLOURS.length) % DASHES.length];
  const styles = {
    line: { mode: "lines", line: { width: 1.4, color } },
    dashed: { mode: "lines", line: { width: 2, color, dash: "dash" } },
    marked: { mode: "lines+markers", line: { width: 1.6, color, dash } },
    symbols: { mode: "markers", marker: { size: 8, color, symbol: SYMBOLS[line.colour % SYMBOLS.length], line: { width: 1.5 } } },
    points: { mode: "markers", marker: { size: 4, color: "#8d97a5" } },
    truth: { mode: "lines", line: { width: 1.2, color: "#1c2430" } },
    bars: { type: "bar", marker: { color } },
  };
  const apart = (ends) => ends.map((end, index) => (end === null ? 0 : Math.abs(end - line.y[index])));
  const bars = line.low ? { error_y: { array: apart(line.high), arrayminus: apart(line.low), thickness: 1, color } } : {};
  const x = line.x.map((value) => (typeof value === "string" ? asText(value) : value));
  return { x, y: line.y, name: asText(line.name), ...styles[line.style], ...bars };
}

(async () => {
  const areas = document.querySelectorAll(".plots");
  const plots = data.flatMap((figures, index) =>
    figures.map((figure) => [figure, addPlot(areas[index], figure.title, figure.subtitle)]));
  for (const [figure, plot] of plots) {
    const named = figure.lines.some((line) => typeof line.x[0] === "string");
    const xaxis = axis(figure.x_label, named ? { type: "category" } : { zeroline: false });
    if (named && figure.lines[0].x.length > MANY_NAMES) {
      plot.parentElement.classList.add("whole-row");
      Object.assign(xaxis, { dtick: 1, tickfont: { size: 10 }, range: [-1, figure.lines[0].x.length] });
    }
    await draw(plot, figure.lines.map(trace), { xaxis, yaxis: axis(figure.y_label, figure.y_label === "%" ? { rangemode: "tozero" } : {}) });
    await breathe();
  }
  document.body.dataset.drawn = "true";
})();
