// Unpacks a signal's lines, and turns angles into degrees against a reference.
//
// Each source is taken against its own reference at the same instants, and is left out where it has
// none. Nothing is interpolated: signal_sources.py thins all angles of a source alike.
const DEGREES = 180 / Math.PI;
const NEAR_TRUTH = 0.5; // rad

const wrapAngle = (angle) => angle - 2 * Math.PI * Math.round(angle / (2 * Math.PI));

// Returns { truth, measured, estimates }, in which each line is { x, y }.
function unpackSignal(signal) {
  const unpackSeries = (series) =>
    ({ ...series, values: unpackLine(series.values), errors: unpackLine(series.errors) });
  return {
    truth: signal.truth && unpackLine(signal.truth),
    measured: signal.measured.map(unpackSeries),
    estimates: signal.estimates.filter((one) => !page.hidden.has(one.source)).map(unpackSeries),
  };
}

// Returns the wrapped difference of two lines, at the instants that both have.
function angleDifference(line, reference) {
  const referenceAt = new Map(Array.from(reference.x, (time, row) => [time, reference.y[row]]));
  const rows = [...line.x.keys()].filter((row) => referenceAt.has(line.x[row]));
  return {
    x: Float64Array.from(rows, (row) => line.x[row]),
    y: Float64Array.from(rows, (row) => wrapAngle(line.y[row] - referenceAt.get(line.x[row]))),
  };
}

// A value that is near the truth is drawn beside it: as 181° and not -179°, if the truth is 179°.
function seriesDifference(series, reference) {
  const values = angleDifference(series.values, reference.values);
  const errors = angleDifference(series.errors, reference.errors);
  values.y = values.y.map((value, row) => {
    const error = errors.y[row];
    return Math.abs(error) < NEAR_TRUTH ? wrapAngle(value - error) + error : value;
  });
  return { ...series, values, errors };
}

// Returns the lines against those of the reference, and in `without` the sources that lack it.
// A sensor that does not read the reference takes another sensor's, as a concentrator would.
function againstReference(lines, reference) {
  const without = [];
  const subtract = (all, references, fallback) => all.flatMap((series) => {
    const own = references.find((other) => other.source === series.source) ?? fallback;
    const difference = own && seriesDifference(series, own);
    if (difference && (difference.values.x.length || !series.values.x.length)) return [difference];
    without.push(series.source);
    return [];
  });
  return {
    truth: lines.truth && reference.truth && angleDifference(lines.truth, reference.truth),
    measured: subtract(lines.measured, reference.measured, reference.measured[0]),
    estimates: subtract(lines.estimates, reference.estimates),
    without,
  };
}

function inDegrees(lines) {
  const scale = ({ x, y }) => ({ x, y: Float32Array.from(y, (value) => value * DEGREES) });
  const scaleSeries = (series) =>
    ({ ...series, values: scale(series.values), errors: scale(series.errors) });
  return {
    ...lines,
    truth: lines.truth && scale(lines.truth),
    measured: lines.measured.map(scaleSeries),
    estimates: lines.estimates.map(scaleSeries),
  };
}
