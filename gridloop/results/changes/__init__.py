"""Finds what changed in a sweep or between compared runs, and says it in lines and tables."""
