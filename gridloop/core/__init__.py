"""The vocabulary: signals, frames, estimates, options, the registry and errors."""
