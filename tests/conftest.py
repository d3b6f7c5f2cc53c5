import os

import pytest
from hypothesis import settings

import gridloop
from tests.support import tool

settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, max_examples=60
)
settings.load_profile("repeatable")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """The tests share a cache of compiled files, which is not the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GRIDLOOP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test works in a folder of its own, and never sees the user's configuration."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GRIDLOOP_CONFIG", str(tmp_path / "config"))


@pytest.fixture
def quick():
    """Runs a scenario in this process, without its page."""

    def run(overrides=None, scenario="wtg/noise", **options):
        options = {"target": "inline", "report": False} | options
        return gridloop.run(scenario, {"duration": 30} | (overrides or {}), **options)

    return run


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    executable = os.environ.get("GRIDLOOP_BROWSER") or tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=executable, args=["--disable-background-networking"]
        )


@pytest.fixture
def open_page(browser):
    """Opens a page and awaits its plots. Any console error, dialog or request fails the test."""
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    trouble = []
    page.on(
        "console",
        lambda message: message.type in ("error", "warning") and trouble.append(message.text),
    )
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on(
        "request", lambda request: request.is_navigation_request() or trouble.append(request.url)
    )

    def visit(path):
        page.goto(path.resolve().as_uri())
        page.wait_for_selector("body[data-drawn]", timeout=90_000)
        return page

    yield visit
    page.close()
    assert trouble == []
