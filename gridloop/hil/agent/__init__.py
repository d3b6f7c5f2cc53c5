"""The target's side of a run. It imports only what a small board has."""
