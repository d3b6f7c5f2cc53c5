"""The live view: a server that only reads a run folder, and a page that follows the run."""
