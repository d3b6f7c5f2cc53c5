"""Stores the figures of a paper's page as data, so that they can be drawn without a new run."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gridloop.core.errors import InputError
from gridloop.results.report.estimator_labels import EstimatorLabel
from gridloop.results.report.sections import Figure, Line, Section, figure_data
from gridloop.results.storage.manifest import write_atomically

MARKER = "reproduction.json"
_FORMAT = 1


@dataclass(frozen=True)
class Redrawn:
    """One figure of a paper, drawn from our runs."""

    paper: str
    figure: Figure
    caveats: Sequence[str]
    """Sentences that must stay with it, such as that the reproduction was quick."""
    colours: Mapping[str, str]
    """Each estimator's colour on the paper's page."""


def store_figures(
    folder: Path,
    paper: str,
    sections: Sequence[Section],
    caveats: Sequence[str],
    estimators: Sequence[EstimatorLabel] = (),
) -> None:
    """Write `PAPER.figures.json`, with the figures as the paper's page gets them."""
    content = {
        "format": _FORMAT,
        "caveats": list(caveats),
        "colours": {label["name"]: label["colour"] for label in estimators},
        "figures": [figure_data(figure) for section in sections for figure in section.figures],
    }
    write_atomically(_path(folder, paper), json.dumps(content, allow_nan=False) + "\n")


def stored_figures(folder: Path) -> dict[str, Redrawn]:
    """Return the figures of a reproduction by their names, such as `nordic.fig-5.a-1042-1045`.

    Raises `InputError` if the folder lacks them.
    """
    return {
        f"{paper}.{_slug(redrawn.figure.title)}.{_slug(redrawn.figure.subtitle)}": redrawn
        for paper in _papers(folder)
        for redrawn in _read(folder, paper)
    }


def _path(folder: Path, paper: str) -> Path:
    return folder / f"{_slug(paper)}.figures.json"


def _papers(folder: Path) -> list[str]:
    """Return the papers of the last reproduction. The folder may hold files of earlier ones."""
    path = folder / "claims.json"
    try:
        claims = json.loads(path.read_bytes())
        return list(dict.fromkeys(claim["id"].partition(".")[0] for claim in claims))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is missing or damaged. Did the reproduction finish?") from None


def _read(folder: Path, paper: str) -> list[Redrawn]:
    path = _path(folder, paper)
    if not path.exists():
        raise InputError(
            f"{folder} has no {path.name}, which earlier versions did not write. "
            f"Run `gridloop reproduce {paper}` again."
        )
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > _FORMAT:
            raise InputError(
                f"{path} has format {content['format']}, from a newer gridloop. Upgrade to open it."
            )
        figures = [
            Figure(**figure | {"lines": [Line(**line) for line in figure["lines"]]})
            for figure in content["figures"]
        ]
        colours = dict(content.get("colours", {}))
        return [Redrawn(paper, figure, content["caveats"], colours) for figure in figures]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged") from None


def _slug(text: str) -> str:
    return re.sub(r"[^a-z0-9_]+", "-", text.lower().replace("'", "")).strip("-")
