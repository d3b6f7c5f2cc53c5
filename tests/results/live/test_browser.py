"""A browser follows real runs into their reports."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

import gridloop
from tests.support import GRIDLOOP, At, eventually, processes_with

PATIENCE = 60  # s
HAS_LINES = """(name) => [...document.querySelectorAll("#signals .plot")].some(
    (plot) => plot.itemName === name && plot.data?.some((line) => line.x.length > 5))"""


@pytest.fixture
def page(browser):
    """A page on which a console error, a dialog or a request to another server fails the test."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(1000 * PATIENCE)
    trouble = []
    servers = set()
    page.on("console", lambda said: said.type in ("error", "warning") and trouble.append(said.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: servers.add(request.url.split("/")[2]))
    yield page
    page.close()
    assert trouble == []
    assert [server.partition(":")[0] for server in servers] == ["127.0.0.1"]


def test_a_page_waits_for_a_run_follows_it_and_becomes_its_report(page, monkeypatch, tmp_path):
    monkeypatch.setenv("WATCHED_BY", str(tmp_path))
    checked = []

    def before_the_trip():
        page.wait_for_selector("#phase:text('running')")
        page.wait_for_selector("#diagram .map svg > *", state="attached")
        assert "No event" in page.inner_text("#timeline")
        checked.append("before")

    def after_the_trip():
        page.wait_for_selector("#timeline :text('Branch 4032-4044 trips')")
        page.wait_for_selector("#timeline .lanes .mark.topology")
        assert page.evaluate("parseFloat(document.querySelector('#diagram output').value)") > 2
        assert int(page.inner_text("#totals tbody td")) > 10
        page.fill("#filter", "bus.1041.vm")
        page.locator("#signals .pin").first.click()
        page.fill("#filter", "")
        eventually(lambda: page.evaluate(HAS_LINES, "bus.1041.vm"), patience=PATIENCE)
        assert page.inner_text("#signals h3").startswith("bus.1041.vm")
        checked.append("after")

    class Steps(At):
        """Holds the run, which is in lockstep, while the page is looked at."""

        def started(self, folder, manifest):
            before_the_trip()

    with gridloop.watch("run") as view:
        page.goto(view.url)
        assert "Waiting for a run" in page.inner_text("#notice")
        changes = {"duration": 3.0, "description": "<img src=x onerror=alert(1)>"}
        changes |= {f"estimators.{name}.enabled": False for name in ("paper", "wls")}
        monitor = Steps((2.85, after_the_trip))
        options = {"out": "run", "target": "inline", "monitor": monitor}
        run = gridloop.run("nordic/topology-heavy", changes, **options)
    assert run.summary["reasons"] == []
    assert checked == ["before", "after"]
    page.wait_for_selector("#main-scores")
    eventually(lambda: processes_with(f"WATCHED_BY={tmp_path}") == [], patience=90)


def test_ctrl_c_ends_a_watched_run_as_any_other_and_the_page_gets_the_report(page, tmp_path):
    command = [*GRIDLOOP, "run", "wtg/noise", "--clock=realtime", "--target=inline", "--json"]
    with subprocess.Popen(
        [*command, "--watch", "--set=sensors.scada.rate=10"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"WATCHED_BY": str(tmp_path)},
        process_group=0,
    ) as run:
        try:
            page.goto(run.stderr.readline().removeprefix("Live view: "))
            eventually(lambda: page.evaluate("data.end > 1"), patience=PATIENCE)
        finally:
            os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        output, errors = run.communicate(timeout=120)
    assert run.returncode == 130, errors
    summary = json.loads(output)
    assert summary["status"] == "aborted"
    page.wait_for_selector(".notice.failed:text('The run was interrupted.')")
    assert Path(summary["folder"], "report.html").exists()
    eventually(lambda: processes_with(f"WATCHED_BY={tmp_path}") == [], patience=90)
