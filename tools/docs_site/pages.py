"""Copies docs/ for the site generator, and adds the pages that only the site has.

The site must be complete without the repository. So CONTRIBUTING.md becomes one of its pages, and
so does every other file outside docs/ that a page links to. Each public package gets a page that
mkdocstrings fills from the docstrings.
"""

import posixpath
import re
import shutil
from importlib import import_module
from pathlib import Path

PUBLIC_PACKAGES = (
    "gridloop",
    "gridloop.core",
    "gridloop.plants",
    "gridloop.models",
    "gridloop.sensors",
    "gridloop.network",
    "gridloop.estimators",
    "gridloop.controllers",
    "gridloop.testing",
)
API_OVERVIEW = "docs/reference/api.md"
OUTSIDE_PAGES = {"CONTRIBUTING.md": "contributing/contributing.md"}
"""Markdown files outside docs/, each with its place in the site."""

_LANGUAGES = {".c": "c", ".json": "json", ".py": "python", ".toml": "toml", ".cff": "yaml"}
# Code is matched too, so that text in it which looks like a link is passed over.
_CODE_OR_LINK = re.compile(
    r"^ *```.*?^ *```|`[^`\n]*`|\]\((?!\w+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)\s]*)?\)",
    re.MULTILINE | re.DOTALL,
)


class PageError(Exception):
    """A page links to something that the site cannot show."""


def prepare_pages(root: Path, out: Path, packages=PUBLIC_PACKAGES) -> None:
    """Fill the new folder `out` with all that the site shows of the repository at `root`."""
    shutil.copytree(root / "docs", out)
    shutil.copytree(Path(__file__).with_name("assets"), out / "assets")
    sources = [page.relative_to(root).as_posix() for page in sorted(root.glob("docs/**/*.md"))]
    for source in [*sources, *OUTSIDE_PAGES]:
        text = _with_site_links(root, out, source)
        if source == API_OVERVIEW:
            text = _with_api_links(text)
        _write(out / _place_in_site(source), text)
    for package in packages:
        _write(out / f"reference/api/{package}.md", _api_page(package))


def _place_in_site(source: str) -> str:
    """Return the site's path for a file, given its path in the repository."""
    if source.startswith("docs/"):
        return source.removeprefix("docs/")
    # The generator would leave out a folder such as `.ci`.
    return OUTSIDE_PAGES.get(source, f"files/{source.lstrip('.')}.md")


def _with_site_links(root: Path, out: Path, source: str) -> str:
    """Return a page with its links as the site needs them, and write the listings they lead to."""
    folder_in_site = posixpath.dirname(_place_in_site(source)) or "."

    def rewrite(match: re.Match) -> str:
        if match["path"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["path"]))
        if target.startswith(("../", "/")) or not (root / target).is_file():
            raise PageError(f"{source} links to {match['path']}, which is no file of the project")
        place = _place_in_site(target)
        if not target.startswith("docs/") and target not in OUTSIDE_PAGES:
            _write(out / place, _listing(root, target))
        return f"]({posixpath.relpath(place, folder_in_site)}{match['anchor'] or ''})"

    return _CODE_OR_LINK.sub(rewrite, (root / source).read_text(encoding="utf-8"))


def _listing(root: Path, source: str) -> str:
    """Return a page that shows a text file of the repository."""
    file = root / source
    language = _LANGUAGES.get(file.suffix, "text")
    text = file.read_text(encoding="utf-8").rstrip()
    fence = "`" * 6  # longer than any fence in the file
    return f"# `{source}`\n\n{fence}{language}\n{text}\n{fence}\n"


def _with_api_links(overview: str) -> str:
    """Link each name in the first column of the API overview to its generated description."""
    lines = []
    package = None
    for line in overview.splitlines(keepends=True):
        if line.startswith("## "):
            package = line.strip("#` \n")
        elif line.startswith("| `") and package in PUBLIC_PACKAGES:
            _, names, rest = line.split("|", 2)
            links = re.sub(r"`(\w+)`", rf"[`\1`](api/{package}.md#{package}.\1)", names)
            line = f"|{links}|{rest}"
        lines.append(line)
    return "".join(lines)


def _api_page(package: str) -> str:
    """Return a page that has mkdocstrings describe each name that the package exports."""
    module = import_module(package)
    entries = [f"::: {package}.{name}" for name in module.__all__]
    return "\n\n".join([f"# {package}", module.__doc__.strip(), *entries]) + "\n"


def _write(file: Path, text: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
