// The plotting helpers of every page. base.html includes this before run.js or document.js.

// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS = ["#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"];
const BLACK = "#1c2430";
const GREY = "#8d97a5";
const RED = "#b3261e";
const colour = (index) => COLOURS[index % COLOURS.length];

// Plotly interprets some HTML in its labels, so users' names must be escaped.
function asText(text) {
  return String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
}

function axis(title, options) {
  return {
    title: { text: asText(title), standoff: 6, font: { size: 12 } },
    gridcolor: "#edf0f4",
    zerolinecolor: "#c6cdd7",
    automargin: true,
    exponentformat: "e",
    minexponent: 4,
    ...options,
  };
}

// Adds a card with a heading to `parent`, and returns the empty element to draw in.
// Its `fullTitle` and `thinned`, if they are set, go into the files that are saved.
function addPlot(parent, title, subtitle) {
  const card = parent.appendChild(document.createElement("div"));
  card.className = "card";
  const top = card.appendChild(document.createElement("div"));
  top.className = "plot-heading";
  const heading = top.appendChild(document.createElement("h3"));
  heading.textContent = title;
  heading.appendChild(document.createElement("small")).textContent = subtitle || "";
  card.appendChild(document.createElement("p")).className = "plot-note";
  const plot = card.appendChild(document.createElement("div"));
  plot.className = "plot";
  addSaveButtons(top, {
    svg: () => plot.data && savePlotAsSvg(plot, plot.fullTitle ?? title),
    csv: () => plot.data && savePlotAsCsv(plot, plot.fullTitle ?? title),
  });
  return plot;
}

function draw(plot, traces, layout) {
  const common = {
    margin: { l: 50, r: 14, t: 30, b: 36 },
    font: { family: "system-ui, sans-serif", size: 12 },
    showlegend: true,
    legend: {
      orientation: "h",
      x: -0.05,
      y: 1,
      yanchor: "bottom",
      bgcolor: "rgba(0,0,0,0)",
      tracegroupgap: 0,
      font: { size: 11 },
    },
    // On a touch screen a drag scrolls the page, until the reader picks the tool for zooming.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    modebar: { orientation: "v" },
    hoverlabel: { namelength: -1 },
  };
  const config = {
    responsive: true,
    displaylogo: false,
    showTips: false,
    doubleClick: "autosize",
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
  };
  return Plotly.react(plot, traces, { ...common, ...layout }, config);
}

// Keeps the page responsive between two plots.
const yieldToBrowser = () => new Promise((resolve) => setTimeout(resolve));
