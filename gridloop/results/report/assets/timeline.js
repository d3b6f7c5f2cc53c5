// Draws `data.happenings` (happenings.py) as a list, and with `data.timeline` (timeline.py) as
// lanes over time.
(() => {
  const LISTED_AT_ONCE = 4;
  const MOST_NUMBERED = 12;
  const LANE_OF = { event: "Events", plant: "Plant", fault: "Bad data", outage: "Outages" };
  const KEY = {
    alarm: "alarm, with what it names (a thin line is one step)",
    model: "model alarm",
    failed: "failed step",
    clipped: "set-point clipped",
    dropped: "set-point did not act",
  };
  const card = document.getElementById("timeline");
  let zoom = null;
  let cursor = null;

  const rounded = (seconds) => String(Number(seconds.toPrecision(6)));
  const period = (from, to) => `${rounded(from)}${to > from ? ` to ${rounded(to)}` : ""} s`;
  const whole = ({ start }) => [start, data.end > start ? data.end : start + 1];
  const range = () => zoom || whole(data.timeline);
  const percent = (time) => (100 * (time - range()[0])) / (range()[1] - range()[0]);

  function when({ spans }) {
    const all = period(spans[0][0], spans.at(-1)[1]);
    return spans.length > 1 ? `Several times, ${all}` : all;
  }

  function drawList() {
    const [first, further] = card.querySelectorAll(".happenings");
    first.replaceChildren();
    further.replaceChildren();
    const count = data.happenings.length;
    const listed = count > LISTED_AT_ONCE ? LISTED_AT_ONCE - 1 : count;
    data.happenings.forEach((happening, index) => {
      const item = addElement(index < listed ? first : further, "li", happening.kind);
      const number = addElement(item, "button", "number", index + 1);
      number.title = "Go to this time";
      number.onclick = () => page.emit("time", happening.spans[0][0]);
      addElement(item, "time", "", when(happening));
      addElement(item, "span", "", `${happening.text}.`);
    });
    if (!count) addElement(first, "li", "quiet", "No event, injected fault or outage.");
    further.parentElement.hidden = listed === count;
    further.previousElementSibling.textContent = `${count - listed} more`;
  }

  // Places an element from one time to another. Returns null if that is out of view.
  function place(track, className, from, to = from) {
    const [left, right] = [Math.max(percent(from), 0), Math.min(percent(to), 100)];
    if (right < left) return null;
    const element = addElement(track, "div", className);
    element.style.left = `${left}%`;
    if (to > from) element.style.width = `${right - left}%`;
    return element;
  }

  function addLane(lanes, label) {
    const lane = addElement(lanes, "div", "lane");
    addElement(lane, "span", "", label).title = label;
    const track = addElement(lane, "div", "track");
    const [start] = range();
    if (data.warmup > start) place(track, "warm-up", start, data.warmup).title = "warm-up";
    track.onclick = (click) => {
      const box = track.getBoundingClientRect();
      const [from, to] = range();
      page.emit("time", from + ((click.clientX - box.left) / box.width) * (to - from));
    };
    return track;
  }

  function drawHappenings(lanes) {
    for (const [kind, label] of Object.entries(LANE_OF)) {
      if (!data.happenings.some((happening) => happening.kind === kind)) continue;
      const track = addLane(lanes, label);
      data.happenings.forEach((happening, index) => {
        if (happening.kind !== kind) return;
        for (const [from, to] of happening.spans) {
          const mark = place(track, `mark ${kind}`, from, to);
          if (mark) mark.title = `${period(from, to)}: ${happening.text}`;
        }
        if (data.happenings.length > MOST_NUMBERED) return;
        const number = place(track, `number ${kind}`, happening.spans[0][0]);
        if (number) number.textContent = index + 1;
      });
    }
  }

  function drawLane(lanes, { label, estimator, marks, remark }) {
    const track = addLane(lanes, label);
    if (estimator !== null) {
      track.parentElement.dataset.estimator = estimator;
      track.parentElement.hidden = page.hidden.has(estimator);
      track.style.setProperty("--mark", colourOf(estimator));
    }
    if (!marks.length) addElement(track, "div", "remark", remark);
    for (const { kind, start, end, share, text } of marks) {
      const mark = place(track, `mark ${kind}`, start, end);
      if (!mark) continue;
      const part = `${Math.max(1, Math.floor(100 * share))} % of these steps`;
      const told = share < 1 ? `${text} (${part})` : text;
      addElement(mark, "span", "", told);
      mark.title = `${period(start, end)}: ${told}`;
      mark.style.opacity = 0.35 + 0.65 * share;
    }
  }

  function drawAxis(lanes) {
    const lane = addElement(lanes, "div", "lane axis");
    addElement(lane, "span", "", "time (s)");
    const track = addElement(lane, "div", "track");
    const [from, to] = range();
    const rough = (to - from) / 7;
    const decade = 10 ** Math.floor(Math.log10(rough));
    const step = decade * [1, 2, 5, 10].find((digit) => digit * decade >= rough);
    for (let count = Math.ceil(from / step); count * step <= to; count++) {
      const tick = place(track, "tick", count * step);
      if (tick) tick.textContent = rounded(count * step);
    }
  }

  function drawKey() {
    const key = card.querySelector(".key");
    key.replaceChildren();
    const shown = data.timeline.lanes.filter(({ estimator }) => !page.hidden.has(estimator));
    const marks = shown.flatMap((lane) => lane.marks);
    const kinds = new Set(marks.map(({ kind }) => kind));
    if (kinds.has("topology")) kinds.add("alarm");
    for (const [kind, words] of Object.entries(KEY)) {
      if (!kinds.has(kind)) continue;
      const entry = addElement(key, "span");
      addElement(addElement(entry, "span", "track"), "span", `mark ${kind}`);
      entry.append(words);
    }
  }

  function drawCursor() {
    card.querySelectorAll(".cursor").forEach((line) => line.remove());
    if (cursor === null) return;
    for (const track of card.querySelectorAll(".lane:not(.axis) .track")) {
      place(track, "cursor", cursor);
    }
  }

  function drawLanes() {
    const lanes = card.querySelector(".lanes");
    lanes.replaceChildren();
    drawHappenings(lanes);
    const rank = ({ estimator }) => data.estimators.findIndex(({ name }) => name === estimator);
    for (const lane of [...data.timeline.lanes].sort((a, b) => rank(a) - rank(b))) {
      drawLane(lanes, lane);
    }
    drawAxis(lanes);
    drawCursor();
  }

  function drawAll() {
    drawList();
    drawLanes();
    drawKey();
  }

  page.on("data", drawAll);
  page.on("hidden", drawAll);
  page.on("range", (chosen) => {
    zoom = chosen;
    drawLanes();
  });
  page.on("time", (time) => {
    cursor = time;
    drawCursor();
  });
  drawAll();
})();
