// Draws the figures of a sweep, a comparison or a paper.
// `data` has a list of figures for each section; see sections.py.
const DASHES = ["solid", "dash", "dot", "dashdot"];
const SYMBOLS = ["square-open", "circle-open", "x-thin-open"];
const MANY_CATEGORIES = 40;

function errorBars(line, color) {
  const lengths = (ends) =>
    ends.map((end, index) => (end === null ? 0 : Math.abs(end - line.y[index])));
  return { array: lengths(line.high), arrayminus: lengths(line.low), thickness: 1, color };
}

function trace(line) {
  const color = colour(line.colour);
  // When the colours repeat, the dashes tell the lines apart.
  const dash = DASHES[Math.floor(line.colour / COLOURS.length) % DASHES.length];
  const symbol = SYMBOLS[line.colour % SYMBOLS.length];
  const styles = {
    line: { mode: "lines", line: { width: 1.4, color } },
    dashed: { mode: "lines", line: { width: 2, color, dash: "dash" } },
    marked: { mode: "lines+markers", line: { width: 1.6, color, dash } },
    symbols: { mode: "markers", marker: { size: 8, color, symbol, line: { width: 1.5 } } },
    points: { mode: "markers", marker: { size: 4, color: GREY } },
    truth: { mode: "lines", line: { width: 1.2, color: BLACK } },
    bars: { type: "bar", marker: { color } },
  };
  const bars = line.low ? { error_y: errorBars(line, color) } : {};
  const x = line.x.map((value) => (typeof value === "string" ? asText(value) : value));
  return { x, y: line.y, name: asText(line.name), ...styles[line.style], ...bars };
}

function drawFigure(plot, figure) {
  const hasCategories = figure.lines.some((line) => typeof line.x[0] === "string");
  const xaxis = axis(figure.x_label, hasCategories ? { type: "category" } : { zeroline: false });
  const isPercentage = figure.y_label === "%" || figure.y_label.endsWith("(%)");
  const yaxis = axis(figure.y_label, isPercentage ? { rangemode: "tozero" } : {});
  const categories = hasCategories ? figure.lines[0].x.length : 0;
  if (categories > MANY_CATEGORIES) {
    plot.parentElement.classList.add("whole-row");
    Object.assign(xaxis, { dtick: 1, tickfont: { size: 10 }, range: [-1, categories] });
  }
  return draw(plot, figure.lines.map(trace), { xaxis, yaxis });
}

// Every card is laid out before any is drawn, since a plot keeps the width that it starts with.
async function drawPage() {
  const areas = document.querySelectorAll(".plots");
  const plots = data.flatMap((figures, section) =>
    figures.map((figure) => [addPlot(areas[section], figure.title, figure.subtitle), figure]));
  for (const [plot, figure] of plots) {
    await drawFigure(plot, figure);
    await yieldToBrowser();
  }
  document.body.dataset.drawn = "true";
}

drawPage();
