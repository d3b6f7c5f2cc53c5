"""The limit on nesting, at each way into a scenario."""

import pytest

import gridloop
from gridloop.core.errors import InputError
from gridloop.core.limits import NESTING
from gridloop.scenarios.boards import config_folder, list_boards
from gridloop.scenarios.document import parse_value, parse_values
from gridloop.scenarios.files import bundled, read_toml

SCENARIO = next(iter(bundled()))
FORMS = {
    "arrays": lambda levels: "a = " + "[" * (levels - 1) + "1" + "]" * (levels - 1),
    "inline tables": lambda levels: "a = " + "{ a = " * (levels - 1) + "1" + " }" * (levels - 1),
    "table name": lambda levels: "[" + ".".join("a" * (levels - 1)) + "]\nb = 1",
    "dotted key": lambda levels: " . ".join(['"a.b"'] * levels) + " = 1",
}


def assert_refused(function, *arguments, **options):
    with pytest.raises(InputError, match=f"more than {NESTING} levels") as caught:
        function(*arguments, **options)
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 300


def nested(levels):
    value = 1
    for _ in range(levels):
        value = [value]
    return value


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_file_may_reach_the_limit_but_not_exceed_it(tmp_path, form):
    path = tmp_path / "deep.toml"
    path.write_text(form(NESTING))
    assert read_toml(path, "deep.toml")
    for levels in (NESTING + 1, 600, 1500, 100_000):
        path.write_text(form(levels))
        assert_refused(gridloop.load, path)


def test_texts_and_comments_are_not_nesting(tmp_path):
    text = "[{a." * 200 + "a." * 200
    path = tmp_path / "text.toml"
    path.write_text(f'# {text}\na = "\\"{text}"\nb = """\n"{text}""""\nc = \'\'\'\n{text}\'\'\'')
    assert list(read_toml(path, "text.toml")) == ["a", "b", "c"]


def test_values_of_set_and_vary():
    assert_refused(parse_value, "[" * 600 + "]" * 600)
    assert_refused(parse_values, "1, " + "{a=" * 600 + "1" + "}" * 600)
    with pytest.raises(InputError, match="too many digits"):
        parse_value("1" * 5000)


def test_overrides_and_sweeps_from_python(tmp_path):
    circle = []
    circle += [circle, circle]
    for key, value in [("a." * 1500 + "a", 1), ("a", nested(2000)), ("a", circle)]:
        assert_refused(gridloop.load, SCENARIO, {key: value})
        assert_refused(gridloop.sweep, SCENARIO, vary={key: [value]}, out=tmp_path)
        assert_refused(gridloop.sweep, SCENARIO, overrides={key: value}, out=tmp_path)


def test_the_list_of_boards():
    config_folder().mkdir(parents=True, exist_ok=True)
    (config_folder() / "boards.toml").write_text(FORMS["arrays"](600))
    assert_refused(list_boards)
