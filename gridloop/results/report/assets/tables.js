// Sorts and filters the long tables of macros.html.
//
// The page holds only the first rows of such a table as HTML. All its rows are in a block of JSON
// (see PackedRow in table.py), which is read when the reader first scrolls, sorts or filters.

const TABLE_ROWS_AT_ONCE = 100;
const longTables = new WeakMap();
const byName = new Intl.Collator("en", { numeric: true }).compare; // bus.2 before bus.10

class LongTable {
  constructor(element) {
    this.element = element;
    this.table = element.querySelector("table");
    this.all = JSON.parse(element.querySelector("script").textContent);
    this.chosen = this.all;
    this.column = null; // the one that is sorted by, where 0 holds the names
    this.isReversed = false;
  }

  // Returns the long table that an event happened in, if any.
  static around(target) {
    const element = target.closest?.(".long-table");
    if (element && !longTables.has(element)) longTables.set(element, new LongTable(element));
    return longTables.get(element);
  }

  // Clicks on one heading sort worst first, then best first, and then restore the first order.
  sortBy(column) {
    const isSame = column === this.column;
    this.column = isSame && this.isReversed ? null : column;
    this.isReversed = isSame && !this.isReversed;
    for (const heading of this.table.tHead.rows[0].cells) heading.removeAttribute("aria-sort");
    if (this.column !== null) {
      const isAscending = (column === 0) !== this.isReversed;
      const heading = this.table.tHead.rows[0].cells[column];
      heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
    }
    this.choose();
  }

  compare(one, other) {
    const sign = this.isReversed ? -1 : 1;
    if (this.column === 0) return sign * byName(one[0], other[0]);
    const [rank, otherRank] = [one[this.column][0], other[this.column][0]];
    // A figure that does not apply comes last in either direction.
    return (rank < 0) - (otherRank < 0) || sign * (rank - otherRank);
  }

  choose() {
    // A name must hold every word of the filter, in which * stands for any text.
    const words = this.element.querySelector("input").value.toLowerCase().split(/\s+/);
    const patterns = words.map((word) => word.split("*"));
    const isText = "text" in this.element.dataset;
    this.chosen = this.all.filter(([name, ...cells]) => {
      const searched = isText ? [name, ...cells.map(([, text]) => text)].join(" ") : name;
      return patterns.every((parts) => holdsInOrder(searched.toLowerCase(), parts));
    });
    if (this.column !== null) this.chosen.sort((one, other) => this.compare(one, other));
    this.table.tBodies[0].replaceChildren();
    this.table.parentElement.scrollTop = 0;
    this.drawMore();
    this.describe();
  }

  describe() {
    const status = this.element.querySelector("output");
    const [count, total] = [this.chosen, this.all].map((rows) => rows.length.toLocaleString("en"));
    let order = status.dataset.order;
    if (this.column !== null) {
      const heading = this.table.tHead.rows[0].cells[this.column];
      order = `, by ${this.column ? heading.textContent : "name"}`;
      if (this.column && status.dataset.order) {
        order += this.isReversed ? ", best first" : ", worst first";
      }
    }
    status.textContent = `${count === total ? "" : `${count} of `}${total} rows${order}`;
  }

  drawMore() {
    const body = this.table.tBodies[0];
    const drawn = body.rows.length;
    for (const [name, ...cells] of this.chosen.slice(drawn, drawn + TABLE_ROWS_AT_ONCE)) {
      const row = body.insertRow();
      row.appendChild(document.createElement("th")).textContent = name;
      for (const [, text, aside, highlight] of cells) {
        const cell = row.insertCell();
        cell.textContent = aside ? `${text} ` : text;
        if (aside) cell.appendChild(document.createElement("small")).textContent = `(${aside})`;
        if (highlight) cell.className = highlight;
      }
    }
    markEstimatorColumns(this.table);
  }
}

function holdsInOrder(text, parts) {
  let position = 0;
  return parts.every((part) => {
    const found = text.indexOf(part, position);
    position = found + part.length;
    return found >= 0;
  });
}

// The document listens, so that tables which a live view puts in later work too.
document.addEventListener("click", ({ target }) => {
  const heading = target.closest?.(".long-table .scores thead th");
  if (heading) LongTable.around(heading).sortBy(heading.cellIndex);
});
document.addEventListener("keydown", (event) => {
  if (["Enter", " "].includes(event.key) && event.target.matches(".long-table thead span")) {
    event.preventDefault();
    event.target.click();
  }
});
document.addEventListener("input", ({ target }) => LongTable.around(target)?.choose());
document.addEventListener(
  "scroll",
  ({ target }) => {
    const isNearTheEnd = target.scrollHeight - target.scrollTop < 2 * target.clientHeight;
    if (isNearTheEnd) LongTable.around(target)?.drawMore();
  },
  { capture: true, passive: true }, // scroll events do not bubble
);
