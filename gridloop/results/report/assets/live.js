// Asks the live view's server for news, again and again. See live/server.py.
(async () => {
  const PERIOD = 1; // s
  const IDLE_PER_BUSY = 3; // a slow computer draws less often, so that the run keeps its CPU
  const RETRY_AFTER = 3000; // ms
  const BADGES = {
    waiting: ["waiting", ""],
    running: ["running", "running"],
    scoring: ["scoring", "running"],
    finished: ["finished", ""],
    unreported: ["no report", "warning"],
    killed: ["killed", "failed"],
    unreadable: ["cannot be shown", "failed"],
    gone: ["not connected", "failed"],
  };
  const GONE = "The live view's server has gone, so this page is not updated. The run may go on.";
  const FAILED_TO_START = "The live view has ended before any run began.";
  const first = JSON.parse(document.getElementById("state").textContent);
  let waiting = null; // ends the present request
  let asked = ""; // the signals of the present request
  let received = ""; // the signals in `data`

  function showPhase({ phase, notice }) {
    const [words, look] = BADGES[phase];
    const badge = document.getElementById("phase");
    Object.assign(badge, { textContent: words, className: `badge ${look}` });
    const line = document.getElementById("notice");
    Object.assign(line, { hidden: !notice, className: `notice ${look}` });
    if (line.textContent !== notice) line.textContent = notice;
  }

  const signalQuery = () =>
    String(new URLSearchParams((liveParts?.wantedSignals() ?? []).map((name) => ["signal", name])));

  // The revision "any" asks for no data, and an empty one for data even if nothing is new.
  async function ask(wait) {
    asked = signalQuery();
    const isNewChoice = asked !== received && !document.hidden;
    const isHeld = !liveParts || document.hidden || liveParts.isPaused();
    const query = new URLSearchParams({
      page: first.page,
      revision: isNewChoice ? "" : isHeld ? "any" : data.revision,
      wait: isNewChoice ? 0.1 : wait.toFixed(2),
    });
    waiting = new AbortController();
    const answer = await fetch(`state?${query}&${asked}`, { signal: waiting.signal });
    if (!answer.ok) return { page: first.page, phase: "unreadable", notice: await answer.text() };
    return answer.json();
  }

  const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

  showPhase(first);
  await liveParts?.show(data);
  liveParts?.onChoice(() => signalQuery() !== asked && waiting?.abort());
  document.body.dataset.drawn = "true";
  let wait = PERIOD;
  for (;;) {
    let state;
    try {
      state = await ask(wait);
    } catch (error) {
      if (error.name === "AbortError") continue;
      showPhase({ phase: "gone", notice: GONE });
      await sleep(RETRY_AFTER);
      continue;
    }
    if (state.page !== first.page) return location.reload();
    showPhase(state);
    if (state.data) {
      received = asked;
      const began = performance.now();
      await liveParts.show(state.data);
      wait = Math.max(PERIOD, (IDLE_PER_BUSY * (performance.now() - began)) / 1000);
    } else if (state.phase === "unreadable") {
      await sleep(RETRY_AFTER);
    }
    if (state.is_last) {
      if (state.phase === "waiting") showPhase({ phase: "gone", notice: FAILED_TO_START });
      return;
    }
  }
})();
