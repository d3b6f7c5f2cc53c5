// Saves what a page shows as files. Nothing leaves the browser.
const LONGEST_FILE_NAME = 120;

// `name` has no ending, and may hold any character. The page's own name is put before it.
function saveFile(name, ending, type, text) {
  const whole = `${document.title.replace(/ · gridloop$/, "")} ${name}`;
  const plain = whole.replace(/[^\p{L}\p{N}_.]+/gu, "-").slice(-LONGEST_FILE_NAME);
  const link = document.createElement("a");
  link.download = `${plain.replace(/^[-.]+|[-.]+$/g, "")}.${ending}`;
  link.href = URL.createObjectURL(new Blob([text], { type }));
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// `drawing` is an <svg> element, or its text. The page's style sheets do not go with it.
function saveSvg(name, drawing) {
  const isText = typeof drawing === "string";
  const text = isText ? drawing : new XMLSerializer().serializeToString(drawing);
  saveFile(name, "svg", "image/svg+xml", text);
}

// `rows` is an array of arrays of numbers and texts, with the headings first.
function saveCsv(name, rows) {
  const text = rows.map((row) => `${row.map(csvField).join(",")}\r\n`).join("");
  // Without the byte order mark, Excel does not read the file as UTF-8.
  saveFile(name, "csv", "text/csv", /[^\x00-\x7f]/.test(text) ? `\ufeff${text}` : text);
}

// A missing number is an empty field. An apostrophe keeps a text from being run as a formula.
function csvField(value) {
  if (value === null || value === undefined || Number.isNaN(value)) return "";
  if (typeof value === "number") return String(value);
  const isFormula = /^\s*[=+\-@]|^[\t\r]/.test(value) && !Number.isFinite(Number(value));
  const text = isFormula ? `'${value}` : String(value);
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// Adds the buttons "SVG" and "CSV" to `parent`. `svg` and `csv` are what a click on each calls.
function addSaveButtons(parent, { svg, csv }) {
  const buttons = parent.appendChild(document.createElement("span"));
  buttons.className = "save";
  const add = (label, title, onclick) => {
    const button = buttons.appendChild(document.createElement("button"));
    Object.assign(button, { textContent: label, title, onclick });
  };
  add("SVG", "Save this picture as SVG", svg);
  add("CSV", "Save its data as CSV", csv);
  return buttons;
}
