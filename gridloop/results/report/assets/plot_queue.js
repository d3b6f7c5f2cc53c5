// Draws plots one at a time, those in sight first, so that the page stays responsive.
// A plot is an element with a method `render`, which draws it as it should be at that moment.
const NEAR_SIGHT = 300; // px

const plotQueue = {
  due: new Set(),
  running: null,
  // It draws a plot that was put off, once the reader comes near it.
  watcher: new IntersectionObserver(
    (entries) => plotQueue.add(entries.filter((e) => e.isIntersecting).map((e) => e.target)),
    { rootMargin: `${NEAR_SIGHT}px` },
  ),

  // Resolves when all plots in the queue are drawn.
  add(plots) {
    for (const plot of plots) {
      this.watcher.unobserve(plot);
      this.due.add(plot);
    }
    this.running ??= this.run();
    return this.running;
  },

  // Draws the plots that are in sight, and puts off the others.
  addLazily(plots) {
    plots.filter((plot) => !isNearSight(plot)).forEach((plot) => this.watcher.observe(plot));
    return this.add(plots.filter(isNearSight));
  },

  remove(plot) {
    this.watcher.unobserve(plot);
    this.due.delete(plot);
  },

  // Waiting first lets every card be laid out, since a plot keeps the width that it starts with.
  async run() {
    await yieldToBrowser();
    while (this.due.size) {
      const plots = [...this.due];
      const plot = plots.find(isNearSight) ?? plots[0];
      this.due.delete(plot);
      try {
        // A hidden plot has no width to be drawn in.
        if (plot.clientWidth) await plot.render();
        else this.watcher.observe(plot);
      } catch (error) {
        reportError(error);
      }
      await yieldToBrowser();
    }
    this.running = null;
  },
};

function isNearSight(plot) {
  const { top, bottom, width } = plot.getBoundingClientRect();
  return width > 0 && bottom > -NEAR_SIGHT && top < innerHeight + NEAR_SIGHT;
}

// Gives `area` one card for each item, in order, and returns their plots. An item has a `name`,
// and a card that is there under that name stays, so that it keeps the reader's choices.
function showCards(area, items, subtitleOf, drawItem) {
  const old = new Map([...area.querySelectorAll(".plot")].map((plot) => [plot.itemName, plot]));
  const plots = items.map((item, index) => {
    const plot = old.get(item.name) ?? addPlot(area, item.name, subtitleOf(item));
    old.delete(item.name);
    plot.itemName = item.name;
    plot.thinned = item.thinned;
    plot.render = () => drawItem(plot, item);
    const card = plot.parentElement;
    if (area.children[index] !== card) area.insertBefore(card, area.children[index]);
    return plot;
  });
  for (const plot of old.values()) {
    plotQueue.remove(plot);
    Plotly.purge(plot);
    plot.parentElement.remove();
  }
  return plots;
}

// `show` makes a part's cards from `data` and returns their plots. It is called now and on "data".
function keepShown(show) {
  plotQueue.add(show());
  page.on("data", () => plotQueue.addLazily(show()));
}

// Shows how many cards are left, on a button that is hidden if there are none.
function showHowManyLeft(button, left) {
  button.hidden = left <= 0;
  button.textContent = `Show more (${left} left)`;
}

const queuedPlots = () => [...document.querySelectorAll(".plot")].filter((plot) => plot.render);

page.on("hidden", () => plotQueue.add(queuedPlots()));
