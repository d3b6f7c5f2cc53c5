"""Figures as files, from the command line, and in a notebook."""

import shutil
import sys
from pathlib import Path

import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient
from PIL import Image
from typer.testing import CliRunner

import gridloop
from gridloop.cli.main import app
from tests.results.figures.drawn import SAMPLES, error_bars, points, svg_texts

RUN = SAMPLES / "run-1"
PAPERS = SAMPLES / "figures-1"


def command(*arguments):
    return CliRunner().invoke(app, ["plot", *map(str, arguments)], catch_exceptions=False)


def test_the_files_are_fit_for_print_and_depend_only_on_the_input():
    figure = gridloop.plot(RUN, "p")
    for suffix in ("svg", "pdf", "png"):
        figure.savefig(f"own.{suffix}")
    for suffix in ("svg", "pdf"):
        with matplotlib.rc_context({"font.size": 30, "savefig.bbox": "tight", "pdf.fonttype": 3}):
            settings = matplotlib.rcParams.copy()
            gridloop.plot(RUN, "p", out=f"new/out.{suffix}")
            assert dict.__eq__(matplotlib.rcParams, settings)
        assert Path(f"own.{suffix}").read_bytes() == Path(f"new/out.{suffix}").read_bytes()
    pdf = Path("own.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"CreationDate" not in pdf
    assert ">time (s)</text>" in Path("own.svg").read_text()
    with Image.open("own.png") as image:
        assert image.width == 1050 and image.info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_the_command_gives_the_same_file_as_python():
    flags = (
        "--errors-below --start 1 --end 9 --band 2 --no-measurements --width 5 --estimator paper"
    )
    assert "a.svg" in command(RUN, "p", *flags.split(), "--out", "a.svg").stdout
    options = {"errors": "below", "start": 1, "end": 9, "band": 2, "measurements": False}
    gridloop.open_run(RUN).plot("p", **options, width=5, out="b.svg")
    assert Path("a.svg").read_bytes() == Path("b.svg").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SAMPLES / "sweep-1", "rmse.p", "--errors"], "no option 'errors'"),
        ([SAMPLES / "sweep-1", "rmes.p"], "Did you mean 'rmse.p'"),
        ([SAMPLES, "p"], "not the folder of a run"),
        ([RUN, "p", "--format", "pdf"], "for the folder of a reproduction"),
        ([PAPERS, "wtg.fig-5"], "one figure of: wtg.fig-5.p, wtg.fig-5.rate"),
        ([PAPERS, "--format", "jpg"], "svg, pdf or png"),
    ],
)
def test_the_command_refuses_what_does_not_apply(arguments, message):
    with pytest.raises(gridloop.InputError, match=message):
        command(*arguments, "--out", "figure.pdf")
    assert not Path("figure.pdf").exists()


def test_a_papers_stored_figures_are_drawn_and_say_whose_they_are():
    reproduction = gridloop.Reproduction(PAPERS, claims=[], pages={})
    figure = reproduction.plot("wtg.fig-4")
    assert points(figure.axes[0], "mean").tolist() == [[1, 2, 3], [1, 1.5, 2.5]]
    assert error_bars(figure.axes[0]) == [(1, 0.5, 2), (2, 1.25, 1.75)]
    text = " ".join(svg_texts(figure))
    assert "not the paper's data" in text and "duration = 3" in text
    assert [bar.get_height() for bar in reproduction.plot("wtg.fig-6").axes[0].patches] == [3, 7]
    files = reproduction.save_figures("all", "svg")
    assert [file.stem for file in files] == reproduction.figures and len(files) == 4
    assert ">$a_b$</text>" in Path("all/wtg.fig-5.rate.svg").read_text()
    command(PAPERS, "wtg.fig-6", "--format", "svg", "--out", "some")
    assert [file.read_bytes() for file in Path("some").iterdir()] == [files[-1].read_bytes()]


@pytest.mark.parametrize(
    ("content", "message"), [(None, "again"), ("{", "damaged"), ('{"format": 2}', "newer")]
)
def test_figures_that_cannot_be_read_are_named(content, message):
    file = shutil.copytree(PAPERS, Path("papers")) / "wtg.figures.json"
    file.unlink()
    if content:
        file.write_text(content)
    with pytest.raises(gridloop.InputError, match=message):
        gridloop.plot("papers", "wtg.fig-4")


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("gridloop.results.figures")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(gridloop.InputError, match=r"pip install '\.\[plot\]'"):
        gridloop.open_run(RUN).plot("p")


def test_a_notebook_shows_a_figure_once_with_or_without_pyplot():
    images_by_cell = {
        f"import sys, gridloop; run = gridloop.open_run({str(RUN)!r}); run.plot('p')": 1,
        "figure = run.plot('p'); assert 'matplotlib.pyplot' not in sys.modules": 0,
        "figure.show()": 1,
        "import matplotlib.pyplot as plt; assert not plt.get_fignums(); run.plot('p')": 1,
        "run.plot('p', ax=plt.subplots()[1]);": 1,
    }
    cells = [nbformat.v4.new_code_cell(source) for source in images_by_cell]
    notebook = NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=120).execute()
    images = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    ]
    assert images == list(images_by_cell.values())
