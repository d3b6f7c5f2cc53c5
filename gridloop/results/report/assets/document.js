// Draws the figures of a sweep, a comparison or a paper.
// `data.figures` has a list of figures for each section; see sections.py.
const DASHES = ["solid", "dash", "dot", "dashdot"];
const SYMBOLS = ["square-open", "circle-open", "x-thin-open"];
const MARKERS = ["circle", "square", "diamond", "triangle-up", "cross"];
const MANY_CATEGORIES = 40;

function errorBars(line, color) {
  const lengths = (ends) =>
    ends.map((end, index) => (end === null ? null : Math.abs(end - line.y[index])));
  return { array: lengths(line.high), arrayminus: lengths(line.low), thickness: 1, color };
}

function trace(line) {
  const others = data.otherColours;
  const color = line.estimator ? colourOf(line.estimator) : others.at(line.colour % others.length);
  // Where a colour repeats, the dashes tell the lines apart.
  const variant = line.estimator ? line.colour : Math.floor(line.colour / others.length);
  const dash = DASHES.at(variant % DASHES.length);
  const marker = { symbol: MARKERS.at(variant % MARKERS.length), size: 7 };
  const symbol = SYMBOLS[line.colour % SYMBOLS.length];
  const styles = {
    line: { mode: "lines", line: { width: 1.4, color, dash: line.estimator ? "solid" : dash } },
    dashed: { mode: "lines", line: { width: 1.4, color, dash: "dash" } },
    marked: { mode: "lines+markers", line: { width: 1.6, color, dash }, marker },
    symbols: { mode: "markers", marker: { size: 8, color, symbol, line: { width: 1.5 } } },
    points: { mode: "markers", marker: { size: 4, color: GREY } },
    truth: { mode: "lines", line: { width: 1.2, color: BLACK } },
    bars: { type: "bar", marker: { color } },
  };
  const barColour = line.style === "bars" ? BLACK : color;
  const hasBars = line.low?.some((end) => end !== null);
  const bars = hasBars ? { error_y: errorBars(line, barColour) } : {};
  const x = line.x.map((value) => (typeof value === "string" ? asText(value) : value));
  return { x, y: line.y, name: asText(line.name), ...styles[line.style], ...bars };
}

function drawFigure(plot, figure) {
  plot.fullTitle = [figure.title, figure.subtitle].filter(Boolean).join(": ");
  const lines = figure.lines.filter((line) => !page.hidden.has(line.estimator));
  const hasCategories = figure.lines.some((line) => typeof line.x[0] === "string");
  const xaxis = axis(figure.x_label, hasCategories ? { type: "category" } : { zeroline: false });
  const isPercentage = figure.y_label === "%" || figure.y_label.endsWith("(%)");
  const yaxis = axis(figure.y_label, isPercentage ? { rangemode: "tozero" } : {});
  const categories = hasCategories ? figure.lines[0].x.length : 0;
  if (categories > MANY_CATEGORIES) {
    plot.parentElement.classList.add("whole-row");
    Object.assign(xaxis, { dtick: 1, tickfont: { size: 10 }, range: [-1, categories] });
  }
  return draw(plot, lines.map(trace), { xaxis, yaxis });
}

// Every card is laid out before any is drawn, since a plot keeps the width that it starts with.
const areas = document.querySelectorAll(".plots");
const plots = data.figures.flatMap((figures, section) =>
  figures.map((figure) => [addPlot(areas[section], figure.title, figure.subtitle), figure]));

async function drawPlots(isWanted) {
  for (const [plot, figure] of plots.filter(([, figure]) => isWanted(figure))) {
    await drawFigure(plot, figure);
    await yieldToBrowser();
  }
}

page.on("hidden", (name) =>
  drawPlots((figure) => figure.lines.some((line) => line.estimator === name)));
drawPlots(() => true).then(() => (document.body.dataset.drawn = "true"));
