"""Reads back what a figure shows."""

import io
from xml.etree import ElementTree

from tests.support import ROOT

SAMPLES = ROOT / "tests" / "formats"


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def points(axes, label):
    return lines(axes)[label].get_xydata().T


def words(text):
    return " ".join(text.get_text().split())


def legend(figure):
    return [words(text) for text in figure.legends[0].get_texts()]


def error_bars(axes, index=0):
    """Return (x, low, high) for each bar of one curve."""
    (bars,) = axes.containers[index].lines[2]
    return [(ends[0][0], ends[0][1], ends[1][1]) for ends in bars.get_segments() if len(ends)]


def svg_texts(figure):
    file = io.BytesIO()
    figure.savefig(file, format="svg")
    texts = ElementTree.fromstring(file.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    return ["".join(text.itertext()) for text in texts]
