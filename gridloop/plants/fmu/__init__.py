"""A plant from a Functional Mock-up Unit (FMU). FMPy is imported only when one is read."""
