"""Renders HTML pages that work offline, since their scripts, styles and data are embedded."""

from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gridloop import __version__

_TEMPLATES = Environment(
    loader=PackageLoader("gridloop.results.report", "assets"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def render_fragment(template: str, **content: Any) -> str:
    """Return the HTML of a template that is no whole page. All text in `content` is escaped."""
    return _TEMPLATES.get_template(template).render(**content)


def render(template: str, **content: Any) -> str:
    """Return the HTML of a template in `assets/`. All text in `content` is escaped."""
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return _TEMPLATES.get_template(template).render(
        plotly=Markup(plotly), version=__version__, **content
    )
