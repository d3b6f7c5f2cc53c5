// Draws the plots of a run's report. `data` is the PlotData of run_plots.py.
{% include "course_plots.js" %}

{% include "network_plots.js" %}

{% include "error_plots.js" %}

const tabButtons = document.querySelectorAll("#accuracy button");

function showTab(chosen) {
  document.querySelectorAll("#accuracy .tab").forEach((tab, index) => {
    tab.hidden = index !== chosen;
    tabButtons[index].setAttribute("aria-pressed", index === chosen);
  });
}

tabButtons.forEach((button, index) => {
  button.onclick = () => showTab(index);
});

plotQueue.add([]).then(() => (document.body.dataset.drawn = "true"));
