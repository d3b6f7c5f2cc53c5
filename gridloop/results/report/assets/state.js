// What the parts of a page share. They talk to each other only through these events:
//
//   "hidden"   an estimator was hidden or shown: see `page.hidden`
//   "time"     the reader has chosen an instant, in seconds
//   "range"    the reader has zoomed the time axis to [from, to], or reset it with null
//   "signals"  the reader wants the plots of { title, names }
//   "data"     a live view has replaced `data`, so each part draws itself again
"use strict";
let data = JSON.parse(document.getElementById("data").textContent);

const page = {
  hidden: new Set(), // the names of the hidden estimators
  listeners: new Map(),

  on(event, listener) {
    this.listeners.set(event, [...(this.listeners.get(event) || []), listener]);
  },

  // Resolves when every listener has finished.
  emit(event, value) {
    return Promise.all((this.listeners.get(event) || []).map((listener) => listener(value)));
  },
};

// The Packer clips larger values to this, so that float32 holds them.
const LARGEST_PACKED = 3.4e35;

// Appends a new element to `parent`. Its text is never read as HTML.
function addElement(parent, tag, className = "", text = "") {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  element.textContent = text;
  return element;
}

// Decodes one of the arrays that the Packer of series.py encoded.
function unpack(index, arrays = data.arrays) {
  const text = arrays[index];
  const bytes = Uint8Array.from(atob(text.slice(1)), (char) => char.charCodeAt(0));
  return text[0] === "d" ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer);
}
