"""The run folder, the scores and the reports."""
