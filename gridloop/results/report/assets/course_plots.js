// The plots that can follow a run in progress. `data` holds the CoursePlots of run_plots.py.
// The page needs signals.html, set_points.html and a section with the id "timing".
{% include "plot_queue.js" %}

{% include "time_marks.js" %}

{% include "time_plots.js" %}

{% include "signal_angles.js" %}

{% include "signal_plots.js" %}

{% include "signals.js" %}

{% include "set_point_plots.js" %}

{% include "timing_plots.js" %}
