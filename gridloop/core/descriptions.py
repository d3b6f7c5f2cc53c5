"""Finds the one line that describes an estimator, without running any of its code."""

import ast
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from gridloop.core.registry import ESTIMATORS
from gridloop.core.text import printable

_DEVICE = "An external device"
_LONGEST = 200  # characters
# A full stop ends no sentence after an initial or a common abbreviation.
_SENTENCE_END = re.compile(
    r"(?<!\b[A-Z])(?<!\be\.g)(?<!\bi\.e)(?<!\bal)(?<!\bvs)(?<!\bcf)(?<!\b[Ee]q)(?<!\bFig)\.(\s|$)"
)
_OPENING_COMMENT = re.compile(r"\s*(/\*.*?\*/|(?://[^\n]*\n\s*?)+)", re.DOTALL)
_LEGAL_NOTICE = re.compile(r"copyright|spdx-|\(c\)|\u00a9", re.IGNORECASE)


def one_line(text: str) -> str:
    """Return the text without line breaks and control characters."""
    return printable(" ".join(text.split()))


def first_sentence(text: str | None) -> str:
    """Return the first sentence of a docstring, without its full stop."""
    paragraph = re.split(r"\n\s*\n", (text or "").strip())[0]
    sentence = _SENTENCE_END.split(one_line(paragraph).replace("`", ""))[0]
    return sentence if len(sentence) <= _LONGEST else sentence[: _LONGEST - 1] + "\u2026"


def describe_class(cls: type) -> str:
    """Describe a class by its own docstring, or else by its name."""
    text = cls.__doc__ or ""
    is_generated = text.startswith(f"{cls.__name__}(")  # a dataclass gets its signature
    return ("" if is_generated else first_sentence(text)) or f"The class {cls.__name__}"


def describe_file(source: Path, class_name: str) -> str:
    """Describe a class in a file of Python, or without `class_name` a file of C or C++.

    If the file says nothing, or cannot be read, the description only names it.
    """
    text = None
    with suppress(OSError, SyntaxError, ValueError):
        content = source.read_bytes()
        if class_name:
            for node in ast.parse(content).body:
                if isinstance(node, ast.ClassDef) and node.name == class_name:
                    text = ast.get_docstring(node)
        else:
            text = _opening_comment(content.decode("utf-8-sig", "replace"))
    named = f"The class {class_name} in" if class_name else "The code in"
    return first_sentence(text) or one_line(f"{named} {source.name}")


@cache
def describe_kind(kind: str) -> str:
    """Describe a device or a built-in estimator. The result is empty for any other kind."""
    if kind == "external":
        return _DEVICE
    if kind not in ESTIMATORS.built_in:
        return ""
    module, _, class_name = ESTIMATORS.built_in[kind].partition(":")
    source = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    return describe_file(source, class_name)


def _opening_comment(code: str) -> str:
    """Return the first paragraph of the comments before any code that is no legal notice."""
    while comment := _OPENING_COMMENT.match(code):
        lines = [line.strip().strip("/*!=- \t") for line in comment[1].splitlines()]
        for paragraph in "\n".join(lines).strip().split("\n\n"):
            if paragraph and not _LEGAL_NOTICE.search(paragraph):
                return re.sub(r"^(@file.*\n)?[@\\]brief\s*", "", paragraph)
        code = code[comment.end() :]
    return ""
