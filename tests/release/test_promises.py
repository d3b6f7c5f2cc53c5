"""What release 0.1 offered keeps working. `survey.py` stored it from that release."""

import json
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import gridloop
from tests.release import survey
from tests.support import cli, install_plugin

RELEASE = Path(__file__).with_name("0.1")

pytestmark = pytest.mark.filterwarnings("ignore:gridloop:DeprecationWarning")


def stored(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def accepts_old_calls(old, new):
    """Whether a function with the new signature takes every call that the old one took."""
    if not old or old == new:
        return True
    if not new:
        return False
    old_words, new_words = (text.strip("()").replace("=", " =").split(", ") for text in (old, new))
    old_names, new_names = (
        [word.split()[0] for word in words if word] for words in (old_words, new_words)
    )
    positional = old_names[: old_names.index("*")] if "*" in old_names else old_names
    required = {word for word in new_words if word and word[0] != "*" and not word.endswith("=")}
    return (
        new_names[: len(positional)] == positional
        and set(old_names) - {"*"} <= set(new_names)
        and required <= set(old_words)
    )


@pytest.mark.parametrize(
    ("old", "new", "accepted"),
    [
        ("(a, b=)", "(a, b=, *, c=)", True),
        ("(a, *, b)", "(a, b=)", True),
        ("(a, b)", "(b, a)", False),
        ("(a, b)", "(a, *, b)", False),
        ("(a, b=)", "(a, b)", False),
        ("(a)", "(a, b)", False),
        ("(a, *, b=)", "(a, *, c=)", False),
    ],
)
def test_the_comparison_of_signatures_sees_a_break(old, new, accepted):
    assert accepts_old_calls(old, new) == accepted


@pytest.mark.parametrize(("module", "names"), stored("python").items(), ids=list(stored("python")))
def test_python_names_and_signatures(module, names):
    imported = import_module(module)
    broken = []
    for name, old in names.items():
        new = survey.description_of(getattr(imported, name))
        old_members, new_members = (
            own if isinstance(own, dict) else {"": own} for own in (old, new)
        )
        for member, signature in old_members.items():
            if member not in new_members or not accepts_old_calls(signature, new_members[member]):
                broken.append(
                    f"{name}.{member}{signature} is now {new_members.get(member, 'gone')}"
                )
    assert broken == []


def test_commands_and_flags():
    offered = survey.commands()
    promised = {
        (command, flag) for command, flags in stored("commands").items() for flag in ["", *flags]
    }
    assert (
        promised - {(command, flag) for command, flags in offered.items() for flag in ["", *flags]}
        == set()
    )


def test_scenario_keys():
    offered = survey.scenario_keys(json.loads(cli("schema").stdout))
    assert set(stored("keys")) - set(offered) == set()


@pytest.mark.parametrize("name", stored("bundled"))
def test_bundled_scenarios_keep_their_channels_and_estimators(name):
    old, new = stored("bundled")[name], survey.outline_of(gridloop.load(name))
    assert (new["channels"], new["hash"]) == (old["channels"], old["hash"])
    assert old["estimators"].items() <= new["estimators"].items()


def without_angles_of_rounding(table, truth):
    """Give each phasor that is truly zero as its magnitude.

    Its noise is drawn along and across it, so the processor's rounding sets the direction.
    """
    table = table.copy()
    for real in table.columns.intersection(truth.columns[truth.columns.str.endswith("_re")]):
        parts = [real, real.removesuffix("_re") + "_im"]
        if truth[parts].abs().max(axis=None) < 1e-12:
            table[real] = (table[real] ** 2 + table.pop(parts[1]) ** 2) ** 0.5
    return table


@pytest.mark.parametrize("plant", stored("figures"))
def test_a_short_run_keeps_its_truth_measurements_and_figures(plant):
    file = RELEASE / f"scenarios/{plant}.toml"
    run = survey.short_run(file, "run")
    for table in survey.TABLES:
        promised = pd.read_csv(file.with_suffix(f".{table}.csv"))
        pair = [without_angles_of_rounding(x, run.truth) for x in (getattr(run, table), promised)]
        for each in pair:  # a second derivative magnifies the rounding
            each[each.filter(like=".rocof").columns] /= 10
        # Another processor may round a float32 on the wire the other way.
        pd.testing.assert_frame_equal(*pair, check_dtype=False, rtol=1e-6, atol=1e-8)
    assert set(stored("figures")[plant]) - set(survey.figures_of(run)) == set()


def test_the_estimator_example_runs_unchanged():
    run = gridloop.run(RELEASE / "examples/smoother.toml", report=False)
    assert run.passed and run.figure("mine.rmse_ratio.p") < 0.7


def test_the_plugin_example_runs_unchanged(monkeypatch):
    install_plugin(RELEASE / "examples/plugin", monkeypatch)
    run = gridloop.run(RELEASE / "examples/plugin/cable.toml", report=False)
    assert run.passed and run.figure("raw.rmse.temperature") == pytest.approx(
        0.5 / 12**0.5, rel=0.2
    )
