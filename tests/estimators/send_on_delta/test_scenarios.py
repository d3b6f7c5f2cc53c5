"""The bundled scenarios in which measuring matters. No filter was tuned on the seed used here."""

import pytest

from benchmarks.microgrid_accuracy import WITH_TUNED

TUNED_AND_BLIND = WITH_TUNED | {
    "estimators.paper.enabled": False,
    "estimators.improved.enabled": False,
    "links.static.enabled": False,
    "links.periodic.enabled": False,
}
DUTY_CYCLE_PERIOD = 6.1696  # s; 100 times the time on air of an event


def state_error(run, estimator):
    return run.figure(f"{estimator}.groups.state.rmse")


@pytest.mark.parametrize("case", ["settling", "steps", "field"])
def test_over_wifi_the_tuned_filter_beats_no_measurements(quick, case):
    run = quick(TUNED_AND_BLIND | {"duration": 1.6, "warmup": 0.6}, f"microgrid/{case}")
    assert state_error(run, "tuned") < state_error(run, "blind") / 2


def test_over_lorawan_it_beats_no_measurements_although_the_duty_cycle_delays_it(quick):
    run = quick(TUNED_AND_BLIND | {"duration": 45}, "microgrid/rare-steps")
    assert state_error(run, "tuned") < 0.7 * state_error(run, "blind")

    events = run.messages.query("kind == 'event'")
    delivered = events.dropna(subset="arrival").sort_values("arrival")
    assert delivered.groupby("node")["arrival"].diff().min() > DUTY_CYCLE_PERIOD - 1e-6
    assert (delivered["arrival"] - delivered["time"]).max() > 1
