import subprocess
import sys

from tests.support import write


def test_the_fixture_fails_a_test_with_the_reason_and_the_option_moves_every_run():
    write(
        "suite/my.toml", 'extends = "wtg/noise"\nduration = 30\nestimators.improved.enabled = false'
    )
    write(
        "suite/test_mine.py",
        """
        def test_passes(run_scenario):
            assert run_scenario("my.toml", target="local").summary["targets"] == {"paper": "inline"}

        def test_fails(run_scenario):
            run_scenario("my.toml", {"expect.paper.rmse.p.max": 0.0})

        def test_is_strict(run_scenario):
            run_scenario("my.toml", {"estimators.paper.kind": "frozen"})

        def test_has_a_typo(run_scenario):
            run_scenario("my.toml", {"durtion": 5})
        """,
    )
    command = [sys.executable, "-m", "pytest", "suite", "--gridloop-target", "inline"]
    command.append("--gridloop-strict")
    printed = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "3 failed, 1 passed" in printed and "paper.rmse.p is" in printed
    assert "'paper' never changed its estimate" in printed
    assert "Did you mean 'duration'?" in printed and "loader.py" not in printed
