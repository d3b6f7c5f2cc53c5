"""What a filter view makes of single frames."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

import gridloop
from gridloop import Channel, Frame
from gridloop.core import Options
from gridloop.core.arrays import wrap_angle
from gridloop.models import GridModel
from gridloop.models.filtering.grid import GridStep
from gridloop.models.signals import SignalsModel
from gridloop.testing import ContractError, check_model
from gridloop.testing.plants import exact_readings


@cache
def model_and_frame(scenario="ieee14/scada", estimator="wls"):
    """Return a model, which the tests share, and its first frame without noise."""
    loaded = gridloop.load(scenario)
    model = loaded.model_for(estimator)
    values = exact_readings(loaded, model.channels, 0)
    return model, Frame(sequence=1, time=0.0, values=values, times=np.zeros(len(values)))


def later(model, frame, time, changes=None):
    """Return the frame sampled again at `time`, with other values for some channels."""
    values = frame.values.copy()
    names = [channel.name for channel in model.channels]
    for name, value in (changes or {}).items():
        values[names.index(name)] = value
    return replace(frame, time=time, values=values, times=np.where(np.isnan(values), np.nan, time))


def test_ieee14_is_pypowers_case_and_the_start_finds_its_voltages():
    loaded = gridloop.load("ieee14/scada", {"plant.load_noise": 0})
    model, frame = model_and_frame()
    now = model.filter_view().at(replace(frame, values=exact_readings(loaded, model.channels, 0)))
    x, _ = now.start()
    for _ in range(3):
        x = x + np.linalg.lstsq(now.H(x), now.z - now.h(x), rcond=None)[0]
    buses = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"]
    expected = np.column_stack([buses[:, 7], np.radians(buses[:, 8])]).ravel()
    assert now.output_values(x) == pytest.approx(expected, abs=1e-7)


def test_the_nominal_state_is_near_the_cases_power_flow_unless_there_is_none():
    model, _ = model_and_frame()
    buses = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"]
    expected = np.column_stack([buses[:, 7], np.radians(buses[:, 8])]).ravel()
    assert model.filter_view().x0 == pytest.approx(np.delete(expected, 1), abs=0.01)
    overloaded = model.parameters.model_copy(update={"forecasts": {"14": (-50.0, 0.0)}})
    assert set(GridModel(overloaded, model.channels).filter_view().x0) == {0, 1}


def test_z_holds_the_analog_readings_that_are_present_and_the_zero_injection():
    model, frame = model_and_frame()
    view = model.filter_view()
    now = view.at(later(model, frame, 0.0, {"bus.2.vm": np.nan, "bus.3.vm": np.inf}))
    analog = [channel.name for channel in model.channels if channel.role != "breaker"]
    assert list(now.names) == [
        *(name for name in analog if name not in ("bus.2.vm", "bus.3.vm")),
        "zero-injection:bus.7.i_re",
        "zero-injection:bus.7.i_im",
    ]
    assert "bus.1.va" not in view.states
    assert np.linalg.matrix_rank(now.H(view.x0)) == len(view.states) == 27


@pytest.mark.parametrize("snapshot", [False, True])
def test_a_held_sample_is_given_once_unless_asked_for(snapshot):
    model, frame = model_and_frame()
    view = model.filter_view(snapshot=snapshot)
    count = len(view.at(frame).z)
    assert len(view.at(frame).z) == count  # the same frame again
    assert len(view.at(replace(frame, time=1.0)).z) == (count if snapshot else 0)
    assert len(view.at(frame).z) == count  # a new run


def test_the_start_waits_for_a_frame_with_readings():
    model, frame = model_and_frame()
    view = model.filter_view()
    nothing = np.full(len(frame.values), np.nan)
    view.at(replace(frame, values=nothing, times=nothing))
    first = view.at(later(model, frame, 1.0))
    assert first.predict(view.x0, view.P0)[0] == pytest.approx(first.start()[0])
    second = view.at(later(model, frame, 2.0))
    assert (second.dynamics(view.x0).transition == np.eye(27)).all()


def test_a_breakers_report_stays_in_its_view_and_changes_nothing_else():
    model, frame = model_and_frame()
    view = model.filter_view()
    x = view.at(frame).start()[0]

    def flow(now):
        return now.h(x)[now.names.index("branch.2-4.from.p")]

    before = view.at(frame)
    view.at(later(model, frame, 1.0, {"branch.2-4.breaker": 0.0}))
    silent = later(model, frame, 2.0, {"branch.2-4.breaker": np.nan})
    assert flow(view.at(silent)) == 0
    assert flow(before) == flow(model.filter_view().at(silent)) > 0.5
    assert model.closed(silent).all()


def test_a_grid_that_turns_through_pi_is_followed():
    model, frame = model_and_frame("nordic/steady")
    view = model.filter_view()
    phasors = model.map.read(frame.values)
    x, P = view.x0, view.P0
    truth = view.at(frame).start()[0]
    for step in range(5):
        turned = phasors * np.exp(0.9j * step)
        values = frame.values.copy()
        values[model.map.first] = np.where(model.map.polar, np.abs(turned), turned.real)
        values[model.map.second] = np.where(model.map.polar, np.angle(turned), turned.imag)
        now = view.at(later(model, replace(frame, values=values), 0.1 * step))
        x, P = now.predict(x, P)
        assert np.abs((now.z - now.h(x)) / now.sigma).max() < 0.5
    assert np.abs(wrap_angle(x[1::2] - truth[1::2] - 3.6)).max() < 1e-3


@pytest.mark.parametrize("scenario", ["acdc/baseline", "ieee33/noise", "wtg/noise"])
def test_the_outputs_sigmas_are_those_of_random_states(scenario):
    model, frame = model_and_frame(scenario, "paper")
    now = model.filter_view().at(frame)
    x, P = now.start()
    P /= 100  # the losses of a converter have a kink
    draws = np.random.default_rng(0).standard_normal((400, len(x))) @ np.linalg.cholesky(P).T
    spread = np.std([now.output_values(x + draw) for draw in draws], axis=0)
    assert now.estimate(x, P).sigma == pytest.approx(spread, rel=0.15, abs=1e-12)


def test_a_negative_variance_does_not_pass_for_an_exact_output():
    model, frame = model_and_frame()
    view = model.filter_view()
    assert np.isnan(view.at(frame).estimate(view.x0, -view.P0).sigma[0])


def test_signals_are_filtered_in_any_unit_and_an_exact_one_is_passed_on():
    channels = [
        Channel(name=name, signal=name, sensor="s", unit="", sigma=sigma)
        for name, sigma in (("watts", 1e4), ("status", 0.0))
    ]
    view = SignalsModel(Options(), channels).filter_view()
    now = view.at(Frame(sequence=1, time=0.0, values=np.array([2e7, 1.0]), times=np.zeros(2)))
    estimate = now.estimate(*now.start())
    assert list(estimate.values) == [2e7, 1.0]
    assert estimate.sigma == pytest.approx([5e4, 0.0], rel=0.01)


def test_a_subclass_with_other_equations_gets_a_view_of_those():
    class Doubled(GridModel):
        def measure(self, state, frame):
            return 2 * super().measure(state, frame)

    model, frame = model_and_frame()
    view = Doubled(model.parameters, model.channels).filter_view()
    assert view.at(frame).h(view.x0)[0] == pytest.approx(2.0)


def test_mistakes_are_named():
    model, frame = model_and_frame()
    view = model.filter_view()
    with pytest.raises(ValueError, match=r"x has the shape \(27, 1\)"):
        view.at(frame).h(view.x0[:, None])
    with pytest.raises(ValueError, match="the frame has 3 values"):
        view.at(replace(frame, values=np.ones(3)))
    with pytest.raises(ValueError, match="without batteries"):
        _ = model_and_frame("ieee33/noise", "paper")[0].filter_view().lasting_errors
    with pytest.raises(ValueError, match="drift should be"):
        model.filter_view(drift=float("nan"))


def test_check_model_finds_a_wrong_jacobian_of_the_view(monkeypatch):
    monkeypatch.setattr(GridStep, "_by_states", lambda self, rows, _: rows[:, self._view.is_state])
    with pytest.raises(ContractError, match=r"filter view's H\(\) gives .* by bus.1.vm"):
        check_model("ieee14/scada")
