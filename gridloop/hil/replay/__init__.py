"""Gives a run's frames again: to the user, or to another estimator."""
