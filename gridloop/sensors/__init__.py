"""Instruments, their noise, and the faults injected into them."""
