// The list of the signals' plots: its filter, the choice of a reference angle, and one element's.
const SIGNALS_AT_ONCE = 9;

const signalList = {
  area: document.getElementById("signals"),
  filter: document.getElementById("filter"),
  more: document.getElementById("more"),
  angles: document.getElementById("angles"),
  banner: document.getElementById("chosen-signals"),
  count: SIGNALS_AT_ONCE,
  // While one element's plots are shown: { title, names }, and what the way back restores.
  element: null,
  order: [],
  orderedFor: null,
};

// In a live view the order changes only when something has happened, so that plots do not jump.
function signalsInOrder() {
  const plots = data.signals;
  const occasion = `${data.happenings.length} ${data.end > data.warmup} ${plots.length}`;
  if (occasion !== signalList.orderedFor) signalList.order = plots.map(({ name }) => name);
  signalList.orderedFor = occasion;
  const byName = new Map(plots.map((signal) => [signal.name, signal]));
  const names = new Set(signalList.element?.names ?? [...signalList.order, ...byName.keys()]);
  return [...names].map((name) => byName.get(name)).filter(Boolean);
}

// An option's value is "rad", "deg", or "from " and the name of the reference.
function listAngles() {
  const select = signalList.angles;
  const angles = data.signals.filter((signal) => signal.angle);
  select.parentElement.hidden = angles.length === 0;
  if (select.options.length || angles.length === 0) return;
  const inOrder = new Intl.Collator("en", { numeric: true }).compare;
  const references = angles.length > 1 ? angles.sort((a, b) => inOrder(a.name, b.name)) : [];
  select.append(
    new Option("radians, as recorded", "rad"),
    new Option("degrees, as recorded", "deg"),
    ...references.map((one) => new Option(`degrees from ${placeOfAngle(one)}`, `from ${one.name}`)),
  );
  select.value = data.angle_reference ? `from ${data.angle_reference}` : "rad";
}

function chosenAngles() {
  const choice = signalList.angles.value;
  const reference = data.signals.find(({ name }) => choice === `from ${name}`);
  return { degrees: choice !== "rad", reference };
}

function showSignals() {
  const { area, filter, more, banner, count, element } = signalList;
  listAngles();
  const search = filter.value.trim().toLowerCase();
  const matching = signalsInOrder().filter(({ name }) => name.toLowerCase().includes(search));
  showHowManyLeft(more, matching.length - count);
  banner.hidden = !element;
  banner.querySelector("b").textContent = element?.title ?? "";
  document.getElementById("no-signals").hidden = matching.length > 0;
  const drawItem = (plot, signal) => drawSignal(plot, signal, chosenAngles());
  return showCards(area, matching.slice(0, count), (signal) => signal.description, drawItem);
}

const showOtherSignals = () => plotQueue.add(showSignals().filter((plot) => !plot.data));

signalList.more.onclick = () => {
  signalList.count += SIGNALS_AT_ONCE;
  showOtherSignals();
};

signalList.filter.oninput = () => {
  signalList.count = SIGNALS_AT_ONCE;
  showOtherSignals();
};

signalList.angles.onchange = () => plotQueue.add(showSignals());

page.on("signals", ({ title, names }) => {
  const { filter, count, element } = signalList;
  const list = element?.list ?? { search: filter.value, count };
  signalList.element = { title, names, list, scrolled: scrollY };
  signalList.count = SIGNALS_AT_ONCE;
  filter.value = "";
  const drawn = showOtherSignals();
  document.getElementById("signals-heading").scrollIntoView();
  document.getElementById("signals-back").focus({ preventScroll: true });
  return drawn;
});

function showAllSignals() {
  const { search, count } = signalList.element.list;
  Object.assign(signalList, { element: null, count });
  signalList.filter.value = search;
  showOtherSignals();
}

document.getElementById("signals-all").onclick = showAllSignals;
document.getElementById("signals-back").onclick = () => {
  const { scrolled } = signalList.element;
  showAllSignals();
  scrollTo(0, scrolled);
};

keepShown(showSignals);
