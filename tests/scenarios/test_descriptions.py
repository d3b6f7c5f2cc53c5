"""An estimator's description, and whether it is the user's own."""

import pytest

import gridloop
from gridloop.core.descriptions import describe_file, first_sentence
from gridloop.core.errors import InputError
from gridloop.hil.sweeps.jobs import Job
from gridloop.scenarios.files import bundled, read_document

USERS_FILE = '''
from gridloop.estimators import Passthrough

class Plain(Passthrough):
    """Copies the meters, as in Fig. 2
    of J. Doe et al. and others. It does nothing else."""

class Inherits(Plain):
    pass

class Takes(Passthrough):
    def __init__(self, model, description):
        assert description == "mine"
        super().__init__(model)

class Forwards(Passthrough):
    def __init__(self, model, **options):
        super().__init__(model, **options)

class Reads(Passthrough):
    def __init__(self, model, **options):
        assert options == {"description": "mine"}
        super().__init__(model)
'''
SHORT = {"duration": 3, "warmup": 0}


@pytest.fixture
def users_file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(USERS_FILE)
    return path


def test_every_bundled_estimator_has_a_short_description_of_its_own():
    for name in bundled():
        tables = read_document(name).table["estimators"]
        texts = [table["description"] for table in tables.values()]
        assert len(set(texts)) == len(texts)
        assert max(map(len, texts)) <= 75
        if "paper" in tables:
            assert tables["paper"]["description"].startswith("Our implementation of the published")


def test_descriptions_are_read_without_running_the_code(users_file, tmp_path):
    users_file.write_text(USERS_FILE + "raise SystemExit")
    sentence = "Copies the meters, as in Fig. 2 of J. Doe et al. and others"
    assert describe_file(users_file, "Plain") == sentence
    assert describe_file(users_file, "Inherits") == "The class Inherits in mine.py"
    assert first_sentence("A gain of 0.5\n\nOptions follow.") == "A gain of 0.5"
    source = tmp_path / "mine.c"
    for text in (
        "// SPDX-License-Identifier: MIT\n\n/**\n * A low-pass\n * filter. More.\n */\nint x;",
        "// A low-pass\r\n// filter\r\n#include <math.h>\r\n// Not this.",
    ):
        source.write_bytes(text.encode())
        assert describe_file(source, "") == "A low-pass filter"


def test_a_new_kind_or_a_device_drops_the_description():
    overrides = {"estimators.paper.kind": "passthrough", "estimators.improved.target": "external"}
    entries = gridloop.load("wtg/noise", overrides).estimators
    assert entries["paper"].description.startswith("Returns the measurements unchanged")
    assert entries["improved"].description == "An external device"
    assert gridloop.load("wtg/noise", {"target": "external"}).estimators["external"].own


@pytest.mark.parametrize("kind", ["passthrough", "wtg-wls-c", "external"])
def test_a_description_is_text_and_no_option(kind):
    table = {"kind": kind, "description": "Two\nlines"}
    entry = gridloop.load("wtg/noise", {"estimators.x": table}).estimators["x"]
    assert (entry.description, entry.options) == ("Two lines", {})
    with pytest.raises(InputError, match=r"estimators\.x\.description: should be text"):
        gridloop.load("wtg/noise", {"estimators.x": table | {"description": 3}})


def test_only_an_estimator_with_such_an_option_gets_the_description(users_file, tmp_path):
    def overrides(text):
        return SHORT | {
            "estimators.improved.enabled": False,
            "estimators.paper.description": text,
            "estimators.plain": {"kind": f"{users_file}:Plain", "description": text},
            "estimators.inherits": {"kind": f"{users_file}:Inherits", "description": "Said"},
            "estimators.takes": {"kind": f"{users_file}:Takes", "description": "mine"},
            "estimators.added": {"kind": "passthrough"},
        }

    runs = [
        gridloop.run("wtg/noise", overrides(x), target="inline", report=False, out=tmp_path / x)
        for x in "ab"
    ]
    summary = runs[0].summary
    assert summary["status"] == "passed"
    assert list(summary["estimators"]) == ["paper", "plain", "inherits", "takes", "added"]
    assert summary["own"] == ["plain", "inherits", "takes", "added"]
    assert summary["descriptions"]["inherits"] == "Said"
    assert gridloop.load(runs[0].path).estimators["paper"].description == "a"
    shown = runs[0]._repr_html_()
    assert shown.index(">added<") < shown.index(">paper<")
    assert "Said" in shown
    assert gridloop.compare(*runs, out=tmp_path / "compared").differences == {}

    def key(changes):
        return Job.of(gridloop.load("wtg/noise", changes)).key

    assert key(overrides("a")) == key(overrides("b"))
    assert key(overrides("a")) != key(overrides("a") | {"estimators.takes.description": "other"})


def test_a_description_does_not_break_a_class_that_passes_its_options_on(users_file, tmp_path):
    overrides = SHORT | {
        "estimators.improved.enabled": False,
        "estimators.forwards": {"kind": f"{users_file}:Forwards", "description": "Said"},
        "estimators.reads": {"kind": f"{users_file}:Reads", "description": "mine"},
    }
    options = {"target": "inline", "report": False, "out": tmp_path / "run"}
    summary = gridloop.run("wtg/noise", overrides, **options).summary
    assert summary["descriptions"]["forwards"] == "Said"
    assert summary["estimators"]["forwards"]["coverage"] == 1
    with pytest.raises(InputError, match="misspelt"):
        gridloop.run("wtg/noise", overrides | {"estimators.forwards.misspelt": 1}, **options)
