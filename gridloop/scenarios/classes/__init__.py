"""Estimators that are given as classes, and the source that is written for them."""
