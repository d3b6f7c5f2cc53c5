import numpy as np
import pytest

import gridloop
from gridloop.estimators import Wls
from gridloop.results.report.overview import overview


class SilentOnBus3(Wls):
    def step(self, frame):
        estimate = super().step(frame)
        sigma = np.array(estimate.sigma)
        sigma[self.outputs.index("bus.3.vm")] = np.nan
        sigma[self.outputs.index("bus.1.va")] = 0.0  # the reference
        return gridloop.Estimate(estimate.values, sigma=sigma)


class WithoutSigmas(Wls):
    def step(self, frame):
        return gridloop.Estimate(super().step(frame).values)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    estimators = {"wls": {"kind": SilentOnBus3}, "bare": {"kind": WithoutSigmas}}
    scenario = {"extends": "ieee14/scada", "duration": 20, "estimators": estimators}
    return gridloop.run(scenario, out=tmp_path_factory.mktemp("run"), report=False)


def test_a_group_pools_the_normalised_errors_of_its_signals(run):
    errors = run.estimates("wls") - run.truth[run.estimates("wls").columns]
    normalised = errors / run.sigmas("wls")
    angles = normalised.filter(regex=r"\.va$").drop(columns="bus.1.va")
    assert run.figure("wls.groups.va.nees") == pytest.approx(np.mean(angles.to_numpy() ** 2))
    within = normalised.filter(regex=r"\.vm$").abs().to_numpy() <= 3
    assert run.figure("wls.groups.vm.within_3_sigma") == pytest.approx(within.mean())
    assert within.mean() <= 13 / 14


def test_an_estimator_without_sigmas_has_no_pooled_consistency(run):
    assert run.figure("bare.groups.vm.nees") is None
    assert run.figure("bare.groups.vm.within_3_sigma") is None
    rows = dict(overview(run.summary["estimators"]).rows)
    assert [bool(cell.aside) for cell in rows["NEES, vm"]] == [True, False]
    assert "RMSE, va (rad)" in rows
