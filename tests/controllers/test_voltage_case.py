"""The start of `ieee33/voltage-control`. `benchmarks.closed_loop` runs all of it on many seeds."""

from benchmarks.closed_loop import missed_targets, seed_table

SCENARIO = "ieee33/voltage-control"


def test_control_removes_most_of_the_time_outside_the_band():
    table = seed_table(SCENARIO, seeds=[1], overrides={"duration": 60.0})
    assert not missed_targets(SCENARIO, table), table.T
