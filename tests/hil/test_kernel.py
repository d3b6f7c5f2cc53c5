"""gridloop in a real Jupyter kernel, which is started once."""

import nbformat
import pytest
from nbclient import NotebookClient

CELLS = {
    "define": """
import asyncio, os, signal
import numpy as np
import gridloop
asyncio.get_running_loop()
GAIN = 1.0

class Mine(gridloop.Estimator):
    def __init__(self, model):
        self.outputs = [channel.name for channel in model.channels]
    def step(self, frame):
        return gridloop.Estimate(np.multiply(GAIN, frame.values))

scenario = {"plant": {"kind": "wtg"}, "duration": 1, "estimators": {"mine": {"kind": Mine}}}
""",
    "run": """
first = gridloop.run(scenario | {"name": "<script>x</script>"}, report=False)
first
""",
    "protocols": """
GAIN = 2.0
three = scenario | {
    "plant": {"kind": "ieee33"},
    "sensors": {
        "modbus": {"kind": "scada", "signals": "bus.2.vm"},
        "mqtt": {"kind": "periodic", "signals": "bus.3.vm"},
        "c37118": {"kind": "pmu", "buses": [4]},
    },
}
run = gridloop.run(three, {"estimators.away": {"kind": Mine, "target": "local"}}, report=False)
away = run.estimates("away")
away.equals(run.estimates("mine")), bool(away["bus.2.vm"].max() > 1.5)
""",
    "timed": """%%time

class Timed(Mine):
    def step(self, frame):
        return gridloop.Estimate(17 * frame.values)
""",
    "timed source": """
loaded = gridloop.load(scenario, {"estimators.mine.kind": Timed}, target="local")
"17 * frame.values" in loaded.estimators["mine"].code.source.read_text()
""",
    "breakpoint": """
class Pausing(Mine):
    def step(self, frame):
        breakpoint()
        return super().step(frame)

typed = iter(["p 2 * 2121", "c"])
__builtins__.input = lambda prompt: next(typed)  # nbclient cannot type
gridloop.run(scenario, {"estimators.mine.kind": Pausing}, debug=True, report=False)
""",
    "redefine": """
class Mine(Mine):
    def step(self, frame):
        if frame.time == 2:
            os.kill(os.getpid(), signal.SIGINT)  # as the notebook's stop button does
        return super().step(frame)

gridloop.run(scenario, {"estimators.mine.kind": Mine, "duration": 6000}, out="cut", report=False)
""",
    "kept": 'cut = gridloop.open_run("cut")\ncut.status, len(cut.estimates("mine")) > 0',
    "sweep": 'gridloop.sweep(scenario, {"duration": [1, 2]}, target="inline")',
    "mistake": """
class Broken(Mine):
    def __init__(self, model):
        1 / 0

gridloop.run(scenario, {"estimators.mine.kind": Broken})
""",
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """Each cell's outputs as they are in the end, and the text of every display that was sent."""
    folder = tmp_path_factory.mktemp("notebook")
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    sent = []

    class Client(NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"].endswith("display_data"):
                sent.append((list(CELLS)[cell_index], msg["content"]["data"]["text/html"]))
            return super().process_message(msg, cell, cell_index)

    Client(book, timeout=120, allow_errors=True, resources={"metadata": {"path": folder}}).execute()
    return dict(zip(CELLS, (cell.outputs for cell in book.cells), strict=True)) | {"sent": sent}


def result(cell, kind="text/plain"):
    assert cell[-1].output_type == "execute_result", cell[-1]
    return cell[-1].data[kind]


def test_a_run_and_a_sweep_show_as_tables(outputs):
    page = result(outputs["run"], "text/html")
    assert "<table" in page and "RMSE" in page and "Nothing was checked" in page
    assert "&lt;script&gt;" in page and "<script" not in page
    assert "mine, by duration" in result(outputs["sweep"], "text/html")


@pytest.mark.parametrize("name", ["run", "redefine", "sweep"])
def test_a_bar_shows_and_is_removed(outputs, name):
    first, *_, last = [page for cell, page in outputs["sent"] if cell == name]
    assert "<progress" in first and "<script" not in first
    assert last == ""


def test_a_class_from_a_cell_runs_in_another_process_over_every_protocol(outputs):
    assert result(outputs["protocols"]) == "(True, True)"


def test_a_class_from_a_timed_cell_has_a_source(outputs):
    assert result(outputs["timed source"]) == "True"


def test_a_breakpoint_stops_although_the_kernel_would_ignore_it(outputs):
    assert "4242" in "".join(output.get("text", "") for output in outputs["breakpoint"])


def test_an_interrupt_keeps_the_results(outputs):
    (line,) = outputs["redefine"][-1].traceback
    assert "gridloop.open_run('cut')" in line
    assert result(outputs["kept"]) == "('aborted', True)"


def test_an_error_is_one_line_that_names_the_method(outputs):
    (line,) = outputs["mistake"][-1].traceback
    assert line.endswith("division by zero (Broken.__init__, line 3 of its cell)")
