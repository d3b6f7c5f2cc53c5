// Draws a controller's set-points. `data.set_points` holds the SetPointPlots of set_point_plots.py.
const SET_POINTS_AT_ONCE = 6;
const DROPPED_SYMBOLS = { lost: "x", overtaken: "triangle-left-open", late: "circle-open" };

const moreSetPoints = document.getElementById("more-set-points");
let setPointsShown = SET_POINTS_AT_ONCE;
let setPointOrder = []; // a live view keeps the first, so that plots do not jump

function drawSetPoint(plot, setPoint) {
  const requested = unpackLine(setPoint.requested);
  const traces = [
    lineTrace(requested, "requested", {
      mode: requested.x.length <= MOST_POINTS_AS_MARKERS ? "markers" : "lines",
      marker: { size: 4, color: GREY },
      line: { width: 1, color: GREY },
    }),
    lineTrace(unpackLine(setPoint.applied), "applied", { line: { width: 1.4, color: BLACK } }),
    ...Object.entries(setPoint.dropped).map(([status, line]) =>
      lineTrace(unpackLine(line), status, {
        mode: "markers",
        marker: { size: 6, color: RED, symbol: DROPPED_SYMBOLS[status] },
      })),
  ];
  if (setPoint.limits.length) {
    traces.push(levelsTrace(setPoint.limits, "limit", { dash: "dash", color: RED }));
  }
  const yaxis = axis(setPoint.unit || "value", { domain: [0, PANELS_TOP], hoverformat: ".5g" });
  return drawOverTime(plot, traces, { yaxis });
}

function showSetPoints() {
  const byName = new Map(data.set_points.map((setPoint) => [setPoint.name, setPoint]));
  setPointOrder = [...new Set([...setPointOrder, ...byName.keys()])];
  const all = setPointOrder.map((name) => byName.get(name)).filter(Boolean);
  document.getElementById("set-points-part").hidden = all.length === 0;
  showHowManyLeft(moreSetPoints, all.length - setPointsShown);
  const area = document.getElementById("set-points");
  return showCards(area, all.slice(0, setPointsShown), (one) => one.description, drawSetPoint);
}

moreSetPoints.onclick = () => {
  setPointsShown += SET_POINTS_AT_ONCE;
  plotQueue.add(showSetPoints().filter((plot) => !plot.data));
};

keepShown(showSetPoints);
