"""A class from notebook cells must behave in its written source as it does in memory."""

import ast
import importlib
import linecache
import sys
from itertools import count
from types import ModuleType

import pytest

import gridloop
from gridloop.hil.agent.loading import load_class
from gridloop.scenarios.classes.given import given_class
from tests.support import listening_agent

_CELL_NUMBERS = count()
PRELUDE = """
import abc, collections, dataclasses, enum, functools, math, typing
import numpy as np
import scipy.linalg
from numpy import sqrt
from gridloop import Estimate, Estimator
from gridloop.core import Positive
"""


@pytest.fixture
def cells(monkeypatch):
    """Runs text as IPython does: each cell kept in linecache, and compiled by the statement."""
    module = ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", module)

    def run(text):
        for cell in (PRELUDE + text).split("\n#%%"):
            name = f"<cell {next(_CELL_NUMBERS)}>"
            linecache.cache[name] = (len(cell), None, cell.splitlines(keepends=True), name)
            for statement in ast.parse(cell).body:
                exec(compile(ast.Module([statement], []), name, "exec"), vars(module))
        return module.Mine

    return run


def rebuilt(cls):
    given, code = given_class(cls, {}, [])
    assert given.obstacle is None
    return load_class(code.source, code.class_name)


REPRODUCED = {
    "constants by their present values": """
GAIN = 1
TABLE = {1: (2.5, None), "a": {math.inf}, "z": -1j, "n": np.float32(0.1), "s": slice(1, None)}
BIG = np.asfortranarray(np.random.default_rng().normal(size=(30, 30)))
class Mine:
    drawn = np.random.default_rng().normal(size=2)
    def step(self, gain=GAIN, *, table=TABLE):
        return GAIN, gain, table, table is TABLE, self.drawn.tolist(), scipy.linalg.det(BIG)
#%%
GAIN = 2
BIG[0, 0] = 7
""",
    "views of arrays": """
STATE = np.zeros((2, 3), order="F")
ROW, BACKWARDS = STATE[1], STATE[:, ::-1]
COLUMN = np.random.default_rng(1).normal(size=(300, 9))[:, 5]
class Mine:
    def step(self):
        ROW[0] += 1
        return STATE.tolist(), BACKWARDS.tolist(), COLUMN @ COLUMN, COLUMN.strides
""",
    "patches": """
class Mine:
    gain = 1
    def step(self): return 0
    def gone(self): pass
#%%
def other(self): return self.gain, hasattr(self, "gone"), self.twice(2), sqrt(4.0)
Mine.step, Mine.gain, Mine.twice = other, 5, staticmethod(lambda x: 2 * x)
del Mine.gone
""",
    "an older base": """
class Base:
    def step(self): return "old"
#%%
class Mine(Base):
    def step(self): return super().step(), Base().step(), type(self).__mro__[1].__name__
#%%
class Base:
    def step(self): return "new"
#%%
class Mine(Mine):
    "Has no method."
""",
    "a closure": """
def make(gain):
    class Mine:
        __hidden = 4
        def __twice(self): return 2 * self.__hidden
        def step(self):
            return gain, Mine.__name__, self.__twice(), '''a
  b'''
    return Mine
gain = 9
Mine = make(3)
""",
    "decorators": """
def times(factor):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*arguments): return factor * function(*arguments)
        return wrapper
    return decorate
def plus(function):
    def wrapper(*arguments): return 1 + function(*arguments)
    return wrapper
@functools.cache
def fib(n): return n if n < 2 else fib(n - 1) + fib(n - 2)
class Base(abc.ABC):
    @abc.abstractmethod
    def step(self): ...
class Mine(Base):
    @property
    def x(self): return self._x
    @x.setter
    def x(self, value): self._x = value + 1
    @functools.cached_property
    def y(self): return 4
    @classmethod
    @times(2)
    def a(cls): return 5
    @staticmethod
    @plus
    def b(): return 6
    @times(3)
    def step(self):
        self.x = 1
        return [self.x, self.y, self.a(), self.b(), fib(9)]
""",
    "records": """
class Mode(enum.Enum):
    FAST = 1
class Pair(typing.NamedTuple):
    a: int
    b: int = 2
    def total(self): return self.a + self.b
Point = collections.namedtuple("Point", "x y")
@dataclasses.dataclass(frozen=True)
class Settings:
    gain: float = 1.0
    taps: list = dataclasses.field(default_factory=list)
SETTINGS = Settings(2.0, [Pair(1), Point(1, 2), Mode.FAST])
class Mine(Estimator):
    def __init__(self, model=None, mode: Mode = Mode.FAST, gain: Positive = 1.0): self.mode = mode
    def step(self): return SETTINGS, Settings(), SETTINGS.taps[0].total(), self.mode is Mode.FAST
""",
    "an estimator that is a dataclass": """
@dataclasses.dataclass
class Mine(Estimator):
    model: dataclasses.InitVar[object] = None
    gain: Positive = 2.0
    limit: typing.Optional[Positive] = None
    mode: typing.Literal["a", "b"] = "a"
    start: np.ndarray | None = None
    taps: typing.List[tuple[float, ...]] = dataclasses.field(default_factory=list)
    count: typing.ClassVar[int] = 3
    def __post_init__(self, model): self.gain *= self.count
    def step(self): return self
""",
    "state that is shared": """
SEEN = []
calls = 3
low, high = lambda: 1, lambda: 2
class Mine:
    seen = SEEN
    def step(self):
        global calls
        calls += 1
        SEEN.append(calls)
        return self.seen, low(), high()
""",
}

REFUSED = {
    "with Mine.seen, its arrays exceed 32 MB": """
class Mine:
    seen = [np.zeros(5_000_000)]
""",
    "`rng` holds an object of the type Generator": """
rng = np.random.default_rng()
class Mine:
    def step(self): return rng.normal()
""",
    "Mine.step uses `globals`": """
class Mine:
    def step(self): return globals()["GAIN"]
""",
    "`factor` in Mine.step in memory is not": """
FACTOR = 2
def times(factor):
    return lambda function: functools.wraps(function)(lambda self: factor * function(self))
class Mine:
    @times(FACTOR)
    def step(self): return 1
FACTOR = 3
""",
    "`gain` for two different things": """
def make(gain): return lambda self: gain
class Mine:
    step, other = make(1), make(2)
""",
    "assigns to `calls`": """
def make():
    calls = 0
    class Mine:
        def step(self):
            nonlocal calls
            calls += 1
    return Mine
Mine = make()
""",
    "has not kept the source of Mine.step": """
exec(compile("class Mine:\\n def step(self): pass", "<stdin>", "exec"))
""",
    "annotation of the option `gain`": """
Number = float
class Mine:
    def __init__(self, model, gain: Number = 1): pass
Number = int
""",
    "Mine.step.scale in memory is not": """
def helper(): return helper.scale
helper.scale = 2
class Mine:
    step = staticmethod(helper)
""",
}


@pytest.mark.parametrize("case", REPRODUCED)
def test_the_source_behaves_as_the_class_in_memory(cells, case):
    cls = cells(REPRODUCED[case])
    copy = rebuilt(cls)
    assert copy is not cls
    assert repr(copy().step()) == repr(cls().step())


@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_reproduced_is_named(cells, reason):
    given, code = given_class(cells(REFUSED[reason]), {}, [])
    assert code is None
    assert reason in given.obstacle


def test_an_assert_that_pytest_has_rewritten_is_named():
    class Mine:
        def step(self, frame):
            assert frame

    assert "pytest has rewritten an `assert`" in given_class(Mine, {}, [])[0].obstacle


def test_a_module_of_the_users_is_taken_from_memory(cells, tmp_path, monkeypatch):
    file = tmp_path / "my_helpers.py"
    file.write_text("GAIN = 1\ndef scaled(x):\n    return GAIN * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "my_helpers", importlib.import_module("my_helpers"))
    cls = cells(
        "import my_helpers\nmy_helpers.GAIN = 5\n"
        "class Mine:\n def step(self): return my_helpers.scaled(2)"
    )
    assert rebuilt(cls)().step() == 10

    file.write_text("GAIN = 1\ndef scaled(x):\n    return GAIN + x + 0\n")
    linecache.checkcache()
    assert "edited after its import" in given_class(cls, {}, [])[0].obstacle


def test_a_class_gives_the_same_inline_locally_and_from_its_run_folder(cells, tmp_path):
    cls = cells("""
OFFSET = np.array([0.25])
class Mine(Estimator):
    def __init__(self, model, gains, table, shift: float = 0):
        self.outputs = [channel.name for channel in model.channels]
        self.gain = (gains * 2)[0] + shift + len(open(table).read())
    def step(self, frame):
        return Estimate(self.gain * frame.values + OFFSET)
""")
    (tmp_path / "table.txt").write_text("abc")
    mine = {"kind": cls, "gains": sys.modules["notebook"].OFFSET, "shift": 1}
    mine |= {"table": tmp_path / "table.txt", "files": [tmp_path / "table.txt"]}
    scenario = {"plant": {"kind": "wtg"}, "duration": 1, "estimators": {"mine": mine}}
    scenario["estimators"]["away"] = mine | {"target": "local"}
    first = gridloop.run(scenario, out=tmp_path / "a", report=False)
    again = gridloop.run(first.path, out=tmp_path / "b", target="inline", report=False)
    assert first.summary["estimators"]["mine"]["target"] == "inline"
    assert first.estimates("away").equals(first.estimates("mine"))
    assert again.estimates("mine").equals(first.estimates("mine"))
    assert (first.path / "code/mine/table.txt").is_file()


def test_a_listening_agent_runs_only_a_copy_that_it_was_started_with(cells, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_TOKEN", "a-secret-token")
    cls = cells("from gridloop.estimators import Passthrough\nclass Mine(Passthrough): pass")
    scenario = {"plant": {"kind": "wtg"}, "duration": 1, "estimators": {"mine": {"kind": cls}}}
    code = gridloop.load(scenario).estimators["mine"].code
    with listening_agent("0", "--estimator", code.kind) as (target, _):
        assert gridloop.run(scenario, target=target, report=False).passed
        cls.gain = 2
        with pytest.raises(gridloop.InputError, match=r"differs.*source is .*Mine_source\.py"):
            gridloop.run(scenario, target=target)
