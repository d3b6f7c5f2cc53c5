"""The example notebook, in a real Jupyter kernel."""

import ast

import nbformat
import pytest
from nbclient import NotebookClient

import gridloop
from tests.support import ROOT

pytestmark = pytest.mark.acceptance

NOTEBOOK = ROOT / "examples" / "ieee14_ekf.ipynb"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebook")


@pytest.fixture(scope="module")
def cells(folder):
    book = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(book, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return [cell for cell in book.cells if cell.cell_type == "code"]


def result_of(cells, text):
    (cell,) = [cell for cell in cells if text in cell.source]
    (result,) = [output for output in cell.outputs if output.output_type == "execute_result"]
    return result.data


def test_its_ekf_is_short_and_consistent(cells):
    (cell,) = [cell for cell in cells if "ExtendedKalmanFilter" in cell.source]
    assert len(cell.source.splitlines()) < 30
    for nees in ast.literal_eval(result_of(cells, "run.figure(")["text/plain"]):
        assert 0.5 < nees < 2


def test_it_shows_tables_and_figures_and_no_warning(cells):
    assert "NEES, va" in result_of(cells, "gridloop.run(")["text/html"]
    assert "ukf" in result_of(cells, "gridloop.replay(")["text/html"]
    assert "estimators.ekf.drift" in result_of(cells, "gridloop.sweep(")["text/html"]
    assert "image/png" in result_of(cells, "run.plot(")
    assert "image/png" in result_of(cells, "sweep.plot(")
    assert not [out for cell in cells for out in cell.outputs if out.output_type == "stream"]


def test_both_filters_beat_wls_and_agree(cells, folder):
    (path,) = folder.glob("runs/*-replay-*")
    again = gridloop.open_run(path)
    wls, ekf, ukf = (again.figure(f"{name}.groups.va.rmse") for name in ("wls", "ekf", "ukf"))
    assert ekf < 0.75 * wls
    assert ukf == pytest.approx(ekf, rel=0.05)
