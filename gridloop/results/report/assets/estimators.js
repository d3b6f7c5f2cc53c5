// The estimators' colours, and the hiding of an estimator everywhere on the page.
//
// A click on an element with `data-toggle-estimator="NAME"` hides or shows every element with
// `data-estimator="NAME"`, also those that are made later, and emits "hidden".

const labelOf = (name) => (data.estimators || []).find((label) => label.name === name);
const colourOf = (name) => labelOf(name)?.colour ?? "#5d6878";

const OUR_RUN = / \(our run\)$/; // follows a name in the tables of a paper's page

const hidingRules = document.head.appendChild(document.createElement("style"));

function toggleEstimator(name) {
  if (!page.hidden.delete(name)) page.hidden.add(name);
  hidingRules.textContent = [...page.hidden]
    .map((hidden) => `[data-estimator="${CSS.escape(hidden)}"] { display: none !important; }`)
    .join("\n");
  markToggles();
  return page.emit("hidden", name);
}

// A toggle is pressed while its estimator is shown.
function markToggles() {
  for (const toggle of document.querySelectorAll("[data-toggle-estimator]")) {
    const name = toggle.dataset.toggleEstimator;
    const isShown = !page.hidden.has(name);
    toggle.setAttribute("aria-pressed", isShown);
    toggle.title = isShown ? `Hide ${name} on this page` : `Show ${name}`;
  }
}

// Ties each column that an estimator's name heads to that estimator, and gives it its colour.
function markEstimatorColumns(table) {
  for (const heading of table.tHead?.rows[0]?.cells ?? []) {
    const label = heading.cellIndex > 0 && labelOf(heading.textContent.replace(OUR_RUN, ""));
    if (!label) continue;
    heading.classList.add("estimator");
    heading.style.setProperty("--colour", label.colour);
    heading.title = label.description;
    for (const row of table.rows) {
      const cell = row.cells[heading.cellIndex];
      if (cell) cell.dataset.estimator = label.name;
    }
  }
}

function markEstimators() {
  document.querySelectorAll("table").forEach(markEstimatorColumns);
  markToggles();
}

document.addEventListener("click", (event) => {
  const toggle = event.target.closest?.("[data-toggle-estimator]");
  if (toggle) toggleEstimator(toggle.dataset.toggleEstimator);
});
// This waits for the other listeners, which may draw new toggles and tables.
page.on("data", () => Promise.resolve().then(markEstimators));
markEstimators();
