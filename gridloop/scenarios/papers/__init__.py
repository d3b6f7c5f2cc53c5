"""The papers' experiments and claims, a module for each paper."""

from gridloop.scenarios.papers import acdc, ieee33, microgrid, nordic, wtg

PAPERS = {
    "wtg": wtg.PAPER,
    "nordic": nordic.PAPER,
    "ieee33": ieee33.PAPER,
    "acdc": acdc.PAPER,
    "microgrid": microgrid.PAPER,
}
