"""The estimation methods, and the numerics that they share."""
