// Draws the traffic of the sensors. `data.network` holds the NetworkPlots of network.py.

// Colours stand for estimators, so sensors differ in their shades of grey and in their dashes.
const SENSOR_SHADES = [BLACK, GREY, "#5d6878"];

function drawNetwork(plot, { unit, lines }) {
  const traces = lines.map((sensor) => {
    const color = SENSOR_SHADES[sensor.style % SENSOR_SHADES.length];
    const dash = SENSOR_LINES[Math.floor(sensor.style / 2) % SENSOR_LINES.length];
    return lineTrace(sensor, sensor.name, { line: { width: 1.4, color, dash } });
  });
  const peaks = lines.map((sensor) => Math.max(...sensor.y));
  const lowestPeak = Math.min(...peaks);
  const farApart = lowestPeak > 0 && Math.max(...peaks) > 5 * lowestPeak;
  const scale = farApart ? LOG_SCALE : { rangemode: "tozero" };
  return drawOverTime(plot, traces, { yaxis: axis(unit, { ...scale, domain: [0, PANELS_TOP] }) });
}

keepShown(() => {
  const items = data.network.map((one) => ({ ...one, name: one.title }));
  return showCards(document.getElementById("network"), items, () => "", drawNetwork);
});
