"""Writes a project for microcontrollers around an estimator in C or C++, and builds it."""
