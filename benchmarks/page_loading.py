"""Times the loading of a 1,354-bus grid's report against the wind turbine's, in Chromium.

A page is usable once it has drawn all that it draws by itself. The grid's page must then also
answer: its time includes a move of the diagram's slider.
"""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from playwright.sync_api import sync_playwright

import gridloop
from benchmarks.results import Result
from benchmarks.wls import grid_scenario

LOADS = 5
GRID_SECONDS = 60
MOST_RATIO = 2


def loading_time(browser, path):
    """Return the seconds until the page is usable, in a window of its own with an empty cache."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    began = perf_counter()
    page.goto(path.resolve().as_uri())
    page.wait_for_selector("body[data-drawn]", state="attached", timeout=120_000)
    if page.evaluate("Boolean(data.diagram)"):
        page.press("#diagram input", "Home")
        assert page.inner_text("#diagram output") == "0 s"
    page.evaluate("new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)))")
    seconds = perf_counter() - began
    page.close()
    return seconds


def compared(grid_page, turbine_page, loads=LOADS):
    """Return the result for two reports. They take turns, so a busy machine slows both alike."""
    executable = os.environ.get("GRIDLOOP_BROWSER") or shutil.which("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable)
        pages = (grid_page, turbine_page)
        times = [[loading_time(browser, path) for path in pages] for _ in range(loads)]
    grid, turbine = np.median(times, axis=0).tolist()
    work = "Loading the report of 1,354 buses"
    return Result(work, grid, turbine, "that of wtg/noise", most=MOST_RATIO * turbine)


def measure():
    with TemporaryDirectory() as out:
        scenario = grid_scenario("case1354pegase", {"duration": GRID_SECONDS})
        grid = gridloop.run(scenario, out=Path(out, "grid"), target="inline")
        turbine = gridloop.run("wtg/noise", out=Path(out, "turbine"), target="inline")
        yield compared(grid.report_path, turbine.report_path)
