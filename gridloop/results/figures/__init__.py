"""Figures for papers, drawn with matplotlib. Import this package only when one is asked for."""

from gridloop.core.errors import InputError

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise InputError(
        "figures need matplotlib, which is the extra 'plot'. "
        "In the folder that holds gridloop's source, run: pip install '.[plot]'"
    ) from None
