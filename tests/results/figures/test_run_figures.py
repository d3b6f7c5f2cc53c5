"""A run's figure shows the numbers in its tables, and the errors that were scored."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import gridloop
from gridloop.results.figures.thinning import MOST_POINTS, thinned_dots, thinned_line
from tests.results.figures.drawn import SAMPLES, legend, lines, points, svg_texts, words

FAILED = [3.0, 12.0, 13.0]
OWN = "_cost $a^$"
ESTIMATOR = f"""
from gridloop import Estimate, Estimator, Status

class Mine(Estimator):
    def __init__(self, model):
        self.outputs = ["p", "u_phase", "i_phase", "{OWN}", "flat"]
        self.names = [channel.name for channel in model.channels]

    def step(self, frame):
        if frame.time in {FAILED}:
            return Estimate(status=Status.UNOBSERVABLE)
        p, u, i = (frame.values[self.names.index(name)] for name in self.outputs[:3])
        values = [p + 0.1, u + 0.25 + 6.283185307179586, i - 0.125, frame.time, 1 + 1e-5 * p]
        return Estimate(values, sigma=[0.02] * 5)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    (folder / "mine.py").write_text(ESTIMATOR)
    overrides = {
        "duration": 20,
        "sensors.scada.signals": ["*"],
        "estimators.improved.enabled": False,
        "estimators.mine.kind": f"{folder / 'mine.py'}:Mine",
        "faults": [{"kind": "offset", "channels": ["p"], "at": [8.0], "sigmas": 20}],
        "events": [{"at": 17.0, "action": "stop"}],
    }
    return gridloop.run("wtg/noise", overrides, target="inline", report=False, out=folder / "run")


def test_the_values_are_those_of_the_tables(run):
    figure = run.plot("p", "q")
    for axes, name in zip(figure.axes, "pq", strict=True):
        assert np.array_equal(points(axes, "truth"), run.truth[["time", name]].T)
        assert np.array_equal(points(axes, "paper")[1], run.estimates("paper")[name].ffill())
        assert axes.get_ylabel() == f"{name} (pu)"
    measured = run.measurements.set_index("time")["p"]
    assert np.array_equal(points(figure.axes[0], "measured")[1], measured.drop(8.0))
    assert points(figure.axes[0], "bad data").tolist() == [[8.0], [measured[8.0]]]
    assert "mine" not in lines(figure.axes[1])


@pytest.mark.parametrize("signal", ["p", "u_phase"])
def test_the_errors_are_held_and_wrapped_as_they_are_scored(run, signal):
    times, errors = points(run.plot(signal, errors=True).axes[0], "mine")
    expected = np.angle(np.exp(1j * (run.estimates("mine").ffill() - run.truth)[signal]))
    assert errors == pytest.approx(expected)
    assert np.sqrt(np.mean(errors[times >= 5] ** 2)) == pytest.approx(
        run.figure(f"mine.rmse.{signal}")
    )


def test_the_band_is_the_reported_sigma(run):
    values, errors = run.plot("p", estimators="mine", errors="below", band=2).axes
    held = run.estimates("mine")["p"].ffill()
    for axes, centre in ((values, held[13]), (errors, 0)):
        outline = axes.collections[0].get_paths()[0].vertices
        assert sorted(outline[outline[:, 0] == 13, 1]) == pytest.approx(centre + np.r_[-0.04, 0.04])
    assert not run.plot("p", band=0).axes[0].collections


def test_angles_in_degrees_and_against_each_sources_own_reference(run):
    angle, power = run.plot("u_phase", "p", degrees=True, reference="i_phase").axes
    true = np.angle(np.exp(1j * (run.truth["u_phase"] - run.truth["i_phase"])), deg=True)
    assert points(angle, "truth")[1] == pytest.approx(true)
    assert points(angle, "mine")[1][10] == pytest.approx(true[10] + np.degrees(0.375), abs=1e-3)
    assert words(angle.yaxis.label) == "u_phase \N{MINUS SIGN} i_phase (degrees)"
    assert not angle.collections  # the covariance of the two is unknown
    assert np.array_equal(points(power, "truth")[1], run.truth["p"])
    assert run.plot("u_phase").axes[0].get_ylabel() == "u_phase (rad)"


def test_failed_steps_events_and_the_warm_up_are_marked(run):
    figure = run.plot("p", start=2, end=18)
    (axes,) = figure.axes
    assert points(axes, "mine: failed step")[0].tolist() == FAILED
    assert points(axes, "mine")[0].tolist() == list(range(2, 19))
    assert any(list(line.get_xdata()) == [17, 17] for line in axes.lines)
    (shade,) = axes.patches
    ends = axes.transData.inverted().transform(shade.get_window_extent())[:, 0]
    assert ends == pytest.approx([2, 5])
    assert {"warm-up", "event: stop", "mine: failed step"} <= set(legend(figure))
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert box.y0 >= axes.bbox.y1 and box.x0 >= 0 and box.x1 <= figure.bbox.x1
    bare = run.plot("p", marks=False, truth=False, measurements=False, legend=False)
    assert list(lines(bare.axes[0])) == ["paper", "mine"] and not bare.legends


def test_an_estimator_keeps_its_colour_and_dash(run):
    together = lines(run.plot("p").axes[0])
    alone = lines(run.plot("u_phase", estimators=["mine"]).axes[0])["mine"]
    for look in ("get_color", "get_linestyle"):
        own, other = (getattr(together[name], look)() for name in ("mine", "paper"))
        assert getattr(alone, look)() == own != other


def test_an_estimators_own_output_keeps_its_name_and_its_whole_values(run):
    figure = run.plot(OWN, "flat", errors="below")
    assert np.array_equal(points(figure.axes[0], "mine")[1], run.estimates("mine")[OWN].ffill())
    assert len(figure.axes) == 2 and OWN in svg_texts(figure)
    figure = run.plot("flat", band=0)
    figure.draw_without_rendering()
    ticks = figure.axes[0].get_yticklabels()
    assert all(float(tick.get_text()) == pytest.approx(1, abs=1e-4) for tick in ticks)


def test_it_draws_into_the_users_axes(run, tmp_path):
    own = Figure()
    left, right = own.subplots(1, 2)
    assert run.plot("p", ax=right, out="own.pdf") is own
    assert "truth" in lines(right) and right.get_legend() and not left.has_data()
    assert b"/FontFile2" in (tmp_path / "own.pdf").read_bytes()
    with pytest.raises(gridloop.InputError, match="needs 2 axes"):
        run.plot("p", "q", ax=left)


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (["rotor_sped"], {}, "Did you mean 'rotor_speed'"),
        ([], {}, "at least one signal"),
        ([3], {}, "with a string"),
        (["*"], {}, "at most 12 panels"),
        (["p"], {"estimators": "mien"}, "Did you mean 'mine'"),
        (["p"], {"start": 30}, "recorded from 0 to 19 s"),
        (["p"], {"reference": "u_phase"}, "applies to angles"),
        (["u_phase"], {"reference": "p"}, "no angle 'p'"),
        (["flat"], {"errors": True}, "has no errors"),
        (["flat"], {"estimators": "paper"}, "nothing to draw"),
        (["p"], {"errors": "both"}, "'below'"),
        (["p"], {"band": -1}, "band"),
        (["p"], {"width": 88}, "inches"),
        (["p"], {"out": "figure.jpg"}, r"\.svg, \.pdf or \.png"),
        (["p"], {"log_x": True}, "no option 'log_x'"),
    ],
)
def test_bad_input_is_named(run, signals, options, message):
    with pytest.raises(gridloop.InputError, match=message):
        gridloop.plot(run.path, *signals, **options)


def test_the_measurements_are_those_of_the_chosen_estimators_sensors(quick):
    overrides = {
        "duration": 6,
        "sensors.spare": {"kind": "scada", "rate": 1.0, "sigma": 0.1, "signals": ["p"]},
        "estimators.improved.enabled": False,
        "estimators.paper.sensors": ["scada"],
        "estimators.raw": {"kind": "passthrough", "sensors": ["spare"]},
    }
    run = quick(overrides)
    assert {"measured (scada)", "measured (spare)"} <= set(lines(run.plot("p").axes[0]))
    (axes,) = run.plot("p", estimators="raw").axes
    assert np.array_equal(points(axes, "measured")[1], run.measurements["spare:p"])


def test_a_run_of_the_release_is_drawn():
    run = gridloop.open_run(SAMPLES / "run-1")
    times, errors = points(run.plot("p", errors=True).axes[0], "paper")
    assert np.abs(errors[times >= 2]).max() == pytest.approx(run.figure("paper.max.p"))


@pytest.mark.parametrize("thinned", [thinned_line, thinned_dots])
def test_thinning_keeps_spikes(thinned):
    values = np.random.default_rng(1).normal(size=500_000)
    values[[123_457, 400_001]] = 9, -8
    times, kept = thinned(np.arange(len(values)), values)
    assert len(kept) <= MOST_POINTS and {123_457, 400_001} <= set(times)
    assert np.array_equal(kept, values[times])


def test_an_angle_is_drawn_on_the_truths_turn(quick):
    class Turned(gridloop.Estimator):
        def __init__(self, model):
            self.outputs = ["bus.2.va"]

        def step(self, frame):
            return gridloop.Estimate([2 * np.pi - 0.1])

    run = quick({"duration": 3, "warmup": 0, "estimators.mine.kind": Turned}, "ieee14/scada")
    assert points(run.plot("bus.2.va").axes[0], "mine")[1] == pytest.approx(-0.1)
