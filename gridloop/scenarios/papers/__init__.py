"""The papers' experiments and claims, a module for each paper."""

from gridloop.scenarios.papers import nordic, wtg

PAPERS = {"wtg": wtg.PAPER, "nordic": nordic.PAPER}
