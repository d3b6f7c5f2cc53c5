"""The papers' experiments and claims, a module for each paper."""

from gridloop.scenarios.papers import wtg

PAPERS = {"wtg": wtg.PAPER}
