"""Finds the positions of a network diagram's buses.

A graph's nodes are numbered from 0. `edges` has the shape (edges, 2), and holds each pair once.
Positions have the shape (nodes, 2), and an ordinary edge is about 1 long.
"""
