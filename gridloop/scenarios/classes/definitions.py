"""Finds the source of a function in memory, and proves that it is what the function runs."""


class NoSourceError(Exception):
    """Something cannot be written as source. The message is a clause that names it."""
