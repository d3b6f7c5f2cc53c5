// What only the live page has: the progress, the table of latencies, and the pins of its plots.
// `data` is the LiveData of live/view.py. It has lines only for the signals that are on the page.
const liveParts = (() => {
  const MOST_SIGNALS = 40; // as in view.py
  const catalogue = JSON.parse(document.getElementById("catalogue").textContent);
  const area = document.getElementById("signals");
  const [bar, clock, pause] = document.getElementById("progress").children;
  const pinned = new Set(JSON.parse(sessionStorage.getItem("pinned")));
  let leading = "";

  // The list of plots needs every signal in its order, so the others stand there without lines.
  function addOtherSignals() {
    const plots = new Map([...catalogue, ...data.signals].map((plot) => [plot.name, plot]));
    const names = new Set([...pinned, ...data.first_signals, ...plots.keys()]);
    data.signals = [...names].map((name) => plots.get(name)).filter(Boolean);
  }

  function show(next) {
    data = next;
    addOtherSignals();
    const first = JSON.stringify([...pinned, ...data.first_signals]);
    if (first !== leading) signalList.orderedFor = null;
    leading = first;
    return page.emit("data");
  }

  function wantedSignals() {
    const plots = [...area.querySelectorAll(".plot")];
    const names = [...plots.filter(isNearSight), ...plots].map((plot) => plot.itemName);
    const wanted = new Set([chosenAngles().reference?.name ?? "", ...names]);
    return [...wanted].slice(0, MOST_SIGNALS).sort();
  }

  function addPins() {
    for (const { itemName, parentElement: card } of area.querySelectorAll(".plot")) {
      if (card.querySelector(".pin")) continue;
      const pin = document.createElement("button");
      Object.assign(pin, { className: "pin", textContent: "Pin", title: "Keep it in front" });
      pin.setAttribute("aria-pressed", pinned.has(itemName));
      pin.onclick = () => {
        if (!pinned.delete(itemName)) pinned.add(itemName);
        pin.setAttribute("aria-pressed", pinned.has(itemName));
        sessionStorage.setItem("pinned", JSON.stringify([...pinned]));
        show(data);
      };
      card.querySelector(".save").prepend(pin);
    }
  }

  function drawProgress() {
    bar.value = data.end;
    const decimals = bar.max < 100 ? 1 : 0;
    clock.textContent = `${data.end.toFixed(decimals)} of ${bar.max} s`;
  }

  function drawTotals() {
    const card = document.getElementById("totals");
    card.querySelectorAll("tbody tr").forEach((row, index) => {
      const { cells, has_missed } = data.totals[index];
      cells.forEach((text, column) => (row.cells[column + 1].textContent = text));
      row.lastElementChild.classList.toggle("bad", has_missed);
    });
    card.querySelector(".notice").hidden = data.totals.every(({ is_valid }) => is_valid);
  }

  const isPaused = () => pause.getAttribute("aria-pressed") === "true";
  pause.onclick = () => pause.setAttribute("aria-pressed", !isPaused());

  // Calls `listener` when the page has other plots, or another reference for its angles.
  function onChoice(listener) {
    new MutationObserver(listener).observe(area, { childList: true });
    document.getElementById("angles").addEventListener("change", listener);
  }

  addOtherSignals();
  onChoice(addPins);
  page.on("data", drawProgress);
  page.on("data", drawTotals);
  return { show, wantedSignals, isPaused, onChoice };
})();
