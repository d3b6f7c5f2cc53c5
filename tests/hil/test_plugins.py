import re
import shutil
import sys
from pathlib import Path

import pytest

import gridloop
from gridloop.testing import check_plant
from tests.support import ROOT, install_plugin, write

EXAMPLE = ROOT / "examples/plugin"


def test_a_plugin_plant_with_400_signals_runs_over_modbus_and_is_reported(
    tmp_path, monkeypatch, open_page
):
    write("site/wide-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: wide\nVersion: 1\n")
    entry_points = (
        "[gridloop.plants]\nwide = wide_plant:Wide\n[gridloop.models]\nwide = wide_plant:Direct\n"
    )
    write("site/wide-1.dist-info/entry_points.txt", entry_points)
    shutil.copy(Path(__file__).with_name("wide_plant.py"), "site")
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path / "site")])
    scenario = write(
        "wide.toml",
        """
        plant.kind = "wide"
        sensors.meters = { kind = "scada", sigma = { "bus.*.v" = 4.0, "bus.*.va" = 0.001 } }
        faults = [{ channels = "bus.177.*", kind = "missing", start = 20, end = 22 }]
        estimators.raw.kind = "passthrough"
        """,
    )
    run = gridloop.run(
        scenario, {"expect.raw.rmse.bus.7.va.max": 0.002, "sensors.meters.sigma.bus.9.va": 1.0}
    )
    assert (
        run.passed
        and run.figure("raw.statuses.partial") == 2
        and run.figure("raw.rmse.bus.9.va") > 0.5
    )
    assert run.figure("raw.groups.voltages.rmse") == pytest.approx(4 / 400, rel=0.03)
    page = open_page(run.report_path)
    assert page.locator("#signals h3").first.inner_text() == "bus.177.v"
    assert page.inner_text("#more") == "Show more (391 left)"


def test_the_worked_example_runs(monkeypatch):
    install_plugin(EXAMPLE, monkeypatch)
    run = gridloop.run(EXAMPLE / "cable.toml", report=False)
    assert run.passed
    sigma = 0.5 / 12**0.5
    assert run.figure("raw.rmse.temperature") == pytest.approx(sigma, rel=0.2)
    # Two readings of T, of which the voltage drop is 3.93 times as sensitive.
    fused = sigma / (1 + 3.93**2) ** 0.5
    assert run.figure("wls.rmse.temperature") == pytest.approx(fused, rel=0.2)
    assert run.figure("raw.traffic.delay.mean") == pytest.approx(10 * 24 / 1200)
    with_scada = gridloop.run(EXAMPLE / "scada.toml", target="inline", report=False)
    assert with_scada.figure("wls.rmse_ratio.temperature") == pytest.approx(0.45, rel=0.2)


def test_a_plugins_controller_closes_the_loop(monkeypatch):
    install_plugin(EXAMPLE, monkeypatch)
    run = gridloop.run(EXAMPLE / "derating.toml", target="inline", report=False)
    assert run.passed
    # In the steady state, T = 20 + 40 i^2 and i = (50 - T) / 10.
    assert run.truth["temperature"].iloc[-1] == pytest.approx(42.5, abs=0.3)
    check_plant(EXAMPLE / "derating.toml")


def test_the_guide_shows_the_examples_own_code():
    guide = (ROOT / "docs/guides/plugins.md").read_text()
    excerpts = re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', guide, re.M | re.S)
    assert len(excerpts) >= 4
    for file, text in excerpts:
        for paragraph in text.split("\n\n\n"):
            assert paragraph.strip() in (EXAMPLE / file).read_text()
