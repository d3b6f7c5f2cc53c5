"""The overview of `nordic/fault` shows only figures that mean something."""

import gridloop
from gridloop.results.report.overview import overview


def test_there_is_no_row_for_the_tve(tmp_path):
    overrides = {"duration": 0.1, "warmup": 0, "events": [], "estimators.baseline.enabled": False}
    run = gridloop.run("nordic/fault", overrides, target="inline", report=False, out=tmp_path)
    assert "Mean TVE (%)" not in dict(overview(run.summary["estimators"]).rows)
